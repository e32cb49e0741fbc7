//! `freshet token`. It asks the search engine for the collection's fields.

use std::time::Duration;

use anyhow::Result;
use freshet_shared::internal::parse_duration;
use freshet_shared::settings::{Collection, Settings};
use freshet_shared::usage;
use search_api::internal::{Claim, SECRET_VARIABLE, Secrets, check_claim};
use tokio::time::timeout;

use crate::app::App;
use crate::arguments::Token;

/// A token can be made where the engine cannot be reached.
const ENGINE_PATIENCE: Duration = Duration::from_secs(5);

/// What to say where no secret is set. `None` if no collection needs one.
pub fn missing_secret(settings: &Settings) -> Option<String> {
    let needs_tokens = |collection: &&Collection| {
        collection
            .access
            .as_ref()
            .is_some_and(|access| !access.public)
    };
    let name = &settings.collections.values().find(needs_tokens)?.name;
    Some(format!(
        "{SECRET_VARIABLE} is not set, so nobody can search {name}; make a secret with `openssl rand -hex 32`"
    ))
}

pub async fn token(app: &App, arguments: Token) -> Result<()> {
    let collection = app.collection(&arguments.collection)?;
    let name = &collection.name;
    if collection.access.is_none() {
        return Err(usage!(
            "{name} answers anyone with everything, whatever a token says; add [collections.{name}.access] to the settings"
        ));
    }
    let lifetime = parse_duration("--expires", &arguments.expires)?;
    let claim = Claim {
        filter: arguments.filter,
        condition: arguments.condition,
        hidden_fields: arguments.hidden_fields,
        sensitive: arguments.include_sensitive,
    };
    let signed = Secrets::read(&app.services.variables)?.sign(name, &claim, lifetime)?;
    match timeout(
        ENGINE_PATIENCE,
        check_claim(&app.services, collection, &claim),
    )
    .await
    {
        Ok(checked) => checked?,
        Err(_) => tracing::warn!(
            "the token's fields are not checked, since the search engine does not answer"
        ),
    }
    app.output.result(&signed, &signed.token)
}
