//! Boosts order rows that match about equally.

use serde_json::json;

use crate::support::Site;

const GOODS: &str = "
    CREATE TABLE t (id int PRIMARY KEY, name text, body text, in_stock bool, added timestamptz, sales bigint);
    INSERT INTO t VALUES
        (1, 'Copper kettle', 'Boils', false, now() - interval '9 years', -5),
        (2, 'Copper kettle', 'Boils', true, now() - interval '8 years', 2000001),
        (3, 'Copper kettle', 'Boils', NULL, now() - interval '1 day', 40),
        (4, 'Copper kettle', 'Boils', false, NULL, NULL),
        (5, 'Tea towel', 'A cloth that is good for drying a kettle and many other things', true, now() + interval '1 year', 9e18)";

fn settings(boosts: &str) -> String {
    format!(
        "table = 't'\ntext_fields = ['name', 'body']\nsearch = {{ weights.name = 3, boosts = [{boosts}] }}"
    )
}

#[tokio::test]
async fn each_kind_orders_equal_matches_with_no_rebuild_and_lifts_no_poor_match() {
    let site = Site::with_collection(GOODS, &settings("")).await;
    let index = site.behind("c").await;
    let every_kind = "{ where = 'in_stock', by = 1000 }, { recent = 'added', by = 1000 }, { field = 'sales', by = 1000 }";
    for (boosts, for_kettle, for_no_text) in [
        ("", [1, 2, 3, 4, 5], [1, 2, 3, 4, 5]),
        (
            "{ where = 'in_stock', by = 2 }",
            [2, 1, 3, 4, 5],
            [2, 5, 1, 3, 4],
        ),
        (
            "{ recent = 'added', half_life = '30d' }",
            [3, 2, 1, 4, 5],
            [5, 3, 2, 1, 4],
        ),
        ("{ field = 'sales' }", [2, 3, 1, 4, 5], [5, 2, 3, 1, 4]),
        (
            "{ where = 'in_stock' }, { recent = 'added', by = 3 }",
            [3, 2, 1, 4, 5],
            [5, 3, 2, 1, 4],
        ),
        (every_kind, [2, 3, 1, 4, 5], [5, 2, 3, 1, 4]),
    ] {
        site.set_collection(&settings(boosts));
        let api = site.api();
        assert_eq!(
            api.ids(json!({"q": "kettle"})).await,
            for_kettle,
            "{boosts}"
        );
        assert_eq!(api.ids(json!({})).await, for_no_text, "{boosts}");
    }
    site.ok("sync").await;
    assert_eq!(site.behind("c").await, index);
    assert_eq!(site.count("freshet.runs").await, 1);
}

#[tokio::test]
async fn one_that_the_index_cannot_answer_fails_doctor_and_no_search() {
    let site = Site::with_collection(GOODS, &settings("")).await;
    site.set_collection(&settings("{ field = 'added' }, { where = 'in_stock' }"));
    assert_eq!(site.api().ids(json!({})).await, [2, 5, 1, 3, 4]);
    site.fails("doctor", 1, "`field` one with numbers").await;
    site.set_collection(&settings("{ where = 'instock' }"));
    site.fails("refresh c", 2, "search.boosts names \"instock\"")
        .await;
}
