//! Search in a collection with a `search` table.

mod limits;
mod ranking;
mod settings;
mod spellings;
mod steps;

use freshet_shared::postgres::quote_text;
use search_api::routes::{Request, Response, respond};
use serde_json::Value;

use crate::support::Site;
use crate::support::broker::Broker;
use crate::support::kettles::go_live;

/// The table `c`, with the settings that `init` writes and `search` in place of its synonyms.
async fn live(sql: &str, init_options: &str, search: &str) -> Site {
    let site = Site::empty().await;
    site.set_terms("blorptastic");
    site.sql(sql).await;
    site.ok(format!("init --table c {init_options}").trim())
        .await;
    site.edit_settings("# synonyms = []", search);
    go_live(&site).await;
    site
}

/// Each row is its name, and any body after a bar. Their ids count from 1.
fn table_of(rows: &[&str]) -> String {
    let values = rows.iter().zip(1..).map(|(row, id)| {
        let (name, body) = row.split_once(" | ").unwrap_or((row, ""));
        format!("({id}, {}, {})", quote_text(name), quote_text(body))
    });
    format!(
        "CREATE TABLE c (id int PRIMARY KEY, name text, body text); INSERT INTO c VALUES {}",
        Vec::from_iter(values).join(", ")
    )
}

/// `query` is the text, and any further parameters after `&&`.
async fn ask(broker: &Broker, query: &str) -> Response {
    let (text, parameters) = query.split_once("&&").unwrap_or((query, ""));
    let text = String::from_iter(url::form_urlencoded::byte_serialize(text.as_bytes()));
    let request = Request {
        method: "GET",
        path: "/v1/c/",
        query: &format!("q={text}&{parameters}"),
        body: b"",
    };
    respond(&broker.call(), &request).await
}

fn each(page: &Value, field: &str) -> Vec<Value> {
    let results = page["results"].as_array();
    let results = results.unwrap_or_else(|| panic!("{page}"));
    results.iter().map(|row| row[field].clone()).collect()
}

async fn names(broker: &Broker, query: &str) -> Vec<Value> {
    each(&ask(broker, query).await.body, "name")
}
