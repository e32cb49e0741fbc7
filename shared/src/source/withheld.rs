//! Keeps a new column that looks like a secret out of a collection that lists no columns. It reads
//! only schema `freshet`.
//!
//! A column is new unless the state of the collection's index has it. A withheld one never enters
//! that state, so it stays out of every later index too.

use anyhow::Result;

use super::SourceQuery;
use super::node::Node;
use crate::postgres::{self, Session};
use crate::settings::secrets::looks_like_a_secret;
use crate::settings::{Collection, Contents};
use crate::source_state::{RelationState, SourceState};
use crate::store::indices::Index;
use crate::store::source_states;

/// A column that no document shows, though the settings ask for all.
pub(super) struct Withheld {
    pub table: u32,
    pub table_name: String,
    pub column: String,
}

/// A sentence for each column that is left out.
pub fn withheld_columns(source: &SourceQuery) -> Vec<String> {
    let describe = |each: &Withheld| {
        format!(
            "the new column {:?} of {} looks like a secret, and is left out",
            each.column, each.table_name
        )
    };
    source.withheld.iter().map(describe).collect()
}

/// Marks them in the nodes, and returns them.
pub(super) async fn withhold(
    session: &Session,
    collection: &Collection,
    root: &mut Node,
) -> Result<Vec<Withheld>> {
    let mut withheld = Vec::new();
    if collection.shape.fixed_columns().is_some() || !may_show_a_secret(root, collection.contents())
    {
        return Ok(withheld);
    }
    if let Some(state) = published_state(session, &collection.name).await? {
        let own = state.relations.iter().find(|each| each.oid == state.table);
        mark(root, collection.contents(), own, &state, &mut withheld);
    }
    Ok(withheld)
}

fn unlisted_secrets(node: &Node, contents: Contents<'_>) -> Vec<String> {
    if contents.columns.is_some() {
        return Vec::new();
    }
    let mut names = super::fields::column_entries(node, contents);
    names.retain(|name| looks_like_a_secret(name));
    names
}

fn may_show_a_secret(node: &Node, contents: Contents<'_>) -> bool {
    let mut includes = node.includes.iter();
    !unlisted_secrets(node, contents).is_empty()
        || includes.any(|each| may_show_a_secret(&each.node, each.settings.contents()))
}

/// That of the live index or, before there is one, of the oldest.
async fn published_state(session: &Session, collection: &str) -> Result<Option<SourceState>> {
    let reading = async {
        for index in Index::targets(session, collection).await? {
            if let Some(stored) = source_states::find(session, index.id).await? {
                return Ok(Some(stored.state));
            }
        }
        Ok(None)
    };
    match reading.await {
        // `init` reads a source before there is a schema.
        Err(error) if postgres::is_out_of_date(&error) => Ok(None),
        other => other,
    }
}

/// `published` is `None` for a table that the index does not show yet, all of whose columns count
/// as asked for.
fn mark(
    node: &mut Node,
    contents: Contents<'_>,
    published: Option<&RelationState>,
    state: &SourceState,
    withheld: &mut Vec<Withheld>,
) {
    for column in unlisted_secrets(node, contents) {
        if published.is_some_and(|relation| !relation.columns.contains_key(&column)) {
            withheld.push(Withheld {
                table: node.table.oid,
                table_name: node.table.name.clone(),
                column: column.clone(),
            });
            node.withheld.push(column);
        }
    }
    for included in &mut node.includes {
        let table = &included.node.table;
        // A restore changes the OID, and a rename the name.
        let by_name = state.relations.iter().find(|each| each.name == table.name);
        let by_oid = state.relations.iter().find(|each| each.oid == table.oid);
        let contents = included.settings.contents();
        mark(
            &mut included.node,
            contents,
            by_name.or(by_oid),
            state,
            withheld,
        );
    }
}
