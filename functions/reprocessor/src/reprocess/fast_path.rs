//! Answers a change of rules from the stored features, with no text read.

use std::collections::BTreeSet;
use std::pin::pin;

use anyhow::Result;
use freshet_shared::fingerprint::{Probe, Rule};
use freshet_shared::indices::rules;
use freshet_shared::indices::stamps::Stamp;
use freshet_shared::source::Reader;
use futures::TryStreamExt;

/// The keys that a rule added or removed since the stamp matches. `None` if such a rule needs the text.
pub(super) async fn affected_keys(reader: &Reader, stamp: &Stamp, now: &[Rule]) -> Result<Option<Vec<String>>> {
    let then = rules::rule_set(&reader.transaction, &stamp.recipe.fingerprints).await?;
    let changed: Vec<&Rule> =
        now.iter().filter(|rule| !then.contains(rule)).chain(then.iter().filter(|rule| !now.contains(rule))).collect();
    if changed.iter().any(|rule| rule.needs_text() || !stamp.recipe.text_features.0.contains(&rule.field)) {
        return Ok(None);
    }
    let sql = "SELECT key, field, provider, sha256, simhash FROM freshet.text_features WHERE stamp_id = $1";
    let (mut rows, mut keys) = (pin!(reader.transaction.stream(sql, &[&stamp.id]).await?), BTreeSet::new());
    while let Some(row) = rows.try_next().await? {
        let probe = Probe::of_features(row.get(3), row.get::<_, i64>(4).cast_unsigned());
        if changed.iter().any(|rule| rule.matches(row.get(1), row.get(2), &probe)) {
            keys.insert(row.get(0));
        }
    }
    Ok(Some(Vec::from_iter(keys)))
}
