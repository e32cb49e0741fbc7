//! `freshet.stamps`: what each range of an index was made from.
//!
//! While a stamp is being made, its `checksum` holds its maker's token.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::document::version::CODE_VERSION;
use crate::key::{KeyRange, KeySpec};
use crate::postgres::{Json, Session};

pub(super) const TABLE: &str = "freshet.stamps";

/// All that goes into a range's documents, but the rows and the code.
///
/// Its JSON is stored and hashed, so the names, the order and the tuple must stay as they are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BuildInputs {
    /// The hash of the settings that shape a document.
    pub settings: String,
    /// The hash of the terms list.
    pub terms: String,
    /// The hash of the fingerprint rules.
    pub fingerprints: String,
    /// The fields whose features are stored, and the version of the simhash.
    pub text_features: (Vec<String>, i32),
}

/// One row of the table. The field names are those of its columns.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Stamp {
    /// What the range's text features belong to.
    pub id: i64,
    /// The keys that it vouches for.
    #[serde(flatten)]
    pub range: KeyRange,
    /// The `CODE_VERSION` that wrote the documents.
    pub code_version: i32,
    /// What they were built with.
    pub recipe: BuildInputs,
    /// Of the rows, as `Checksums::parse` reads it.
    pub checksum: String,
    /// Some other write has reached the range since, so the checksum proves nothing.
    pub void: bool,
}

/// A stamp that one worker has begun to make.
pub(crate) struct Begun {
    pub id: i64,
    pub replaced: Option<Stamp>,
}

/// Two forms, because `IS NOT DISTINCT FROM` would use no index.
fn starting_at(range: &KeyRange) -> &'static str {
    if range.after.is_some() {
        "index_id = $1 AND after = $2"
    } else {
        "index_id = $1 AND after IS NULL"
    }
}

/// The stamp that starts where `range` does. It may end elsewhere.
pub async fn find(session: &Session, index: i64, range: &KeyRange) -> Result<Option<Stamp>> {
    let sql = format!(
        "SELECT to_jsonb(stamps) FROM freshet.stamps WHERE {} ORDER BY id",
        starting_at(range)
    );
    let found = session.column(&sql, &[&index, &range.after]).await?;
    Ok(found.into_iter().next().map(|Json(stamp)| stamp))
}

/// The highest code version that has written any range of the index, or 0.
pub async fn newest_code_version(session: &Session, index: i64) -> Result<i32> {
    let sql = "SELECT coalesce(max(code_version), 0) FROM freshet.stamps WHERE index_id = $1";
    session.value(sql, &[&index]).await
}

/// The keys inside `range` at which a stamp begins or ends, ascending.
pub async fn edges_inside(
    session: &Session,
    index: i64,
    key: &KeySpec,
    range: &KeyRange,
) -> Result<Vec<String>> {
    let edge = key.cast("edge");
    let after = key.cast("$2");
    let through = key.cast("$3");
    let sql = format!(
        "WITH edges AS MATERIALIZED (
            SELECT DISTINCT unnest(ARRAY[after, through]) AS edge
            FROM freshet.stamps WHERE index_id = $1)
         SELECT edge FROM edges
         WHERE edge IS NOT NULL
            AND coalesce({edge} > {after}, true) AND coalesce({edge} < {through}, true)
         ORDER BY {edge}"
    );
    session
        .column(&sql, &[&index, &range.after, &range.through])
        .await
}

/// Declares that a range which is unchanged since its stamp already follows `inputs` and this code.
pub async fn mark_current(session: &Session, stamp: &Stamp, inputs: &BuildInputs) -> Result<()> {
    let sql = "
        UPDATE freshet.stamps SET code_version = $3, recipe = $4 WHERE id = $1 AND checksum = $2";
    session
        .run(
            sql,
            &[&stamp.id, &stamp.checksum, &CODE_VERSION, &Json(inputs)],
        )
        .await
}

