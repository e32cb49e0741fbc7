//! The application comes first, and freshet is right or loud. Most tests start from one small
//! table.

mod adopted;
mod caches;
mod decisions;
mod engines;
mod eviction;
mod hosted;
mod limits;
mod ownership;
mod postgres;
mod promotion;
mod rows;
mod schedules;
mod triggers;
mod waiting;
mod writes;

use serde_json::{Value, json};

use crate::support::Site;
use crate::support::kettles::{
    KETTLES, PARTITIONED, assert_healthy, go_live, kettles, live, live_index, name_of, settings,
    use_own_role,
};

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
