//! `freshet relevance`, on a real index.

use serde_json::json;

use crate::support::Site;
use crate::support::kettles::{go_live, settings};

#[tokio::test]
async fn judged_queries_are_scored_on_the_index_as_it_is_now() {
    let site = Site::empty().await;
    site.sql(
        "CREATE TABLE t (id int PRIMARY KEY, name text);
         INSERT INTO t VALUES (1, 'pan'), (2, 'pan with a long handle'), (3, 'lid')",
    )
    .await;
    site.configure(&settings(""));
    go_live(&site).await;
    let judged = "query,id,grade\npan,2,1\nlid,3,2\nwok,4,1\nhasrecommendation:x,1,1\napron,1,0\n";
    site.write("judged.csv", judged);

    let report = site.json("relevance c --judgements judged.csv").await;
    let ndcg = (1.0 / 3_f64.log2() + 1.0) / 4.0;
    assert!(
        (report["ndcg_at_10"].as_f64().unwrap() - ndcg).abs() < 1e-9,
        "{report}"
    );
    assert_eq!(report["mean_reciprocal_rank"], 0.375);
    assert_eq!(report["queries_with_no_relevant_row"], 1);
    assert_eq!(report["queries"][2]["results"], json!(["1", "2"]));
    let printed = site
        .ok("relevance c --judgements judged.csv --worst 1")
        .await;
    assert!(printed.contains("1 refused"), "{printed}");
    assert!(printed.ends_with("0.000  wok  (no results)\n"), "{printed}");

    // A new row invalidates nothing, so the cache goes on finding no wok.
    site.ok("search c wok --page-size 10").await;
    site.sql("INSERT INTO t VALUES (4, 'wok')").await;
    site.ok("sync").await;
    site.write("qrels", "1 0 4 1\n2 0 3 1\n");
    site.write("topics", "1\twok\n2\tli\n");
    site.fails("relevance c --judgements qrels", 2, "with --queries")
        .await;
    let command = "relevance c --judgements qrels --queries topics";
    assert_eq!(site.json(command).await["ndcg_at_10"], 0.5);
    assert_eq!(
        site.json(&format!("{command} --prefix")).await["ndcg_at_10"],
        1.0
    );
    site.fails("relevance c --judgements nowhere.csv", 2, "nowhere.csv")
        .await;
}
