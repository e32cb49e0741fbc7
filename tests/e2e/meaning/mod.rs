//! Collections with an `embedding` table. All but `without_the_plugin` need an engine that searches by
//! vector, which the usual OpenSearch of the tests does not.

mod columns;
mod faults;
mod paying;
mod searching;

use serde_json::{Value, json};

use crate::support::Site;
use crate::support::kettles::go_live;
use crate::support::model::{Model, vector_of};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, name text, tenant_id int DEFAULT 1, cost text DEFAULT 'dear')";
/// Two rows have one text, and one has none.
const FURNITURE: &str =
    "VALUES (1, 'red sofa'), (2, 'copper kettle'), (3, 'desk lamp'), (4, 'red sofa'), (5, NULL)";

/// `keys` are further ones of the `embedding` table.
pub fn settings(model: &str, keys: &str) -> String {
    format!(
        "table = 't'\ntext_fields = ['name']\nsearch = {{}}\nindex.replicas = 0\n\
         embedding.fields = ['name']\nembedding.model = '{model}'\n{keys}"
    )
}

/// With no index yet. `rows` gives each id and name.
async fn site_with(rows: &str, keys: &str) -> (Site, Model) {
    let mut site = Site::empty().await;
    let model = Model::start(&mut site).await;
    site.sql(&format!("{TABLE}; INSERT INTO t (id, name) {rows}"))
        .await;
    site.set_collection(&settings("m", keys));
    site.ok("migrate").await;
    (site, model)
}

async fn live_with(rows: &str, keys: &str) -> (Site, Model) {
    let (site, model) = site_with(rows, keys).await;
    go_live(&site).await;
    model.take_texts();
    (site, model)
}

/// Each row with a name has that name's vector, and no other row has one.
pub async fn assert_vectors(site: &Site, model: &str) {
    let documents = site.documents("c").await;
    assert_eq!(documents.len() as i64, site.count("t").await);
    for document in documents.values() {
        let wanted = document["name"].as_str().map(|name| vector_of(model, name));
        assert_eq!(
            document["freshet"]["vector"],
            json!(wanted),
            "{}",
            document["id"]
        );
    }
    site.ok("verify c").await;
}

async fn vector_status(site: &Site) -> Value {
    site.json("status").await["collections"]["c"]["vectors"].take()
}

#[tokio::test]
async fn without_the_plugin_nothing_is_built_or_sent() {
    let (site, model) = site_with(FURNITURE, "").await;
    let findings = site.run("doctor", b"").await.stdout;
    assert!(
        findings.contains("FAIL  c: search by vector") && findings.contains("opensearch-knn"),
        "{findings}"
    );
    assert!(findings.contains("gives 256 dimensions"), "{findings}");
    model.take_texts();
    site.fails("refresh c", 1, "k-NN plugin").await;
    assert!(site.indices().await.is_empty() && model.take_texts().is_empty());
}
