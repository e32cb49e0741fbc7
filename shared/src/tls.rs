//! TLS for every client, on one provider.

use std::sync::{Arc, LazyLock};

use anyhow::Result;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use crate::usage;

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds for Lambda without a C++ toolchain")]
static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| Arc::new(crypto::ring::default_provider()));

static SYSTEM_ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

/// Reads the setting `name`, which holds PEM text or the path of a PEM file.
pub fn read_pem(name: &str, value: &str) -> Result<Vec<u8>> {
    if value.starts_with("-----BEGIN") {
        return Ok(value.into());
    }
    std::fs::read(value).map_err(|error| usage!("{name} names {value:?}, which cannot be read: {error}"))
}

/// The authorities in the setting `name` or, where it is unset, the system's.
pub fn roots(name: &str, value: Option<&str>) -> Result<RootCertStore> {
    let Some(value) = value else { return Ok(SYSTEM_ROOTS.clone()) };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(&read_pem(name, value)?).flatten());
    if roots.is_empty() {
        return Err(usage!("{name} holds no certificate; give it in PEM form"));
    }
    Ok(roots)
}

pub enum Verification {
    Full(RootCertStore),
    /// libpq's weaker modes: the chain without the name or, with no roots, encryption alone.
    #[cfg_attr(not(feature = "postgres"), expect(dead_code))]
    Partial(Option<RootCertStore>),
}

pub fn client_config(verification: Verification) -> Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone()).with_safe_default_protocol_versions()?;
    Ok(match verification {
        Verification::Full(roots) => builder.with_root_certificates(roots).with_no_client_auth(),
        Verification::Partial(roots) => {
            builder.dangerous().with_custom_certificate_verifier(Arc::new(AnyName(roots))).with_no_client_auth()
        }
    })
}

#[derive(Debug)]
struct AnyName(Option<RootCertStore>);

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(roots) = &self.0 {
            let (parsed, algorithms) =
                (ParsedCertificate::try_from(certificate)?, PROVIDER.signature_verification_algorithms);
            rustls::client::verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                intermediates,
                now,
                algorithms.all,
            )?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &PROVIDER.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &PROVIDER.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}
