//! Collections with an `access` table.

mod browsers;
mod guide;
mod instant_search;
mod tenants;
mod tokens;

use crate::support::Site;

pub const SECRET: &str = "a-secret-of-thirty-two-bytes-for-tests";

/// Row 3 is sensitive.
const TICKETS: &str = "
    CREATE TABLE t (id int PRIMARY KEY, tenant_id int, name text, notes text, cost int, tags text[]);
    INSERT INTO t VALUES (1, 7, 'Copper kettle', 'unreliable supplier', 31337, '{tin}'), (2, 7, 'Tin kettle', NULL, 5, '{tin}'),
        (3, 7, 'Water kettle', NULL, 6, '{tin}'), (4, 8, 'Steel kettle', NULL, 7, '{tin}')";
const SETTINGS: &str =
    "table = 't'\ntext_fields = ['name', 'notes']\nfilter_fields = ['cost']\nsearch = {}";

/// `access` holds the keys of that table.
async fn tickets(access: &str) -> Site {
    let mut site = Site::with_collection(
        TICKETS,
        &format!("{SETTINGS}\n[collections.c.access]\n{access}"),
    )
    .await;
    site.set("FRESHET_SEARCH_SECRET", SECRET);
    site
}

async fn token(site: &Site, flags: &str) -> String {
    site.ok(format!("token c {flags}").trim())
        .await
        .trim()
        .into()
}
