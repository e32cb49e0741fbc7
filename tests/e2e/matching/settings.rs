//! A `search` table that is added, changed and removed.

use serde_json::Value;

use super::{each, names, table_of};
use crate::support::Site;
use crate::support::broker::Broker;
use crate::support::kettles::{assert_healthy, go_live, live_index};

async fn found(site: &Site, query: &str) -> Vec<Value> {
    each(&site.json(&format!("search c {query}")).await, "id")
}

#[tokio::test]
async fn each_change_takes_the_smallest_step_and_searches_go_on() {
    let site = Site::empty().await;
    site.sql(&table_of(&["Sofa | <b>lamp</b>", "Lamp | sofa"]))
        .await;
    let configure = |search: &str| {
        let collection = "[collections.c]\ntable = 'c'\ntext_fields = ['name', 'body']";
        site.configure_with_sections("", &format!("{collection}\n{search}"));
    };
    configure("");
    go_live(&site).await;
    let released = site.json("search c sofaa").await;
    assert_eq!(
        (&released["result_count"], released.get("matched")),
        (&0.into(), None)
    );
    site.fails("search c sofa --typos true", 2, "[collections.c.search]")
        .await;
    let advice = site.ok("doctor").await;
    assert!(
        advice.contains("[collections.c.search]\n      weights = { \"name\" = 3 }"),
        "{advice}"
    );

    configure("search.weights.name = 3");
    assert_eq!(found(&site, "sofa").await.len(), 2);
    // This process still knows the old index's fields when it is asked again.
    let broker = Broker::new(&site);
    assert!(names(&broker, "lammp").await.is_empty());
    site.ok("sync").await;
    assert_eq!(names(&broker, "lammp").await, ["Lamp", "Sofa"]);
    assert_eq!(found(&site, "sofaa").await, [1, 2]);
    let index = live_index(&site).await;
    let runs = site.count("freshet.runs").await;

    configure("search = { weights.body = 3, synonyms = [['couch', 'sofa']] }");
    assert_eq!(found(&site, "sofaa").await, [2, 1]);
    assert_eq!(found(&site, "couch").await, [2, 1]);
    site.ok("sync").await;
    assert_eq!(site.count("freshet.runs").await, runs);

    assert_eq!(found(&site, "b").await, [1]);
    configure("search = { html_fields = ['body'], languages.name = 'english' }");
    site.ok("sync").await;
    assert!(found(&site, "b").await.is_empty());
    assert_eq!(found(&site, "lamps --typos false").await, [2]);
    assert_eq!(live_index(&site).await, index);
    assert_healthy(&site).await;

    site.ok("rollback c").await;
    assert_eq!(found(&site, "sofa").await.len(), 2);
    configure("");
    assert_healthy(&site).await;
    assert!(found(&site, "sofaa").await.is_empty());
}
