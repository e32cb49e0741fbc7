//! `through_filter` and `aggregate`.

use serde_json::json;

use crate::support::Site;
use crate::support::kettles::assert_healthy;

const TICKETS: &str = "
    CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE tags (id int PRIMARY KEY, name text);
    CREATE TABLE taggings (tag_id int REFERENCES tags, kind text, owner_id int, seen int);
    CREATE TABLE comments (id int PRIMARY KEY, t_id int REFERENCES t, score int, author text, body text);
    CREATE INDEX ON comments (t_id);
    INSERT INTO t VALUES (1), (2); INSERT INTO tags VALUES (1, 'urgent'), (2, 'vip');
    INSERT INTO taggings VALUES (1, 'Ticket', 1), (2, 'Article', 1);
    INSERT INTO comments VALUES (3, 1, 5, 'cy'), (1, 1, 1, 'ann'), (2, 1, 3, 'bo')";

const SETTINGS: &str = r#"table = 't'
include.tags = { through = 'taggings', on.id = 'owner_id', through_filter = "taggings.kind = 'Ticket'", value = 'name' }
include.tag_count = { table = 'tags', through = 'taggings', on.id = 'owner_id', through_filter = "kind = 'Ticket'", aggregate = 'count(*)' }
include.comment_count = { table = 'comments', aggregate = 'count(*)' }
include.authors = { table = 'comments', aggregate = 'array_agg(comments.author)', filter = 'id < 10' }
include.lately = { table = 'comments', aggregate = 'avg(t.score)::float8', order_by = '-id', limit = 2 }"#;

#[tokio::test]
async fn each_is_followed_through_the_columns_that_it_reads_and_no_others() {
    let site = Site::with_collection(TICKETS, SETTINGS).await;
    let shown = async || {
        let parameters = json!({"fields": "tags,tag_count,comment_count,authors,lately"});
        site.api().page(parameters).await["results"].take()
    };
    let first = json!({"tags": ["urgent"], "tag_count": 1, "comment_count": 3, "authors": ["ann", "bo", "cy"], "lately": 4});
    assert_eq!(
        shown().await,
        json!([first, {"tags": [], "tag_count": 0, "comment_count": 0}])
    );

    site.sql("UPDATE comments SET body = 'x'; UPDATE taggings SET seen = 1")
        .await;
    assert_eq!(site.count("freshet.related_changes").await, 0);
    for change in [
        "UPDATE taggings SET kind = 'Ticket' WHERE tag_id = 2",
        "UPDATE taggings SET kind = 'Article' WHERE tag_id = 1",
        "UPDATE comments SET score = 9 WHERE id = 3",
        "UPDATE comments SET t_id = 2 WHERE id = 1",
    ] {
        let before = shown().await;
        site.sql(change).await;
        site.ok("sync").await;
        site.assert_in_step("c").await;
        assert_ne!(shown().await, before, "{change}");
    }

    site.sql("INSERT INTO comments (id, t_id) SELECT g, 2 FROM generate_series(11, 100009) g")
        .await;
    assert_healthy(&site).await;
    let document = &site.documents("c").await["2"];
    assert!(
        document["comment_count"] == 100_000 && document.to_string().len() < 500,
        "{document}"
    );
}

#[tokio::test]
async fn a_mistake_in_either_is_named() {
    let site = Site::empty().await;
    site.sql(TICKETS).await;
    site.ok("migrate").await;
    for (keys, cause) in [
        (
            "table = 'comments', aggregate = 'score'",
            "does not make one value",
        ),
        (
            "table = 'comments', aggregate = 'sum(scroe)'",
            "aggregate does not work",
        ),
        (
            "table = 'comments', aggregate = 'count(*)', columns = ['id']",
            "take out `columns`",
        ),
        (
            "table = 'comments', through_filter = 'true'",
            "needs `through`",
        ),
        (
            "through = 'taggings', on.id = 'owner_id', through_filter = 'id = 1'",
            "through_filter does not work",
        ),
    ] {
        site.set_collection(&format!("table = 't'\ninclude.x = {{ {keys} }}"));
        site.fails("preview c", 2, cause).await;
    }
}
