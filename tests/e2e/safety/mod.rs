//! The application comes first, and freshet is right or loud. Most tests start from one small
//! table.

mod adopted;
mod caches;
mod decisions;
mod engines;
mod limits;
mod ownership;
mod postgres;
mod promotion;
mod rows;
mod triggers;
mod waiting;
mod writes;

use serde_json::{Value, json};

use crate::support::Site;
use crate::support::site::with_option;

const KETTLES: &str = "CREATE TABLE t (id int PRIMARY KEY, name text, n int);
                       INSERT INTO t SELECT g, 'kettle ' || g, g FROM generate_series(1, 200) g";

/// The collection `c` on the table `t`, with `more` of its keys.
fn settings(more: &str) -> String {
    let more = if more.is_empty() {
        String::new()
    } else {
        format!(", {more}")
    };
    format!(
        "collections.c = {{ table = 't', text_fields = ['name'], routes.work = \
         ['/c/{{identifier}}']{more} }}"
    )
}

/// With triggers and a live index, after `sql`.
async fn live(sql: &str, more_settings: &str) -> Site {
    let site = Site::empty().await;
    site.sql(sql).await;
    site.configure(&settings(more_settings));
    go_live(&site).await;
    site
}

async fn kettles() -> Site {
    live(KETTLES, "").await
}

async fn go_live(site: &Site) {
    for command in ["migrate", "triggers install c", "refresh c"] {
        site.ok(command).await;
    }
}

/// Makes freshet connect as a role of its own, which owns its schema and has `grants`.
async fn use_own_role(site: &mut Site, grants: &str) {
    let role = site.name.clone();
    site.sql(&format!(
        "CREATE ROLE {role} LOGIN; GRANT CREATE ON DATABASE {role} TO {role}; {}",
        grants.replace("ROLE", &role)
    ))
    .await;
    site.set(
        "DATABASE_URL",
        &with_option(
            &site.variables["DATABASE_URL"],
            &format!("options=-crole%3D{role}"),
        ),
    );
}

async fn live_index(site: &Site) -> String {
    site.behind("c").await.remove(0)
}

async fn set_on_index(site: &Site, index: &str, name: &str, value: Value) {
    site.engine("PUT", &format!("{index}/_settings"), json!({name: value}))
        .await;
}

async fn change_alias(site: &Site, action: &str, index: &str, alias: &str) {
    site.engine(
        "POST",
        "_aliases",
        json!({"actions": [{action: {"index": index, "alias": alias}}]}),
    )
    .await;
}

async fn name_of(site: &Site, id: i32) -> Value {
    site.documents("c")
        .await
        .get(&id.to_string())
        .map_or(Value::Null, |document| document["name"].clone())
}

/// Each refusal that `status` lists, as its key and its field.
async fn refusals(site: &Site) -> Value {
    let listed = site.json("status").await["collections"]["c"]["refusals"].take();
    listed
        .as_array()
        .unwrap()
        .iter()
        .map(|refusal| json!([refusal["key"], refusal["field"]]))
        .collect()
}

/// The index is right, and nothing is left to report.
async fn assert_healthy(site: &Site) {
    for command in ["sync", "verify c", "doctor"] {
        site.ok(command).await;
    }
    site.assert_in_step("c").await;
}
