//! What the commands and the console ask about tokens and boosts. Its errors are for an operator, and
//! may name hidden fields. It touches only the search engine.

use std::collections::BTreeMap;

use anyhow::Result;
use freshet_shared::document::Sensitivity;
use freshet_shared::fault::Fault;
use freshet_shared::runtime::Services;
use freshet_shared::settings::Collection;
use freshet_shared::usage;

use crate::access::{self, Claim, Denial, Grant};
use crate::fields::FieldKind;
use crate::filters::Filters;
use crate::scope::{Needs, Scope};
use crate::{boosts, documents};

/// Whether a token lets its holder see one document.
#[derive(Clone, Copy, PartialEq)]
pub enum Visibility {
    /// It does.
    Shown,
    /// The document does not meet the token's conditions, or is not in the index.
    OutsideItsRows,
    /// It meets them, but is sensitive, and the token does not allow that.
    Sensitive,
}

/// Fails if the live index cannot answer one of the collection's boosts.
pub async fn check_boosts(services: &Services, collection: &Collection) -> Result<()> {
    let (grant, filters) = (Grant::everything(), Filters::default());
    let scope = Scope::widest(services, collection, &grant, &filters);
    boosts::check(&scope.live_index(Needs::Mapping).await?)
}

/// Fails if searches would refuse a token with this claim. Where the engine does not answer or has no
/// index, only the claim's spelling is checked.
pub async fn check_claim(
    services: &Services,
    collection: &Collection,
    claim: &Claim,
) -> Result<()> {
    let (grant, filters) = (Grant::of_claim(collection, claim)?, Filters::default());
    let scope = Scope::widest(services, collection, &grant, &filters);
    match scope.live_index(Needs::Mapping).await {
        Ok(index) => grant.try_query(&index).map(drop),
        Err(error) => {
            tracing::warn!("the token's fields are not checked: {error}");
            Ok(())
        }
    }
}

/// The fields that the token's holder can filter on, sort by and count.
pub async fn fields_for_token(
    services: &Services,
    collection: &Collection,
    token: &str,
) -> Result<BTreeMap<String, FieldKind>> {
    let (grant, filters) = (grant_of(services, collection, token)?, Filters::default());
    let scope = Scope::widest(services, collection, &grant, &filters);
    Ok(scope.live_index(Needs::Fields).await?.listed())
}

/// What the token does to one document.
pub async fn visibility(
    services: &Services,
    collection: &Collection,
    token: &str,
    identifier: &str,
) -> Result<Visibility> {
    let mut grant = grant_of(services, collection, token)?;
    let allows_sensitive = std::mem::replace(&mut grant.allows_sensitive, true);
    let filters = Filters::default();
    let scope = Scope::widest(services, collection, &grant, &filters);
    grant.try_query(&scope.live_index(Needs::Mapping).await?)?;
    match documents::find(&scope, identifier).await {
        Ok(document) => {
            let is_sensitive = Sensitivity::of(&document).is_some_and(|flags| flags.any);
            Ok(if is_sensitive && !allows_sensitive {
                Visibility::Sensitive
            } else {
                Visibility::Shown
            })
        }
        Err(error) if matches!(Fault::of(&error), Some(Fault::NotFound(_))) => {
            Ok(Visibility::OutsideItsRows)
        }
        Err(error) => Err(error),
    }
}

/// An operator's wrong token is a wrong argument.
fn grant_of(services: &Services, collection: &Collection, token: &str) -> Result<Grant> {
    if collection.access.is_none() {
        let name = &collection.name;
        return Err(usage!(
            "{name} takes no tokens; add [collections.{name}.access] to the settings"
        ));
    }
    let grant = access::grant_of_token(services, collection, token);
    grant.map_err(|error| {
        if error.is::<Denial>() {
            usage!("{error}")
        } else {
            error
        }
    })
}
