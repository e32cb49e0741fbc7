//! Which tables a collection needs triggers on. It reads only the catalog.

use anyhow::Result;

use super::catalog::{self, Relative};
use super::triggers::{Function, KeysOf, Relation, Role, TriggerSet};
use crate::key::composite;
use crate::postgres::Session;
use crate::settings::Collection;
use crate::source::{ShownColumns, SourceSchema, Table, TableKind, Watch};
use crate::store::decisions::Aspect;
use crate::usage;

/// Every set that following `indexed` takes. It refuses what triggers cannot follow, so that
/// nothing is half installed.
pub(super) async fn trigger_sets(
    session: &Session,
    collection: &Collection,
    indexed: &Table,
) -> Result<Vec<TriggerSet>> {
    // A plain collection needs no more than its key, so its triggers go in whatever its columns
    // are.
    let has_lookup_tables = collection
        .base_tables
        .iter()
        .any(|base| !base.on.is_empty());
    let is_plain =
        collection.include.is_empty() && collection.fields.is_empty() && !has_lookup_tables;
    let schema = if is_plain {
        None
    } else {
        Some(SourceSchema::read(session, collection, indexed.clone()).await?)
    };

    let shown = schema
        .as_ref()
        .map_or(&ShownColumns::All, |schema| &schema.shown);
    let mut sets = for_indexed_table(session, collection, indexed, shown).await?;
    for watch in schema.iter().flat_map(SourceSchema::watches) {
        sets.extend(for_related_table(session, collection, watch).await?);
    }
    sets.extend(for_base_tables(session, collection, indexed).await?);
    for aspect in [Aspect::Sensitive, Aspect::Deindexed] {
        sets.extend(for_moderation_table(session, collection, aspect).await?);
    }
    refuse_foreign_tables(session, &sets).await?;
    Ok(sets)
}

async fn for_indexed_table(
    session: &Session,
    collection: &Collection,
    indexed: &Table,
    shown: &ShownColumns,
) -> Result<Vec<TriggerSet>> {
    let name = &indexed.name;
    match indexed.kind {
        TableKind::Plain | TableKind::Partitioned => {}
        TableKind::View if !collection.base_tables.is_empty() => return Ok(Vec::new()),
        TableKind::View => {
            return Err(usage!(
                "{name} is a view; name the tables under it in base_tables, each with its column \
                 for the key"
            ));
        }
        TableKind::Materialized => {
            return Err(usage!(
                "{name} is a materialized view, which takes no triggers; \
                 run `freshet reprocess` after refreshing it"
            ));
        }
    }
    indexed.key(&collection.key)?;
    if catalog::is_partition(session, indexed.oid).await? {
        return Err(usage!(
            "{name} is a partition, and would miss writes to its parent; \
             index the parent with a `filter`"
        ));
    }

    let mut sets = Vec::new();
    for relative in catalog::family(session, indexed.oid).await? {
        let keys_of = match relative.relation {
            _ if indexed.kind == TableKind::Partitioned => KeysOf::PartitionRoot,
            Relation::Itself => KeysOf::WrittenTable,
            Relation::Descendant => KeysOf::InheritanceParent,
            Relation::Ancestor => KeysOf::Named(name.clone()),
        };
        let function = Function::Rows {
            keys_of,
            key_column: collection.key.clone(),
            identifier_column: Some(collection.identifier.clone()),
            shown_columns: as_argument(collection, shown),
            quiet_columns: quiet_columns(collection),
        };
        sets.push(trigger_set(collection, relative, Role::Indexed, function));
    }
    Ok(sets)
}

