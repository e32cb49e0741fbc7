//! One small table `t`, and the collection `c` on it.

use serde_json::Value;

use super::Site;
use super::site::with_option;

pub const KETTLES: &str = "CREATE TABLE t (id int PRIMARY KEY, name text, n int);
    INSERT INTO t SELECT g, 'kettle ' || g, g FROM generate_series(1, 200) g";

pub const PARTITIONED: &str = "
    CREATE TABLE t (id int PRIMARY KEY, name text, n int) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (101);
    CREATE TABLE high PARTITION OF t FOR VALUES FROM (101) TO (300);
    INSERT INTO t SELECT g, 'kettle ' || g, g FROM generate_series(1, 200) g";

/// The collection `c` on the table `t`, with `more` of its keys.
pub fn settings(more: &str) -> String {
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
pub async fn live(sql: &str, more_settings: &str) -> Site {
    let site = Site::empty().await;
    site.sql(sql).await;
    site.configure(&settings(more_settings));
    go_live(&site).await;
    site
}

pub async fn kettles() -> Site {
    live(KETTLES, "").await
}

pub async fn go_live(site: &Site) {
    for command in ["migrate", "capture start c", "refresh c"] {
        site.ok(command).await;
    }
}

/// Makes freshet connect as a role of its own, which owns its schema and has `grants`.
pub async fn use_own_role(site: &mut Site, grants: &str) {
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

pub async fn live_index(site: &Site) -> String {
    site.behind("c").await.remove(0)
}

pub async fn name_of(site: &Site, id: i32) -> Value {
    site.documents("c")
        .await
        .get(&id.to_string())
        .map_or(Value::Null, |document| document["name"].clone())
}

/// The index is right, and nothing is left to report.
pub async fn assert_healthy(site: &Site) {
    for command in ["sync", "verify c", "doctor"] {
        site.ok(command).await;
    }
    site.assert_in_step("c").await;
}
