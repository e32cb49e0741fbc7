//! Which of two rows comes first. The wanted one always has the later key, so that no tie helps it.

use super::{ask, each, live, names, table_of};
use crate::support::broker::Broker;

#[tokio::test]
async fn weights_nearness_whole_texts_and_typed_forms_decide_the_order() {
    let pairs = [
        (
            "ladle",
            "Spoon | a ladle, a ladle and a ladle",
            "Ladle set | for soups and for stews of all kinds",
        ),
        (
            "copper pan",
            "Copper lid with hook, handle, rim, knob, seal and pan",
            "Lid with hook, handle, rim, knob, seal and copper pan",
        ),
        ("green tea", "Green tea and more green tea", "Green tea"),
        ("running", "Run", "Running shoes for long distances"),
        ("résumé", "Resume", "Résumé"),
        ("sofa", "Couch", "Sofa with a cover"),
        ("oak bench", "Garden | oak bench", "Oak bench seat"),
        ("whis&&prefix=true", "Bowl | with a whisk", "Steel whisk"),
        ("stai&&prefix=true", "Mop for stains", "Stainless sink"),
    ];
    let rows = Vec::from_iter(
        pairs
            .iter()
            .flat_map(|(_, second, first)| [*second, *first]),
    );
    let site = live(&table_of(&rows), "", "synonyms = [['sofa', 'couch']]").await;
    let broker = Broker::new(&site);
    for ((query, ..), pair) in pairs.into_iter().zip(1..) {
        let ids = each(&ask(&broker, query).await.body, "id");
        assert_eq!(ids, [2 * pair, 2 * pair - 1], "{query}");
    }
    assert_eq!(names(&broker, "stews ladle").await, ["Ladle set"]);
}

#[tokio::test]
async fn words_in_one_included_row_come_first() {
    let site = live(
        "CREATE TABLE c (id int PRIMARY KEY, name text);
         CREATE TABLE actor (id int PRIMARY KEY, c_id int REFERENCES c, first_name text, last_name text);
         INSERT INTO c VALUES (1, 'Apart'), (2, 'Together');
         INSERT INTO actor VALUES (1, 1, 'TANSY', 'BROOM'), (2, 1, 'ED', 'QUILL'), (3, 2, 'AL', 'FERN'),
             (4, 2, 'TANSY', 'QUILL'), (5, 2, 'JO', 'REED'), (6, 2, 'VI', 'MOSS')",
        "--include actor",
        "",
    )
    .await;
    let broker = Broker::new(&site);
    for query in [
        "tansy quill",
        "quill tansy",
        "tansy qui&&prefix=true",
        "tansy qiull",
    ] {
        assert_eq!(
            names(&broker, query).await,
            ["Together", "Apart"],
            "{query}"
        );
    }
}

#[tokio::test]
async fn popularity_orders_equal_matches() {
    let site = live(
        "CREATE TABLE c (id int PRIMARY KEY, name text, standardized_popularity float8);
         INSERT INTO c VALUES (1, 'tin pan', 0.1), (2, 'tin pot', 0.9), (3, 'lid', 0.99)",
        "",
        "[collections.c.popularity]\nmetrics.all.metric = 'id'",
    )
    .await;
    let broker = Broker::new(&site);
    for query in ["tin", "tin cheap", "ti&&prefix=true"] {
        assert_eq!(
            names(&broker, query).await,
            ["tin pot", "tin pan"],
            "{query}"
        );
    }
}
