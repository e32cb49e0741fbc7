//! Vectors that Postgres has already.

use serde_json::json;

use super::{FURNITURE, site_with};
use crate::support::Site;
use crate::support::api::ids_of;
use crate::support::model::vector_of;

const SETTINGS: &str =
    "table = 't'\ntext_fields = ['name']\ncolumns = ['id', 'name']\nembedding.column = 'v'";

async fn set_vector(site: &Site, id: i32, text: &str) {
    let vector = vector_of("m", text);
    site.sql(&format!("UPDATE t SET v = ARRAY{vector:?} WHERE id = {id}"))
        .await;
}

/// `column` is SQL that adds the column `v`. `keys` are further settings that it needs.
async fn it_is_searched_and_never_sent(column: &str, keys: &str) -> Site {
    let (site, model) = site_with(FURNITURE, "").await;
    site.sql(column).await;
    for (id, text) in [
        (1, "red sofa"),
        (2, "copper kettle"),
        (4, "grey sofa"),
        (5, ""),
    ] {
        set_vector(&site, id, text).await;
    }
    site.set_collection(&format!("{SETTINGS}\n{keys}"));
    site.ok("triggers install c").await;
    assert_eq!(site.counts("refresh c").await["values_left_out"], 1);
    assert_eq!(ids_of(&site.api().get("1/related/").await.body), [4, 2]);
    assert_eq!(
        site.api().page(json!({"q": "boiler"})).await["mode"],
        "words"
    );

    site.set_collection(&format!("{SETTINGS}\n{keys}\nembedding.model = 'm'"));
    set_vector(&site, 3, "desk lamp").await;
    site.ok("sync").await;
    site.ok("verify c").await;
    let api = site.api();
    let page = api.page(json!({"q": "lantern"})).await;
    assert_eq!(
        (ids_of(&page), page["results"][0].get("v")),
        (vec![3], None)
    );
    let asked = api.page(json!({"q": "lantern", "fields": "v"})).await;
    let vector: Vec<f32> = serde_json::from_value(asked["results"][0]["v"].clone()).unwrap();
    assert_eq!(vector, vector_of("m", "desk lamp"));
    assert_eq!(model.take_texts(), ["m:lantern"]);
    site
}

#[tokio::test]
async fn an_array_is_a_vector_unless_it_is_unsound() {
    let site =
        it_is_searched_and_never_sent("ALTER TABLE t ADD v real[]", "embedding.dimensions = 256")
            .await;
    site.sql("UPDATE t SET v = '{1,2}' WHERE id = 1; UPDATE t SET v[9] = 'NaN' WHERE id = 2; UPDATE t SET v[9] = NULL WHERE id = 3").await;
    site.ok("sync").await;
    let documents = site.documents("c").await;
    let with_a_vector = documents
        .iter()
        .filter(|(_, document)| document["v"].is_array());
    assert_eq!(
        (
            documents.len(),
            Vec::from_iter(with_a_vector.map(|(key, _)| key.as_str()))
        ),
        (5, vec!["4"])
    );
    // The index that cannot take the new length keeps its documents.
    site.set_collection(&format!(
        "{SETTINGS}\nembedding.dimensions = 2\non_schema_change = 'stop'"
    ));
    site.sql("UPDATE t SET v = '{3,4}'").await;
    site.fails("sync", 1, "its length").await;
    assert_eq!(site.documents("c").await.len(), 5);

    site.set_collection(SETTINGS);
    site.fails("refresh c", 2, "set embedding.dimensions").await;
    site.set_collection(&SETTINGS.replace("'v'", "'id'"));
    site.fails("refresh c", 2, "name a vector, or an array of numbers")
        .await;
}

mod extensions {
    #[tokio::test]
    async fn a_column_of_pgvector_gives_its_own_length() {
        super::it_is_searched_and_never_sent(
            "CREATE EXTENSION vector; ALTER TABLE t ADD v vector(256)",
            "",
        )
        .await;
    }
}