async fn for_related_table(
    session: &Session,
    collection: &Collection,
    watch: &Watch,
) -> Result<Vec<TriggerSet>> {
    if watch.table.kind == TableKind::Materialized {
        return Err(usage!(
            "{} is included, and a materialized view takes no triggers; \
             do without them, and run `freshet reprocess` after refreshing it",
            watch.table.name
        ));
    }
    if watch.table.kind == TableKind::View {
        return Err(usage!(
            "{} is included, and a view takes no triggers; name the tables under it in that entry's base_tables, \
             each with its column for the join as `key`",
            watch.table.name
        ));
    }
    let function = Function::Related {
        watch: watch.id.clone(),
        join_columns: composite::join(&watch.join_columns),
        shown_columns: as_argument(collection, &watch.shown).unwrap_or_default(),
    };
    let family = catalog::family(session, watch.table.oid).await?;
    let set = |relative| {
        trigger_set(
            collection,
            relative,
            Role::Related(watch.id.clone()),
            function.clone(),
        )
    };
    Ok(family.into_iter().map(set).collect())
}

fn as_argument(collection: &Collection, shown: &ShownColumns) -> Option<String> {
    match shown {
        // A policy may go by any column.
        _ if collection.row_security => None,
        ShownColumns::All => None,
        ShownColumns::Only(names) => Some(composite::join(&Vec::from_iter(names))),
    }
}

async fn for_base_tables(
    session: &Session,
    collection: &Collection,
    view: &Table,
) -> Result<Vec<TriggerSet>> {
    let mut sets = Vec::new();
    for (position, base) in collection
        .base_tables
        .iter()
        .enumerate()
        .filter(|(_, base)| base.on.is_empty())
    {
        let table = Table::require(session, &base.table).await?;
        table.key(&base.key)?;
        if let Some(identifier) = &base.identifier {
            table.key(identifier)?;
        }
        let function = Function::Rows {
            keys_of: KeysOf::Named(view.name.clone()),
            key_column: base.key.clone(),
            identifier_column: base.identifier.clone(),
            shown_columns: None,
            quiet_columns: quiet_columns(collection),
        };
        for relative in catalog::family(session, table.oid).await? {
            sets.push(trigger_set(
                collection,
                relative,
                Role::UnderTheView(position),
                function.clone(),
            ));
        }
    }
    Ok(sets)
}

async fn for_moderation_table(
    session: &Session,
    collection: &Collection,
    aspect: Aspect,
) -> Result<Vec<TriggerSet>> {
    let Some(name) = aspect.host_table(collection) else {
        return Ok(Vec::new());
    };
    let table = Table::require(session, name).await?;
    table.key(&collection.identifier)?;
    let function = Function::Decisions {
        aspect,
        identifier_column: collection.identifier.clone(),
    };
    let mut sets = Vec::new();
    for relative in catalog::family(session, table.oid).await? {
        // A write to an ancestor may be meant for another of its children, and is no decision.
        if relative.relation != Relation::Ancestor {
            sets.push(trigger_set(
                collection,
                relative,
                Role::Moderation(aspect),
                function.clone(),
            ));
        }
    }
    Ok(sets)
}

fn trigger_set(
    collection: &Collection,
    relative: Relative,
    role: Role,
    function: Function,
) -> TriggerSet {
    let Relative {
        oid,
        name,
        relation,
    } = relative;
    TriggerSet {
        collection: collection.name.clone(),
        oid,
        table: name,
        relation,
        role,
        function,
    }
}

/// Those of the settings, and those that a popularity run writes.
fn quiet_columns(collection: &Collection) -> Vec<String> {
    let mut columns = collection.quiet_columns.clone();
    if let Some(popularity) = &collection.popularity {
        columns.extend(popularity.touch_column.clone());
        columns.push(popularity.score_column.clone());
    }
    columns
}

/// With such triggers on its parent, every write to a foreign row through that parent would fail.
async fn refuse_foreign_tables(session: &Session, sets: &[TriggerSet]) -> Result<()> {
    let watched: Vec<u32> = sets.iter().map(|set| set.oid).collect();
    match catalog::foreign_table_under(session, &watched).await? {
        Some(name) => Err(usage!(
            "{name} is a foreign table, and triggers can follow neither it nor a table above it; \
             detach it, or do without triggers and run `freshet reprocess`"
        )),
        None => Ok(()),
    }
}
