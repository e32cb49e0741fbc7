//! Pins the terms and the fingerprint rules that an index is built with. It touches Postgres, and reads the object store.

use anyhow::Result;
use xxhash_rust::xxh3::xxh3_128;

#[doc(hidden)]
pub use crate::compat::indices::rules::*;
use crate::document::Pin;
use crate::fault::Fault;
use crate::fingerprint::Rule;
use crate::postgres::Session;
use crate::runtime::Delivery;
use crate::store::rules;
pub use crate::store::rules::{
    add_fingerprint_rule, fingerprint_rules, remove_fingerprint_rule, rule_set,
};
use crate::terms::{TermList, check_not_halved};

/// Stamps store it, so the rules' JSON must stay as it is.
pub fn hash_of(rules: &[Rule]) -> String {
    format!(
        "{:032x}",
        xxh3_128(&serde_json::to_vec(rules).expect("rules are plain data"))
    )
}

/// The list that the terms-fetcher has stored under `hash` or, where that has not, the one that an
/// index has pinned.
pub async fn terms_to_start_with(delivery: &Delivery, hash: &str) -> Result<TermList> {
    match delivery.stored_terms(hash).await {
        Err(error) if Fault::of(&error).is_some() => {
            let pinned = rules::term_list(&delivery.session().await?, hash).await;
            pinned.map_err(|_| error)
        }
        stored => stored,
    }
}

/// Refuses a list that is less than half as long as those of the collection's indices.
///
/// The terms-fetcher checks this too, but an embedded one may start on a machine with no history.
pub async fn refuse_halved_list(
    session: &Session,
    collection: &str,
    list: &TermList,
) -> Result<()> {
    let length = list.terms().count();
    // A process that lacks the list's address must not drop the list. Dropping the mock terms is fine.
    let has_no_source = length == 0 || list.hash() == TermList::mock().hash();
    let last = if has_no_source {
        rules::longest_real_list_in_use(session, collection).await?
    } else {
        rules::shortest_pinned_list(session, collection).await?
    };
    match last {
        Some(last) => check_not_halved(last.try_into()?, length),
        None => Ok(()),
    }
}

/// Copies the list, and the collection's fingerprint rules as they are now, to where workers find
/// them.
pub async fn pin_current(session: &Session, collection: &str, list: &TermList) -> Result<Pin> {
    rules::add_term_list(session, list).await?;
    let fingerprints = fingerprint_rules(session, collection).await?;
    rules::add_rule_set(session, &hash_of(&fingerprints), &fingerprints).await?;
    Ok(Pin {
        terms: list.hash(),
        fingerprints,
    })
}
