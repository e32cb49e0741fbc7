//! The parameter `cursor`: where a walk through all results has come to. Pure.
//!
//! It holds the last row's values of the sort, so the engine keeps nothing for it, and it never
//! expires. A write can change every score, though. In the order of the scores, it therefore also
//! names its last rows, and goes on after the score that one of them has now.
//!
//! It is encrypted, since a score can tell the value of a hidden field that a boost goes by.

use anyhow::Result;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use freshet_shared::document::DocumentShape;
use freshet_shared::fingerprint::sha256;
use freshet_shared::usage;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;
use ring::rand::SystemRandom;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::live_index::LiveIndex;

/// If the last row has been changed or deleted, one before it serves.
const MAX_LANDMARKS: usize = 3;

/// What each cursor starts with. So none starts with `-`, which a command would take for a flag.
const FORMAT: &str = "c1";

/// A page's place in a walk.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Cursor {
    /// The values of the sort that the page comes after. Empty for the first page.
    after: Vec<Value>,
    /// The last row first. Empty where scores cannot change.
    landmarks: Vec<Landmark>,
    /// When the walk began, in milliseconds since 1970. Boosts count ages from then.
    pub began: i64,
    /// A hash of what else the order rests on. Empty for the first page.
    basis: String,
}

/// A row of the page before.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Landmark {
    identifier: String,
    digest: Option<u64>,
}

/// Reads and writes the cursors of one search.
pub(crate) struct Walk<'a> {
    index: &'a LiveIndex<'a>,
    /// Of this search alone.
    key: LessSafeKey,
    follows_scores: bool,
}

impl<'a> Walk<'a> {
    /// `search` is all that decides the results and their order, and `sort` the engine's.
    pub fn new(
        index: &'a LiveIndex<'a>,
        search: &str,
        sort: &[Value],
        scores_can_change: bool,
    ) -> Self {
        let collection = &index.collection;
        let mut paths = vec![index.unique_field()];
        paths.extend(
            sort.iter()
                .filter_map(|entry| Some(entry.as_object()?.keys().next()?.as_str())),
        );
        let types = Vec::from_iter(paths.iter().map(|path| index.type_of(path)));
        let bound = json!([collection.name, collection.key, search, sort, types]);
        let secret = hmac::Key::new(hmac::HMAC_SHA256, index.mapping().secret().as_bytes());
        let derived = hmac::sign(&secret, bound.to_string().as_bytes());
        let key =
            UnboundKey::new(&CHACHA20_POLY1305, derived.as_ref()).expect("both have 32 bytes");
        Self {
            index,
            key: LessSafeKey::new(key),
            follows_scores: scores_can_change && sort[0] == "_score",
        }
    }

    pub fn read(&self, text: &str) -> Result<Cursor> {
        if text.is_empty() {
            return Ok(Cursor {
                began: chrono::Utc::now().timestamp_millis(),
                ..Cursor::default()
            });
        }
        let cursor = self.decrypt(text);
        cursor.ok_or_else(|| {
            usage!(
                "the cursor is not from this search, or a refresh has changed the fields that it is sorted by; send \
                 next_cursor as it came, with the same parameters, or start again with an empty cursor"
            )
        })
    }

    /// The cursor to ask again with, if the landmarks' scores in `answer` are not those that it has.
    pub fn corrected(&self, cursor: &Cursor, answer: &Value) -> Option<Cursor> {
        let hits = answer["aggregations"]["landmarks"]["rows"]["hits"]["hits"].as_array()?;
        let unchanged = |landmark: &Landmark| {
            hits.iter()
                .find(|hit| self.landmark(hit).as_ref() == Some(landmark))
        };
        let after = cursor.landmarks.iter().find_map(unchanged)?["sort"].as_array()?;
        (*after != cursor.after).then(|| Cursor {
            after: after.clone(),
            ..cursor.clone()
        })
    }

