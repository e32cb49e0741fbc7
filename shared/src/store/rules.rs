//! `freshet.fingerprint_rules`, `freshet.rule_sets` and `freshet.term_lists`: the rules as they are
//! now, and a copy of each set and list that an index or a stamp names.

use anyhow::Result;

use super::indices::TABLE as INDICES;
use crate::fingerprint::Rule;
use crate::postgres::{Json, Session, migrate};
use crate::terms::TermList;

pub(super) const FINGERPRINT_RULES: &str = "freshet.fingerprint_rules";
/// Starts a list that is stored as hexadecimal digits, because the database's encoding may not hold
/// it. No term has this character.
const HEX_MARK: char = '\u{1}';

/// The collection's rules as they are now, by name. An index has them only after a reprocess.
pub async fn fingerprint_rules(session: &Session, collection: &str) -> Result<Vec<Rule>> {
    let sql = "SELECT rule FROM freshet.fingerprint_rules WHERE collection = $1 ORDER BY name";
    let rules = session.column(sql, &[&collection]).await?;
    Ok(rules.into_iter().map(|Json(rule)| rule).collect())
}

/// Returns false if another rule has the name. Adding the same rule again changes nothing.
pub async fn add_fingerprint_rule(
    session: &Session,
    collection: &str,
    rule: &Rule,
) -> Result<bool> {
    let sql = "
        INSERT INTO freshet.fingerprint_rules AS old (collection, name, rule) VALUES ($1, $2, $3)
        ON CONFLICT (collection, name) DO UPDATE SET rule = old.rule
        WHERE old.rule = excluded.rule";
    Ok(session
        .execute(sql, &[&collection, &rule.name, &Json(rule)])
        .await?
        > 0)
}

/// Returns whether there was one.
pub async fn remove_fingerprint_rule(
    session: &Session,
    collection: &str,
    name: &str,
) -> Result<bool> {
    let sql = "DELETE FROM freshet.fingerprint_rules WHERE collection = $1 AND name = $2";
    Ok(session.execute(sql, &[&collection, &name]).await? > 0)
}

/// The rules that were pinned under this hash.
pub async fn rule_set(session: &Session, hash: &str) -> Result<Vec<Rule>> {
    let Json(rules) = session
        .value(
            "SELECT rules FROM freshet.rule_sets WHERE hash = $1",
            &[&hash],
        )
        .await?;
    Ok(rules)
}

pub(crate) async fn add_rule_set(session: &Session, hash: &str, rules: &[Rule]) -> Result<()> {
    let sql = "INSERT INTO freshet.rule_sets (hash, rules) VALUES ($1, $2) ON CONFLICT DO NOTHING";
    session.run(sql, &[&hash, &Json(rules)]).await
}

pub(crate) async fn term_list(session: &Session, hash: &str) -> Result<TermList> {
    let body: String = session
        .value(
            "SELECT body FROM freshet.term_lists WHERE hash = $1",
            &[&hash],
        )
        .await?;
    let bytes = match body.strip_prefix(HEX_MARK) {
        Some(digits) => hex::decode(digits)?,
        None => body.into_bytes(),
    };
    TermList::from_snapshot(bytes, hash)
}

pub(crate) async fn add_term_list(session: &Session, list: &TermList) -> Result<()> {
    let text = list.snapshot();
    let fits_the_encoding = text.is_ascii() || migrate::encoding_limit(session).await?.is_none();
    let body = if fits_the_encoding {
        text.to_owned()
    } else {
        format!("{HEX_MARK}{}", hex::encode(text))
    };
    let terms = i64::try_from(list.terms().count())?;
    let sql = "
        INSERT INTO freshet.term_lists (hash, terms, body) VALUES ($1, $2, $3)
        ON CONFLICT DO NOTHING";
    session.run(sql, &[&list.hash(), &terms, &body]).await
}

/// The number of terms in the longest list, other than the mock one, that the live or a held index
/// has pinned.
pub(crate) async fn longest_real_list_in_use(
    session: &Session,
    collection: &str,
) -> Result<Option<i64>> {
    let sql = format!(
        "SELECT max(terms) FROM {INDICES} JOIN freshet.term_lists ON hash = pin ->> 'terms'
         WHERE collection = $1 AND state IN ('held', 'live') AND hash <> $2"
    );
    session
        .value(&sql, &[&collection, &TermList::mock().hash()])
        .await
}

/// The number of terms in the shortest list that a finished index of the collection has pinned.
pub(crate) async fn shortest_pinned_list(
    session: &Session,
    collection: &str,
) -> Result<Option<i64>> {
    let sql = format!(
        "SELECT min(terms) FROM {INDICES} JOIN freshet.term_lists ON hash = pin ->> 'terms'
         WHERE collection = $1 AND state IN ('held', 'live', 'former')"
    );
    session.value(&sql, &[&collection]).await
}
