//! What each range of an index was made from.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::features::copy_features;
use super::rules;
use crate::document::Pin;
use crate::document::version::CODE_VERSION;
use crate::fingerprint::SIMHASH_VERSION;
use crate::key::KeyRange;
use crate::postgres::{Json, Session};
use crate::runtime::Call;
use crate::source::{Checksum, Checksums, Key, Page, Source};

/// Everything but the rows and the code that goes into a range.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    pub settings: String,
    pub terms: String,
    pub fingerprints: String,
    /// The fields whose features are stored, and the algorithm's version.
    pub text_features: (Vec<String>, i32),
}

impl Recipe {
    pub fn new(source: &Source, pin: &Pin) -> Self {
        Self {
            settings: source.settings_hash(),
            terms: pin.terms.clone(),
            fingerprints: rules::hash_of(&pin.fingerprints),
            text_features: (source.collection.text_features.clone(), SIMHASH_VERSION),
        }
    }

    /// Stands for the recipe and this code together.
    pub fn signature(&self) -> String {
        format!("{CODE_VERSION}:{:032x}", xxh3_128(&serde_json::to_vec(self).expect("a recipe is plain data")))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Stamp {
    pub id: i64,
    #[serde(flatten)]
    pub range: KeyRange,
    pub code_version: i32,
    pub recipe: Recipe,
    pub checksum: String,
    pub void: bool,
}

fn starting_at(range: &KeyRange) -> &'static str {
    if range.after.is_some() { "index_id = $1 AND after = $2" } else { "index_id = $1 AND after IS NULL" }
}

pub async fn find(session: &Session, index: i64, range: &KeyRange) -> Result<Option<Stamp>> {
    let sql = format!("SELECT to_jsonb(stamps) FROM freshet.stamps WHERE {} ORDER BY id", starting_at(range));
    Ok(session.column(&sql, &[&index, &range.after]).await?.into_iter().next().map(|Json(stamp)| stamp))
}

/// Declares that a range which is unchanged since its stamp already follows `recipe` and this code.
pub async fn move_ahead(session: &Session, stamp: &Stamp, recipe: &Recipe) -> Result<()> {
    let sql = "UPDATE freshet.stamps SET code_version = $3, recipe = $4 WHERE id = $1 AND checksum = $2";
    session.execute(sql, &[&stamp.id, &stamp.checksum, &CODE_VERSION, &Json(recipe)]).await.map(drop)
}

/// A stamp being made. It counts only if no other write reaches its range before `finish`.
pub struct Draft {
    pub id: i64,
    token: String,
    /// The stamp that it replaces, as it stood at that instant.
    pub replaced: Option<Stamp>,
}

impl Draft {
    /// `session` must commit at once, and before the range is read: other writers have to see the draft.
    pub async fn begin(session: &Session, index: i64, range: &KeyRange, recipe: &Recipe) -> Result<Draft> {
        let token = uuid::Uuid::new_v4().to_string();
        let sql = format!(
            "WITH old AS (SELECT * FROM freshet.stamps WHERE {} ORDER BY id LIMIT 1 FOR UPDATE),
             replaced AS (
                 UPDATE freshet.stamps s SET through = $3, checksum = $4, void = false FROM old WHERE s.id = old.id
                 RETURNING s.id, to_jsonb(old)),
             added AS (
                 INSERT INTO freshet.stamps (index_id, after, through, checksum, code_version, recipe)
                 SELECT $1, $2, $3, $4, $5, $6 WHERE NOT EXISTS (SELECT FROM old) RETURNING id, NULL::jsonb)
             TABLE replaced UNION ALL TABLE added",
            starting_at(range)
        );
        let row =
            session.row(&sql, &[&index, &range.after, &range.through, &token, &CODE_VERSION, &Json(recipe)]).await?;
        Ok(Draft { id: row.get(0), token, replaced: row.try_get::<_, Option<Json<Stamp>>>(1)?.map(|json| json.0) })
    }

    pub async fn clear_features(&self, session: &Session) -> Result<()> {
        session.execute("DELETE FROM freshet.text_features WHERE stamp_id = $1", &[&self.id]).await.map(drop)
    }

    /// Adds a page's features beside the stamp's older ones, and returns how many simhashes had to be computed.
    /// It adds none if a later draft has taken the stamp over.
    pub async fn add_features(&self, call: &Call, page: &Page) -> Result<usize> {
        if page.entries.iter().all(|entry| entry.texts.is_empty()) {
            return Ok(0);
        }
        let transaction = call.begin_short().await?;
        let lock = "SELECT id FROM freshet.stamps WHERE id = $1 AND checksum = $2 FOR KEY SHARE";
        let computed = match transaction.first(lock, &[&self.id, &self.token]).await? {
            Some(_) => copy_features(&transaction, &transaction, self.id, Some(self.token.parse()?), page).await?,
            None => 0,
        };
        transaction.commit().await.map(|()| computed)
    }

    /// Leaves the stamp only the features that this draft has added.
    pub async fn delete_older_features(&self, session: &Session) -> Result<()> {
        let sql = "DELETE FROM freshet.text_features WHERE stamp_id = $1 AND draft IS DISTINCT FROM $2::uuid
                   AND EXISTS (SELECT FROM freshet.stamps WHERE id = $1 AND checksum = $2)";
        session.execute(sql, &[&self.id, &self.token]).await.map(drop)
    }

    pub async fn finish(&self, session: &Session, range: &KeyRange, recipe: &Recipe, checksum: Checksum) -> Result<()> {
        self.finish_with(session, range, recipe, Checksums { whole: checksum, head: None }).await
    }

    pub async fn finish_with(
        &self,
        session: &Session,
        range: &KeyRange,
        recipe: &Recipe,
        checksums: Checksums,
    ) -> Result<()> {
        let sql = "UPDATE freshet.stamps SET through = $3, checksum = $4, code_version = $5, recipe = $6 WHERE id = $1 AND checksum = $2";
        session
            .execute(
                sql,
                &[&self.id, &self.token, &range.through, &checksums.to_string(), &CODE_VERSION, &Json(recipe)],
            )
            .await
            .map(drop)
    }
}

/// Voids the stamps, made or being made, of the ranges that hold any of `keys`. Call it after the write.
pub async fn void(session: &Session, index: i64, key: &Key, keys: &[String]) -> Result<()> {
    let keys = key.key_type.well_formed(keys);
    if keys.is_empty() {
        return Ok(());
    }
    // `width_bucket` counts the keys up to a value by binary search; a range holds one if its ends' counts differ.
    let (written, after, through) = (key.cast("k"), key.cast("after"), key.cast("through"));
    let sql = format!(
        "WITH written AS MATERIALIZED (SELECT array_agg({written} ORDER BY {written}) AS keys FROM unnest($2) k)
         UPDATE freshet.stamps SET void = true WHERE id = ANY (ARRAY(
             SELECT id FROM freshet.stamps, written WHERE index_id = $1 AND NOT void AND CASE WHEN index_id = $1 THEN
                 coalesce(width_bucket({through}, keys), cardinality(keys)) > coalesce(width_bucket({after}, keys), 0) END
             ORDER BY id FOR UPDATE OF stamps))"
    );
    session.execute(&sql, &[&index, &keys]).await.map(drop)
}