/// Voids the stamps, made or being made, of the ranges that hold any of `keys`. Call it after the
/// write.
pub async fn void(session: &Session, index: i64, key: &KeySpec, keys: &[String]) -> Result<()> {
    let keys = key.well_formed(keys);
    if keys.is_empty() {
        return Ok(());
    }
    let written = key.cast("k");
    // `width_bucket` counts the keys up to a value by binary search. A range holds one of them if
    // the counts at its ends differ. The `CASE` keeps other indices' keys from being cast.
    let up_to = |end: &str, if_open: &str| {
        format!(
            "(CASE WHEN {end} IS NULL THEN {if_open} ELSE width_bucket({}, keys) END)",
            key.cast(end)
        )
    };
    let up_to_start = up_to("after", "0");
    let up_to_end = up_to("through", "cardinality(keys)");
    let sql = format!(
        "WITH written AS MATERIALIZED (
            SELECT array_agg({written} ORDER BY {written}) AS keys FROM unnest($2) k)
         UPDATE freshet.stamps SET void = true WHERE id = ANY (ARRAY(
            SELECT id FROM freshet.stamps, written
            WHERE index_id = $1 AND NOT void
                AND CASE WHEN index_id = $1 THEN {up_to_end} > {up_to_start} END
            ORDER BY id FOR UPDATE OF stamps))"
    );
    session.run(&sql, &[&index, &keys]).await
}

/// For an index that may have had writes which its stamps do not know of.
pub async fn void_all(session: &Session, index: i64) -> Result<()> {
    let sql = "UPDATE freshet.stamps SET void = true WHERE index_id = $1 AND NOT void";
    session.run(sql, &[&index]).await
}

/// Whether any range was made under other settings than those with this hash.
pub async fn has_other_settings(session: &Session, index: i64, settings: &str) -> Result<bool> {
    let sql = "
        SELECT EXISTS (
            SELECT FROM freshet.stamps WHERE index_id = $1 AND recipe ->> 'settings' <> $2)";
    session.value(sql, &[&index, &settings]).await
}

/// Returns their ids.
pub async fn delete_of_index(session: &Session, index: i64) -> Result<Vec<i64>> {
    session
        .column(
            "DELETE FROM freshet.stamps WHERE index_id = $1 RETURNING id",
            &[&index],
        )
        .await
}

/// Takes over the stamp that starts where `range` does, or adds one.
pub(crate) async fn begin(
    session: &Session,
    index: i64,
    range: &KeyRange,
    inputs: &BuildInputs,
    token: &str,
) -> Result<Begun> {
    let sql = format!(
        "WITH old AS (SELECT * FROM freshet.stamps WHERE {} ORDER BY id LIMIT 1 FOR UPDATE),
         taken_over AS (
            UPDATE freshet.stamps s SET through = $3, checksum = $4, void = false
            FROM old WHERE s.id = old.id
            RETURNING s.id, to_jsonb(old) AS replaced),
         added AS (
            INSERT INTO freshet.stamps (index_id, after, through, checksum, code_version, recipe)
            SELECT $1, $2, $3, $4, $5, $6 WHERE NOT EXISTS (SELECT FROM old)
            RETURNING id, NULL::jsonb AS replaced)
         TABLE taken_over UNION ALL TABLE added",
        starting_at(range)
    );
    let row = session
        .row(
            &sql,
            &[
                &index,
                &range.after,
                &range.through,
                &token,
                &CODE_VERSION,
                &Json(inputs),
            ],
        )
        .await?;
    let replaced: Option<Json<Stamp>> = row.try_get("replaced")?;
    Ok(Begun {
        id: row.get("id"),
        replaced: replaced.map(|Json(stamp)| stamp),
    })
}

/// Keeps the stamp from being deleted until the transaction ends. False if another has taken it
/// over.
pub(crate) async fn lock_if_own(session: &Session, id: i64, token: &str) -> Result<bool> {
    let sql = "SELECT id FROM freshet.stamps WHERE id = $1 AND checksum = $2 FOR KEY SHARE";
    Ok(session.first(sql, &[&id, &token]).await?.is_some())
}

/// Does nothing if another has taken the stamp over.
pub(crate) async fn finish(
    session: &Session,
    id: i64,
    token: &str,
    range: &KeyRange,
    inputs: &BuildInputs,
    checksum: &str,
) -> Result<()> {
    let sql = "
        UPDATE freshet.stamps SET through = $3, checksum = $4, code_version = $5, recipe = $6
        WHERE id = $1 AND checksum = $2";
    session
        .run(
            sql,
            &[
                &id,
                &token,
                &range.through,
                &checksum,
                &CODE_VERSION,
                &Json(inputs),
            ],
        )
        .await
}
