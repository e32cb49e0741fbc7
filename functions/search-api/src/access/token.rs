//! Makes and checks search tokens. It reads only the variables and the clock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use freshet_shared::runtime::Services;
use freshet_shared::usage;
use freshet_shared::variables::Variables;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::json;

use super::{Denial, hs256};

/// It holds one secret, or several with commas between them.
pub const SECRET_VARIABLE: &str = "FRESHET_SEARCH_SECRET";

const MIN_SECRET_BYTES: usize = 32;
/// Well under what servers and proxies take in a request's head.
const MAX_TOKEN_BYTES: usize = 16 << 10;

/// What a token says of one collection. No part may be null, since that is how a back end's bug
/// would lose a tenant's filter.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Claim {
    /// As the parameter `filter`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub filter: Vec<String>,
    /// As the parameter `where`.
    #[serde(
        rename = "where",
        deserialize_with = "not_null",
        skip_serializing_if = "Option::is_none"
    )]
    pub condition: Option<String>,
    /// Besides those of the settings.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub hidden_fields: Vec<String>,
    /// Whether sensitive rows may be shown.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub sensitive: bool,
}

fn not_null<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    String::deserialize(deserializer).map(Some)
}

/// serde would also read a claim from a list, and so take `[]` for one with no filter.
#[derive(Deserialize)]
#[serde(try_from = "Box<serde_json::value::RawValue>")]
struct ClaimObject(Claim);

impl TryFrom<Box<serde_json::value::RawValue>> for ClaimObject {
    type Error = anyhow::Error;

    fn try_from(json: Box<serde_json::value::RawValue>) -> Result<Self> {
        anyhow::ensure!(
            json.get().starts_with('{'),
            "a collection's claim must be an object"
        );
        Ok(Self(serde_json::from_str(json.get())?))
    }
}

/// Any other claim, such as `sub`, is the back end's own business.
#[derive(Deserialize)]
struct Claims {
    #[serde(default)]
    collections: BTreeMap<String, ClaimObject>,
}

/// The first signs, and each is taken.
pub struct Secrets {
    secrets: Vec<String>,
    validation: Validation,
}

impl Secrets {
    /// It refuses one that is too short. With the variable unset there are none.
    pub fn read(variables: &Variables) -> Result<Self> {
        hs256::install();
        let listed = variables
            .get(SECRET_VARIABLE)
            .into_iter()
            .flat_map(|all| all.split(','));
        let secrets = Vec::from_iter(listed.map(|secret| secret.trim().to_owned()));
        if let Some(position) = secrets
            .iter()
            .position(|secret| secret.len() < MIN_SECRET_BYTES)
        {
            return Err(usage!(
                "secret {} of {SECRET_VARIABLE} has fewer than {MIN_SECRET_BYTES} bytes; make one with \
                 `openssl rand -hex 32`",
                position + 1
            ));
        }
        let mut validation = Validation::new(Algorithm::HS256);
        validation.leeway = 0;
        validation.validate_nbf = true;
        validation.validate_aud = false;
        Ok(Self {
            secrets,
            validation,
        })
    }

    /// A wrong secret is the operator's mistake, so a caller is told only that something failed.
    pub(super) fn of(services: &Services) -> Result<Arc<Self>> {
        services
            .keep(|| Self::read(&services.variables).map_err(|error| anyhow::anyhow!("{error}")))
    }

    /// Whether the variable is unset.
    pub fn is_empty(&self) -> bool {
        self.secrets.is_empty()
    }

