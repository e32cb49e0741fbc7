//! Basic authentication, an API key, or SigV4 for Amazon OpenSearch Service. It touches only AWS,
//! for credentials.

use anyhow::Result;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use percent_encoding::percent_decode_str;
use reqwest::header::{AUTHORIZATION, HeaderValue};
use url::Url;

use super::transport::Request;
use crate::usage;
use crate::variables::Variables;

pub(super) enum Auth {
    None,
    Header(HeaderValue),
    #[cfg(feature = "aws")]
    SigV4 {
        region: String,
    },
}

impl Auth {
    /// Takes any credentials out of the URL, so that it is safe to print.
    pub fn take_from(url: &mut Url, variables: &Variables) -> Result<Auth> {
        let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let basic = (pair != ":")
            .then(|| BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<_>>()));
        let _ = (url.set_username(""), url.set_password(None));
        let header = match (
            basic,
            variables.get("ELASTICSEARCH_API_KEY"),
            variables.get("ELASTICSEARCH_AWS_REGION"),
        ) {
            (None, None, None) => return Ok(Auth::None),
            (Some(basic), None, None) => format!("Basic {basic}"),
            (None, Some(key), None) => format!("ApiKey {key}"),
            #[cfg(feature = "aws")]
            (None, None, Some(region)) => {
                return Ok(Auth::SigV4 {
                    region: region.to_owned(),
                });
            }
            #[cfg(not(feature = "aws"))]
            (None, None, Some(_)) => {
                return Err(crate::without_aws::needs_aws("ELASTICSEARCH_AWS_REGION"));
            }
            _ => {
                return Err(usage!(
                    "keep only one of a password in ELASTICSEARCH_URL, ELASTICSEARCH_API_KEY and \
                     ELASTICSEARCH_AWS_REGION"
                ));
            }
        };
        let mut header = HeaderValue::try_from(header)
            .map_err(|_| usage!("ELASTICSEARCH_API_KEY must be the encoded key"))?;
        header.set_sensitive(true);
        Ok(Auth::Header(header))
    }

    pub async fn apply(&self, request: &mut Request) -> Result<()> {
        match self {
            Auth::None => {}
            Auth::Header(header) => {
                request.headers.insert(AUTHORIZATION, header.clone());
            }
            #[cfg(feature = "aws")]
            Auth::SigV4 { region } => {
                let method = request.method.as_str();
                let url = request.url.as_str();
                for (name, value) in crate::aws::sign(region, method, url, &request.body).await? {
                    request.headers.insert(name, value.try_into()?);
                }
            }
        }
        Ok(())
    }
}
