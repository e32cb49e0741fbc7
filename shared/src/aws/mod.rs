//! SQS, S3, Secrets Manager and SigV4. It touches nothing else.

mod queues;
mod storage;

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use aws_config::SdkConfig;
use aws_config::timeout::TimeoutConfig;
use aws_sdk_sqs::error::ProvideErrorMetadata;
use aws_smithy_http_client::tls;
use serde_json::Value;
use tokio::sync::OnceCell;

pub use self::queues::SqsBus;
pub use self::storage::{S3Store, read_settings, read_uri};
use crate::usage;
use crate::variables::Variables;

/// Loaded on first use, so that an embedded command never looks for credentials.
pub async fn config() -> &'static SdkConfig {
    static CONFIG: OnceCell<SdkConfig> = OnceCell::const_new();
    CONFIG
        .get_or_init(|| {
            let provider = tls::Provider::Rustls(tls::rustls_provider::CryptoMode::Ring);
            let http = aws_smithy_http_client::Builder::new()
                .tls_provider(provider)
                .build_https();
            let timeouts = TimeoutConfig::builder()
                .operation_timeout(Duration::from_secs(25))
                .build();
            aws_config::from_env()
                .http_client(http)
                .timeout_config(timeouts)
                .load()
        })
        .await
}

/// The service's own words, where the SDK would say only "service error".
pub fn failure<E: ProvideErrorMetadata + std::error::Error + Send + Sync + 'static>(
    error: E,
) -> anyhow::Error {
    match error.code() {
        Some(code) => anyhow!(
            "AWS answered {code}: {}",
            error.message().unwrap_or_default()
        ),
        None => anyhow::Error::from(error).context("cannot reach AWS"),
    }
}

/// Reads a secret that holds a JSON object of variables.
pub async fn read_secret(id: &str) -> Result<Variables> {
    let values = serde_json::from_str(&secret_text(id).await?).map_err(|_| {
        usage!(
            "the secret {id} must be a JSON object of strings, like {{\"DATABASE_URL\": \"...\"}}"
        )
    })?;
    Ok(Variables(values))
}

/// Reads a secret in RDS's own form, as the variables that complete `DATABASE_URL`.
pub async fn read_database_secret(id: &str) -> Result<Variables> {
    const VARIABLES: [[&str; 2]; 5] = [
        ["username", "FRESHET_DATABASE_USER"],
        ["password", "FRESHET_DATABASE_PASSWORD"],
        ["host", "FRESHET_DATABASE_HOST"],
        ["port", "FRESHET_DATABASE_PORT"],
        ["dbname", "FRESHET_DATABASE_NAME"],
    ];
    let secret: Value = serde_json::from_str(&secret_text(id).await?).unwrap_or_default();
    if !secret["username"].is_string() || !secret["password"].is_string() {
        return Err(usage!(
            "the secret {id} must be a JSON object with \"username\" and \"password\", as RDS writes it"
        ));
    }
    let mut variables = Variables::default();
    for [field, variable] in VARIABLES {
        let value = match &secret[field] {
            Value::String(text) => text.clone(),
            Value::Number(number) => number.to_string(),
            _ => continue,
        };
        variables.0.insert(variable.into(), value);
    }
    Ok(variables)
}

async fn secret_text(id: &str) -> Result<String> {
    let request = aws_sdk_secretsmanager::Client::new(config().await)
        .get_secret_value()
        .secret_id(id);
    let secret = request
        .send()
        .await
        .map_err(failure)
        .with_context(|| format!("cannot read the secret {id}"))?;
    Ok(secret.secret_string.unwrap_or_default())
}

/// The headers that sign a request to Amazon OpenSearch Service.
#[cfg(feature = "search")]
pub(crate) async fn sign(
    region: &str,
    method: &str,
    url: &str,
    body: &[u8],
) -> Result<Vec<(&'static str, String)>> {
    use std::time::SystemTime;

    use aws_credential_types::Credentials;
    use aws_credential_types::provider::ProvideCredentials;
    use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings};

    static CREDENTIALS: tokio::sync::Mutex<Option<Credentials>> =
        tokio::sync::Mutex::const_new(None);
    let mut kept = CREDENTIALS.lock().await;
    let soon = SystemTime::now() + Duration::from_secs(300);
    let credentials = match kept
        .take()
        .filter(|credentials| credentials.expiry().is_none_or(|expiry| expiry > soon))
    {
        Some(credentials) => credentials,
        None => {
            config()
                .await
                .credentials_provider()
                .context("no AWS credentials")?
                .provide_credentials()
                .await?
        }
    };
    let identity = kept.insert(credentials).clone().into();
    drop(kept);

    let params = aws_sigv4::sign::v4::SigningParams::builder()
        .identity(&identity)
        .region(region)
        .name("es");
    let params = params
        .time(SystemTime::now())
        .settings(SigningSettings::default())
        .build()?
        .into();
    let request = SignableRequest::new(method, url, std::iter::empty(), SignableBody::Bytes(body))?;
    let (headers, _) = aws_sigv4::http_request::sign(request, &params)?
        .into_parts()
        .0
        .into_parts();
    Ok(headers
        .iter()
        .map(|header| (header.name(), header.value().to_owned()))
        .collect())
}