    /// A token for one collection, and when it expires, in seconds since 1970.
    pub fn sign(&self, collection: &str, claim: &Claim, lifetime: Duration) -> Result<Signed> {
        let Some(secret) = self.secrets.first() else {
            return Err(usage!(
                "{SECRET_VARIABLE} is not set; make a secret with `openssl rand -hex 32`"
            ));
        };
        let expires_at = jsonwebtoken::get_current_timestamp() + lifetime.as_secs();
        let claims = json!({"exp": expires_at, "collections": {collection: claim}});
        let key = EncodingKey::from_secret(secret.as_bytes())?;
        let token = jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, &key)?;
        if token.len() > MAX_TOKEN_BYTES {
            return Err(usage!(
                "the token would be over {MAX_TOKEN_BYTES} bytes; shorten its conditions"
            ));
        }
        Ok(Signed { token, expires_at })
    }

    /// Its claims, by collection.
    pub(super) fn verify(&self, token: &str) -> Result<BTreeMap<String, Claim>> {
        let refusal = |reason: &str| Denial::BadToken(format!("the token {reason}")).into();
        if token.len() > MAX_TOKEN_BYTES {
            return Err(refusal(&format!(
                "is over {MAX_TOKEN_BYTES} bytes; shorten its conditions"
            )));
        }
        if self.is_empty() {
            return Err(refusal(&format!(
                "cannot be checked, since the server has no {SECRET_VARIABLE}; set it"
            )));
        }
        for secret in &self.secrets {
            let key = DecodingKey::from_secret(secret.as_bytes())?;
            match jsonwebtoken::decode::<Claims>(token, &key, &self.validation) {
                Ok(decoded) => {
                    let claims = decoded.claims.collections.into_iter();
                    return Ok(claims
                        .map(|(name, ClaimObject(claim))| (name, claim))
                        .collect());
                }
                Err(error) if *error.kind() == ErrorKind::InvalidSignature => {}
                Err(error) => return Err(refusal(reason_for(error.kind()))),
            }
        }
        Err(refusal(
            "has been changed, or was signed with another secret",
        ))
    }
}

/// A new token.
#[derive(Serialize)]
pub struct Signed {
    /// The JWT.
    pub token: String,
    /// In seconds since 1970.
    pub expires_at: u64,
}

/// The library's own words can quote the token.
fn reason_for(error: &ErrorKind) -> &'static str {
    match error {
        ErrorKind::ExpiredSignature => "has expired; get a new one",
        ErrorKind::ImmatureSignature => "is not valid yet; check its nbf and the clocks",
        ErrorKind::InvalidAlgorithm => "is signed with another algorithm; use HS256",
        ErrorKind::MissingRequiredClaim(_) | ErrorKind::InvalidClaimFormat(_) => {
            "needs exp, and any nbf, as seconds since 1970"
        }
        _ => {
            "cannot be read; send a JWT signed with HS256, in which a collection has only filter and \
             hidden_fields (lists of texts), where (a text) and sensitive (true or false)"
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secrets(text: &str) -> Result<Secrets> {
        Secrets::read(&Variables([(SECRET_VARIABLE.into(), text.into())].into()))
    }

    #[test]
    fn the_first_secret_signs_each_is_taken_and_none_is_short() {
        let (old, new) = ("o".repeat(32), "n".repeat(32));
        let hour = Duration::from_secs(3600);
        let both = secrets(&format!("{new}, {old}")).unwrap();
        let of_old = secrets(&old)
            .unwrap()
            .sign("c", &Claim::default(), hour)
            .unwrap()
            .token;
        let of_both = both.sign("c", &Claim::default(), hour).unwrap().token;
        assert!(both.verify(&of_old).is_ok() && both.verify(&of_both).is_ok());
        assert!(secrets(&new).unwrap().verify(&of_both).is_ok());
        assert!(secrets(&new).unwrap().verify(&of_old).is_err());

        let error = secrets(&format!("{new},short-one"))
            .err()
            .unwrap()
            .to_string();
        assert!(
            error.contains("secret 2") && !error.contains("short-one"),
            "{error}"
        );
    }

    #[test]
    fn a_claim_that_may_have_lost_its_filter_is_refused() {
        let secret = "s".repeat(32);
        let secrets = secrets(&secret).unwrap();
        let is_taken = |claim: &str| {
            let json = format!(
                r#"{{"exp": 9000000000, "sub": "7", "aud": "x", "collections": {{"c": {claim}}}}}"#
            );
            let claims: Box<serde_json::value::RawValue> = serde_json::from_str(&json).unwrap();
            let key = EncodingKey::from_secret(secret.as_bytes()).unwrap();
            let token =
                jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, &key).unwrap();
            secrets.verify(&token).is_ok()
        };
        assert!(
            is_taken("{}") && is_taken(r#"{"filter": ["a=1"], "where": "b", "sensitive": true}"#)
        );
        for claim in [
            "null",
            "[]",
            "true",
            r#"{"filters": ["a=1"]}"#,
            r#"{"filter": "a=1"}"#,
            r#"{"filter": null}"#,
            r#"{"where": null}"#,
            r#"{"where": "a", "where": "b"}"#,
            r#"{"sensitive": "false"}"#,
        ] {
            assert!(!is_taken(claim), "{claim}");
        }
    }
}
