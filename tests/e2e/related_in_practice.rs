//! Related tables as real schemas have them.

use serde_json::json;

use crate::support::Site;
use crate::support::kettles::{KETTLES, assert_healthy, go_live, live, settings};

/// The triggers alone carry each write.
async fn assert_each_is_followed(site: &Site, writes: &[&str]) {
    for write in writes {
        site.sql(write).await;
        assert_ne!(site.json("sync").await["changes"], 0, "{write}");
        site.assert_in_step("c").await;
    }
    assert_healthy(site).await;
}

#[tokio::test]
async fn a_far_table_may_point_at_its_link_table() {
    let tables = "
        CREATE TABLE link (id int PRIMARY KEY, t_id int REFERENCES t);
        CREATE TABLE far (id int PRIMARY KEY, link_id int REFERENCES link, label text);
        INSERT INTO link VALUES (1, 7); INSERT INTO far VALUES (1, 1, 'a'), (2, 1, 'b')";
    let include = "include.far = { through = 'link', value = 'label' }";
    let site = live(&format!("{KETTLES}; {tables}"), include).await;
    assert_eq!(site.documents("c").await["7"]["far"], json!(["a", "b"]));
    assert_each_is_followed(
        &site,
        &["UPDATE far SET label = 'c'", "UPDATE link SET t_id = 8"],
    )
    .await;

    site.ok("init --table t --include far").await;
    assert!(site.settings_text().contains("through = \"public.link\""));
}

#[tokio::test]
async fn foreign_keys_on_partitions_lead_to_their_parent() {
    let site = Site::empty().await;
    site.sql(&format!(
        "{KETTLES}; CREATE TABLE payment (id int, t_id int) PARTITION BY RANGE (id);
         CREATE TABLE january PARTITION OF payment (FOREIGN KEY (t_id) REFERENCES t) FOR VALUES FROM (0) TO (10);
         CREATE TABLE february PARTITION OF payment (FOREIGN KEY (t_id) REFERENCES t) FOR VALUES FROM (10) TO (20);
         INSERT INTO payment VALUES (1, 7), (11, 7)"
    ))
    .await;
    let offered = site
        .fails("init --table t --include nothing", 2, "payment")
        .await;
    assert!(!offered.contains("january"), "{offered}");
    let of_one = site
        .json("--config one.toml init --table t --include january")
        .await;
    assert!(
        of_one["warnings"].to_string().contains("payment"),
        "{of_one}"
    );

    assert_eq!(
        site.json("init --table t --include payment").await["warnings"],
        json!([])
    );
    for command in ["migrate", "refresh t"] {
        site.ok(command).await;
    }
    let payments = site.documents("t").await["7"]["payment"].clone();
    assert_eq!(payments.as_array().unwrap().len(), 2);
}

#[tokio::test]
async fn an_expression_may_name_its_table_and_what_it_reads_unfollowed_is_reported() {
    let tables = "
        CREATE TABLE tickets (id int PRIMARY KEY, name text); INSERT INTO tickets VALUES (1, 'jam');
        CREATE TABLE comments (id int PRIMARY KEY, ticket_id int); INSERT INTO comments VALUES (1, 1)";
    let count = "fields.n = '(SELECT count(*) FROM comments c WHERE c.ticket_id = tickets.id)'";
    let site = Site::empty().await;
    site.sql(tables).await;
    site.configure(&format!("collections.c = {{ table = 'tickets', {count} }}"));
    go_live(&site).await;
    assert_eq!(site.documents("c").await["1"]["n"], 1);
    site.fails("doctor", 1, "fields.n reads public.comments")
        .await;
    assert!(
        site.ok("status")
            .await
            .contains("fields.n reads public.comments")
    );

    let followed = "base_tables = [{ table = 'comments', key = 'ticket_id' }]";
    site.edit_settings(count, &format!("{count}, {followed}"));
    site.ok("sync").await;
    let writes = [
        "INSERT INTO comments VALUES (2, 1)",
        "UPDATE tickets SET name = 'ink'",
    ];
    assert_each_is_followed(&site, &writes).await;
}

#[tokio::test]
async fn a_table_two_joins_under_an_included_view_is_followed() {
    let site = Site::empty().await;
    site.sql(&format!(
        "{KETTLES}; CREATE TABLE inventory (id int PRIMARY KEY, t_id int REFERENCES t);
         CREATE TABLE rental (id int PRIMARY KEY, inventory_id int REFERENCES inventory);
         CREATE VIEW rented AS SELECT t_id, count(*) AS times FROM inventory
             JOIN rental ON inventory_id = inventory.id GROUP BY t_id;
         INSERT INTO inventory VALUES (1, 7); INSERT INTO rental VALUES (1, 1)"
    ))
    .await;
    let with = |rental: &str| {
        settings(&format!(
            "include.rented = {{ on.id = 't_id', many = false, base_tables = \
             [{{ table = 'inventory', key = 't_id' }}, {rental}] }}"
        ))
    };
    site.configure(&with("{ table = 'rental', key = 't_id' }"));
    site.ok("migrate").await;
    site.fails("triggers install c", 2, "{ table = \"rental\" }")
        .await;
    site.configure(&with("{ table = 'rental' }"));
    go_live(&site).await;
    let writes = [
        "INSERT INTO rental VALUES (2, 1)",
        "UPDATE inventory SET t_id = 8",
        "DELETE FROM rental",
    ];
    assert_each_is_followed(&site, &writes).await;
}
