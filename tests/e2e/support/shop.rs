//! The collection of `tests/fixtures/shop.toml`, and random writes to each of its tables.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_json::Value;

use super::Site;

pub const SETTINGS: &str = include_str!("../../fixtures/shop.toml");

/// `?N` stands for a number from 1 to N, and `?w` for a word. Each keeps to the constraints.
const WRITES: [&str; 30] = [
    "UPDATE makers.country SET name = ?w WHERE code = (ARRAY['no', 'pt'])[?2]",
    "UPDATE makers.brand SET name = ?w WHERE id = ?8",
    "UPDATE makers.brand SET country = (ARRAY['no', 'pt', NULL])[?3] WHERE id <= ?8",
    "DELETE FROM makers.brand WHERE id = ?8",
    "INSERT INTO makers.brand VALUES (?8, ?w, 'no') ON CONFLICT (id) DO UPDATE SET name = NULL",
    "UPDATE shelf SET label = ?w WHERE number % 3 = ?3 - 1",
    "UPDATE shelf SET number = number + 3 WHERE number % 3 = ?3 - 1 AND aisle <> 'a'",
    "UPDATE product SET name = ?w, cents = ?900 WHERE id = ?45",
    "UPDATE product SET is_listed = NOT is_listed WHERE id = ?45",
    "UPDATE product SET brand_id = (SELECT min(id) FROM makers.brand WHERE id >= ?8) WHERE id = \
     ?45",
    "UPDATE product SET maker_id = (SELECT min(id) FROM makers.brand WHERE id >= ?8) WHERE id % 10 \
     = ?9",
    "UPDATE product SET replaces = (SELECT min(id) FROM product WHERE id >= ?45) WHERE id = ?45",
    "INSERT INTO product (id, name, brand_id) SELECT ?45, ?w, max(id) FROM makers.brand ON \
     CONFLICT DO NOTHING",
    "DELETE FROM product WHERE id = ?45",
    "UPDATE tag SET name = ?w WHERE id = ?8",
    "DELETE FROM tag WHERE id = ?8; INSERT INTO tag VALUES (?8, ?w) ON CONFLICT DO NOTHING",
    "INSERT INTO product_tag SELECT p.id, t.id FROM product p, tag t WHERE p.id % 7 = ?6 AND t.id \
     = ?8 ON CONFLICT DO NOTHING",
    "DELETE FROM product_tag WHERE product_id = ?45",
    "INSERT INTO goes_with SELECT a.id, b.id FROM product a, product b WHERE a.id = ?45 AND b.id = \
     ?45 ON CONFLICT DO NOTHING",
    "DELETE FROM goes_with WHERE one = ?13",
    "INSERT INTO review SELECT ?99, id, ?5, ?w FROM product WHERE id = ?45 ON CONFLICT DO NOTHING",
    "UPDATE review SET product_id = (SELECT min(id) FROM product WHERE id >= ?45) WHERE id = ?70",
    "UPDATE review SET is_approved = NOT is_approved WHERE id % 20 = ?19",
    "UPDATE review_odd SET stars = ?5 WHERE id % 10 = ?9",
    "UPDATE review SET id = (SELECT max(id) + 1 FROM review) WHERE id = ?70",
    "DELETE FROM review_even WHERE id % 20 = ?18",
    "INSERT INTO reply VALUES (?70, ?w), (?70, ?w)",
    "UPDATE reply SET review_id = ?70 WHERE review_id = ?30",
    "DELETE FROM reply WHERE review_id = ?30",
    "TRUNCATE reply; INSERT INTO reply SELECT n, ?w FROM generate_series(?30, 40) n",
];

/// The tables that are joined by a column outside their primary key.
const WHOLE_OLD_ROWS: &str = "
    ALTER TABLE product REPLICA IDENTITY FULL; ALTER TABLE reply REPLICA IDENTITY FULL;
    ALTER TABLE review_even REPLICA IDENTITY FULL; ALTER TABLE review_odd REPLICA IDENTITY FULL";

fn random_write(random: &mut Rng) -> String {
    let mut pieces = WRITES[random.usize(..WRITES.len())].split('?');
    let mut sql = pieces.next().unwrap().to_owned();
    for piece in pieces {
        let rest = piece.trim_start_matches(|letter: char| letter.is_ascii_digit());
        sql += &match piece[..piece.len() - rest.len()].parse::<u32>() {
            Ok(most) => format!("{}{rest}", random.u32(1..=most)),
            Err(_) => format!(
                "'{}{}'{}",
                ["bird", "pot", "jug"][random.usize(..3)],
                random.u8(..),
                &rest[1..]
            ),
        };
    }
    sql
}

impl Site {
    pub fn random_write_to_shop(&self, random: &mut Rng) -> String {
        let write = random_write(random);
        // The reprocess that follows a `TRUNCATE` would cover for any write that was lost.
        if self.uses_log {
            write.replace("TRUNCATE", "DELETE FROM")
        } else {
            write
        }
    }
    /// Adds the shop to whatever `settings` name, with triggers and a live index.
    pub async fn open_shop(&self, settings: &str) {
        self.sql(include_str!("../../fixtures/shop.sql")).await;
        if self.uses_log {
            self.sql(WHOLE_OLD_ROWS).await;
        }
        self.configure_with_sections(settings, SETTINGS);
        for command in ["migrate", "capture start products", "refresh products"] {
            self.ok(command).await;
        }
    }

    /// As `configure`, with `[sections]` after the dotted keys.
    pub fn configure_with_sections(&self, settings: &str, sections: &str) {
        self.configure(settings);
        let dotted = std::fs::read_to_string(self.folder.path().join("freshet.toml")).unwrap();
        self.write("freshet.toml", &format!("{dotted}\n{sections}"));
    }

    /// By `_id`, without the fields that freshet adds.
    pub async fn contents(&self, collection: &str) -> BTreeMap<String, Value> {
        let mut documents = self.documents(collection).await;
        for document in documents.values_mut() {
            document
                .as_object_mut()
                .unwrap()
                .retain(|name, _| !["sensitivity", "freshet", "mature"].contains(&name.as_str()));
        }
        documents
    }

    /// The first product whose document is not what the view `expected` computes.
    pub async fn wrong_product(&self) -> Option<String> {
        let expected = self
            .text("SELECT coalesce(jsonb_object_agg(id, document), '{}') FROM expected")
            .await;
        let expected: BTreeMap<String, Value> = serde_json::from_str(&expected).unwrap();
        let stored = self.contents("products").await;
        let wrong = expected
            .keys()
            .chain(stored.keys())
            .find(|id| expected.get(*id) != stored.get(*id))?;
        Some(format!(
            "product {wrong} is {:?}\nand should be {:?}",
            stored.get(wrong),
            expected.get(wrong)
        ))
    }
}
