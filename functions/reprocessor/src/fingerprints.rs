//! Manages fingerprint rules, and finds near duplicates to make new ones from.

use anyhow::Result;
use freshet_shared::fingerprint::{MAX_DISTANCE, Rule, SIMHASH_VERSION, sha256, simhash};
use freshet_shared::indices::Index;
use freshet_shared::postgres::Json;
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::{Selection, Source};
use freshet_shared::{not_found, usage};
use serde::Serialize;

const MAX_RULES: i64 = 1000;

pub async fn add(call: &Call, collection: &Collection, rule: &Rule) -> Result<()> {
    let (session, name) = (call.session().await?, &collection.name);
    rule.validate(&Source::current(&session, collection).await?.text_fields())?;
    if rule.provider.is_some() && collection.provider_field.is_none() {
        return Err(usage!("a rule for one provider needs provider_field in the settings of {name}"));
    }
    if session.value::<i64>("SELECT count(*) FROM freshet.fingerprint_rules WHERE collection = $1", &[name]).await?
        >= MAX_RULES
    {
        return Err(usage!("{name} has {MAX_RULES} rules, which is the limit; remove one first"));
    }
    let insert = "INSERT INTO freshet.fingerprint_rules AS old VALUES ($1, $2, $3)
                  ON CONFLICT (collection, name) DO UPDATE SET rule = old.rule WHERE old.rule = excluded.rule";
    if session.execute(insert, &[name, &rule.name, &Json(rule)]).await? == 0 {
        return Err(usage!("{name} has another rule named {:?}; remove it first, or choose a new name", rule.name));
    }
    Ok(())
}

pub async fn remove(call: &Call, collection: &Collection, name: &str) -> Result<()> {
    let sql = "DELETE FROM freshet.fingerprint_rules WHERE collection = $1 AND name = $2";
    if call.session().await?.execute(sql, &[&collection.name, &name]).await? == 0 {
        return Err(not_found!(
            "there is no rule {name:?}; `freshet fingerprints list {}` shows them",
            collection.name
        ));
    }
    Ok(())
}

/// One text of a work, and the works with a text like it.
#[derive(Serialize)]
pub struct Likeness {
    pub field: String,
    pub sha256: String,
    pub simhash: String,
    pub similar: Vec<Neighbour>,
}

#[derive(Serialize)]
pub struct Neighbour {
    pub identifier: String,
    pub distance: i64,
}

/// It scans the stored features, which are as recent as the last refresh or reprocess.
pub async fn similar(
    call: &Call,
    collection: &Collection,
    identifier: &str,
    distance: u32,
    limit: i64,
) -> Result<Vec<Likeness>> {
    let name = &collection.name;
    if collection.text_features.is_empty() {
        return Err(usage!(
            "{name} stores no text features; list fields in text_features, then run `freshet reprocess {name}`"
        ));
    }
    if distance > MAX_DISTANCE {
        return Err(usage!("a distance of {distance} would match unrelated texts; use at most {MAX_DISTANCE}"));
    }
    let session = call.session().await?;
    let index = Index::live(&session, name).await?;
    let mut reader = index.reader(call, collection, index.pin.as_ref()).await?;
    reader.kept_fields.clone_from(&collection.text_features);
    let canonical = Vec::from_iter(reader.source.identifier.key_type.canonical(identifier));
    let keys: Vec<_> = reader.works(&[], &canonical).await?.into_iter().map(|(key, _)| key).collect();
    let entry = reader.next(&mut Selection::keys(&keys)).await?.and_then(|mut page| page.entries.pop());
    let entry = entry.ok_or_else(|| not_found!("{name} has no work {identifier:?}"))?;

    let sql = "SELECT key, min(bit_count((simhash # $4)::bit(64))) FROM freshet.text_features JOIN freshet.stamps ON id = stamp_id
               WHERE index_id = $1 AND field = $2 AND key <> $3 AND simhash_version = $5 AND bit_count((simhash # $4)::bit(64)) <= $6
               GROUP BY key ORDER BY 2, key LIMIT $7";
    let mut found = Vec::new();
    for (field, text) in entry.texts {
        let hash = simhash(&text);
        let rows = session
            .rows(
                sql,
                &[&index.id, &field, &entry.key, &hash.cast_signed(), &SIMHASH_VERSION, &i64::from(distance), &limit],
            )
            .await?;
        let works = reader.works(&rows.iter().map(|row| row.get(0)).collect::<Vec<_>>(), &[]).await?;
        let identifier_of = |key: &str| works.iter().find(|work| work.0 == key).map(|work| work.1.clone());
        let similar = rows
            .iter()
            .filter_map(|row| Some(Neighbour { identifier: identifier_of(row.get(0))?, distance: row.get(1) }));
        found.push(Likeness {
            field,
            sha256: hex::encode(sha256(&text)),
            simhash: format!("{hash:016x}"),
            similar: similar.collect(),
        });
    }
    reader.close().await?;
    Ok(found)
}
