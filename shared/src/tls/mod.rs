//! TLS for every client, on one provider. It reads only certificate files.

#[cfg(feature = "postgres")]
mod partial;

use std::path::Path;
use std::sync::{Arc, LazyLock};

use anyhow::Result;
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::{settings, usage};

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds for Lambda without a C++ toolchain"
)]
static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(crypto::ring::default_provider()));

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
    // Text with several lines is a damaged certificate or key, and must not be printed.
    let shown = if value.contains('\n') || value.contains("-----") {
        "no PEM text and no file"
    } else {
        value
    };
    settings::read_file(Path::new(value))
        .map_err(|error| usage!("{name} names {shown:?}, which cannot be read: {error}"))
}

/// The authorities in the setting `name` or, where it is unset, the system's.
pub fn roots(name: &str, value: Option<&str>) -> Result<RootCertStore> {
    let Some(value) = value else {
        return Ok(SYSTEM_ROOTS.clone());
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        CertificateDer::pem_slice_iter(&read_pem(name, value)?).flatten(),
    );
    if roots.is_empty() {
        return Err(usage!("{name} holds no certificate; give it in PEM form"));
    }
    Ok(roots)
}

pub enum Verification {
    Full(RootCertStore),
    /// libpq's weaker modes: the chain without the name or, with no roots, encryption alone.
    #[cfg(feature = "postgres")]
    Partial(Option<RootCertStore>),
}

pub fn client_config(verification: Verification) -> Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()?;
    Ok(match verification {
        Verification::Full(roots) => builder.with_root_certificates(roots).with_no_client_auth(),
        #[cfg(feature = "postgres")]
        Verification::Partial(roots) => {
            let verifier = Arc::new(partial::AnyName(roots));
            builder
                .dangerous()
                .with_custom_certificate_verifier(verifier)
                .with_no_client_auth()
        }
    })
}

/// Presents a client certificate. Each value is PEM text or a path.
#[cfg(feature = "postgres")]
pub fn log_in_with(config: &mut ClientConfig, certificate: &str, key: &str) -> Result<()> {
    use rustls::pki_types::PrivateKeyDer;
    use rustls::sign::{CertifiedKey, SingleCertAndKey};

    let chain: Vec<_> = CertificateDer::pem_slice_iter(&read_pem("sslcert", certificate)?)
        .flatten()
        .collect();
    if chain.is_empty() {
        return Err(usage!("sslcert holds no certificate; give it in PEM form"));
    }
    let key = PrivateKeyDer::from_pem_slice(&read_pem("sslkey", key)?);
    let key = key.map_err(|_| {
        usage!("sslkey holds no private key; give it in PEM form, without a passphrase")
    })?;
    let key = PROVIDER
        .key_provider
        .load_private_key(key)
        .map_err(|error| usage!("sslkey cannot be used: {error}"))?;
    config.client_auth_cert_resolver =
        Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, key)));
    Ok(())
}
