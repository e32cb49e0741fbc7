//! Keeps a run from dropping a real terms list by accident. It only reads Postgres.

use anyhow::Result;

use super::{Index, IndexState, rules};
use crate::postgres::Session;
use crate::refused;
use crate::store::rules::longest_real_list_in_use;
use crate::terms::TermList;
use crate::variables::Variables;

/// What the user has said of a list that is much shorter than the last, or is the mock one.
#[derive(Clone, Copy, PartialEq)]
pub enum ShorterList {
    /// Nothing.
    Refused,
    /// `--allow-shorter-terms`.
    Allowed,
}

impl ShorterList {
    /// From a run's option `allow_shorter_terms`.
    pub fn from_flag(is_allowed: bool) -> Self {
        if is_allowed {
            Self::Allowed
        } else {
            Self::Refused
        }
    }
}

/// Refuses a list that may not take the place of the collection's.
pub async fn check_new_list(
    session: &Session,
    variables: &Variables,
    collection: &str,
    list: &TermList,
    shorter: ShorterList,
) -> Result<()> {
    if shorter == ShorterList::Allowed {
        return Ok(());
    }
    rules::refuse_halved_list(session, collection, list).await?;
    // In a stack, only the terms-fetcher is given the URL itself.
    let has_url = variables.get("SENSITIVE_TERMS_URL").is_some()
        || variables.flag("FRESHET_HAS_TERMS_URL", false)?;
    if *list == TermList::mock() && !has_url {
        refuse_to_replace_real_list(session, collection, list).await?;
    }
    Ok(())
}

async fn refuse_to_replace_real_list(
    session: &Session,
    collection: &str,
    mock: &TermList,
) -> Result<()> {
    let live = Index::in_state(session, collection, IndexState::Live).await?;
    let live_pin = live.and_then(|index| index.pin);
    if live_pin.is_some_and(|pin| pin.terms == mock.hash()) {
        return Ok(());
    }
    match longest_real_list_in_use(session, collection).await? {
        Some(terms @ 1..) => Err(refused!(
            "{collection} has a real list of {terms} terms, which the mock terms would replace; set \
             SENSITIVE_TERMS_URL or, to go without a list, pass --allow-shorter-terms"
        )),
        _ => Ok(()),
    }
}
