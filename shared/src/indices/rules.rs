//! Pins the terms and the fingerprint rules, and compiles a pin once per process.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::Result;
use tokio::sync::Mutex;
use xxhash_rust::xxh3::xxh3_128;

use crate::document::{Pin, Rules};
use crate::fingerprint::Rule;
use crate::postgres::{Json, Session, migrate};
use crate::runtime::Call;
use crate::terms::{Matcher, TermList, check_not_halved};

/// Enough for the live, former and new index of several collections.
const KEPT_MATCHERS: usize = 12;

/// Starts a list that is stored as hexadecimal digits, because the database's encoding may not hold it. No term has it.
const HEX_MARK: char = '\u{1}';

#[derive(Default)]
struct Matchers(Mutex<VecDeque<(String, Arc<Matcher>)>>);

pub async fn fingerprint_rules(session: &Session, collection: &str) -> Result<Vec<Rule>> {
    let rules = session
        .column("SELECT rule FROM freshet.fingerprint_rules WHERE collection = $1 ORDER BY name", &[&collection])
        .await?;
    Ok(rules.into_iter().map(|Json(rule)| rule).collect())
}

pub fn hash_of(rules: &[Rule]) -> String {
    format!("{:032x}", xxh3_128(&serde_json::to_vec(rules).expect("rules are plain data")))
}

/// Copies a stored list, and the collection's rules as they are now, to where workers find them.
pub async fn pin(call: &Call, session: &Session, collection: &str, terms: &str, allow_shorter: bool) -> Result<Pin> {
    let list = call.stored_terms(terms).await?;
    let length = list.terms().count();
    // The terms-fetcher checks this too, but an embedded one may start on a new machine with no memory.
    let last = "SELECT terms FROM freshet.indices JOIN freshet.term_lists ON hash = pin ->> 'terms'
                WHERE collection = $1 AND state IN ('held', 'live', 'former')";
    if let Some(shortest) =
        session.column::<i64>(last, &[&collection]).await?.into_iter().min().filter(|_| !allow_shorter)
    {
        check_not_halved(shortest.try_into()?, length)?;
    }
    let insert = "INSERT INTO freshet.term_lists VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
    let is_storable = list.snapshot().is_ascii() || migrate::encoding_limit(session).await?.is_none();
    let body = if is_storable { list.snapshot().into() } else { format!("{HEX_MARK}{}", hex::encode(list.snapshot())) };
    session.execute(insert, &[&terms, &i64::try_from(length)?, &body]).await?;
    let fingerprints = fingerprint_rules(session, collection).await?;
    let insert = "INSERT INTO freshet.rule_sets VALUES ($1, $2) ON CONFLICT DO NOTHING";
    session.execute(insert, &[&hash_of(&fingerprints), &Json(&fingerprints)]).await?;
    Ok(Pin { terms: terms.to_owned(), fingerprints })
}

pub async fn rule_set(session: &Session, hash: &str) -> Result<Vec<Rule>> {
    Ok(session.value::<Json<_>>("SELECT rules FROM freshet.rule_sets WHERE hash = $1", &[&hash]).await?.0)
}

pub async fn load(call: &Call, pin: &Pin) -> Result<Rules> {
    let kept = call.keep(|| Ok(Matchers::default()))?;
    let mut matchers = kept.0.lock().await;
    let matcher = match matchers.iter().find(|(hash, _)| *hash == pin.terms) {
        Some((_, matcher)) => matcher.clone(),
        None => {
            let body: String = call
                .session()
                .await?
                .value("SELECT body FROM freshet.term_lists WHERE hash = $1", &[&pin.terms])
                .await?;
            let bytes = match body.strip_prefix(HEX_MARK) {
                Some(digits) => hex::decode(digits)?,
                None => body.into_bytes(),
            };
            // On a thread of its own, since a long list takes seconds and leases must be renewed meanwhile.
            let list = TermList::from_snapshot(bytes, &pin.terms)?;
            let matcher = Arc::new(tokio::task::spawn_blocking(move || Matcher::new(&list)).await??);
            matchers.push_front((pin.terms.clone(), matcher.clone()));
            matchers.truncate(KEPT_MATCHERS);
            matcher
        }
    };
    Ok(Rules { matcher: Some(matcher), fingerprints: pin.fingerprints.clone() })
}