    /// Takes the hit past the page out of `answer`, and gives the page's `next_cursor`. `step` tells how
    /// the words were matched.
    pub fn next(
        &self,
        cursor: &Cursor,
        answer: &mut Value,
        page_size: usize,
        step: &str,
    ) -> Result<Option<String>> {
        let basis = self.basis(step);
        if !cursor.basis.is_empty() && cursor.basis != basis {
            return Err(usage!(
                "the cursor cannot go on, since the words now match in another step, or a refresh has \
                 numbered the rows anew; start again with an empty cursor"
            ));
        }
        let Some(hits) = answer["hits"]["hits"]
            .as_array_mut()
            .filter(|hits| hits.len() > page_size)
        else {
            return Ok(None);
        };
        hits.truncate(page_size);
        let mut landmarks = Vec::new();
        if self.follows_scores {
            landmarks.extend(
                hits.iter()
                    .rev()
                    .take(MAX_LANDMARKS)
                    .filter_map(|hit| self.landmark(hit)),
            );
            landmarks.extend(cursor.landmarks.iter().cloned());
            landmarks.truncate(MAX_LANDMARKS);
        }
        let next = Cursor {
            after: Vec::deserialize(&hits[page_size - 1]["sort"])?,
            landmarks,
            began: cursor.began,
            basis,
        };
        self.encrypt(&next).map(Some)
    }

    fn encrypt(&self, cursor: &Cursor) -> Result<String> {
        let failed = |_| anyhow::anyhow!("a cursor cannot be encrypted");
        let nonce: [u8; NONCE_LEN] = ring::rand::generate(&SystemRandom::new())
            .map_err(failed)?
            .expose();
        let mut bytes = serde_json::to_vec(cursor)?;
        let sealed = self.key.seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::empty(),
            &mut bytes,
        );
        sealed.map_err(failed)?;
        bytes.extend(nonce);
        Ok(format!("{FORMAT}{}", BASE64_URL_SAFE_NO_PAD.encode(bytes)))
    }

    fn decrypt(&self, text: &str) -> Option<Cursor> {
        let mut bytes = BASE64_URL_SAFE_NO_PAD
            .decode(text.strip_prefix(FORMAT)?)
            .ok()?;
        let nonce = bytes.split_off(bytes.len().checked_sub(NONCE_LEN)?);
        let nonce = Nonce::try_assume_unique_for_key(&nonce).ok()?;
        let json = self
            .key
            .open_in_place(nonce, Aad::empty(), &mut bytes)
            .ok()?;
        serde_json::from_slice(json).ok()
    }

    /// The preset's keys are numbers that each of Openverse's reloads gives out anew.
    fn basis(&self, step: &str) -> String {
        let has_lasting_keys = self.index.collection.shape == DocumentShape::Columns;
        let indices = (!has_lasting_keys).then_some(&self.index.mapping().indices);
        hex::encode(&sha256(&format!("{step} {indices:?}"))[..8])
    }

    fn landmark(&self, hit: &Value) -> Option<Landmark> {
        let document = &hit["_source"];
        Some(Landmark {
            identifier: self.index.collection.identifier_of(document)?,
            digest: document["freshet"]["digest"].as_u64(),
        })
    }
}

impl Cursor {
    /// The request must have its `sort`. It asks for one hit more, which tells whether a page follows.
    pub fn add_to_request(&self, index: &LiveIndex<'_>, page_size: usize, request: &mut Value) {
        request["size"] = (page_size + 1).into();
        if !self.after.is_empty() {
            request["search_after"] = self.after.clone().into();
        }
        if self.landmarks.is_empty() {
            return;
        }
        let field = index.collection.identifier_field();
        let identifiers =
            Vec::from_iter(self.landmarks.iter().map(|landmark| &landmark.identifier));
        let rows = json!({"size": MAX_LANDMARKS, "sort": request["sort"], "_source": [field, "freshet.digest"]});
        request["aggs"]["landmarks"] = json!({
            "filter": {"terms": {field: identifiers}},
            "aggs": {"rows": {"top_hits": rows}},
        });
    }
}
