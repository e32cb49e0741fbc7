//! Which tables a collection must follow, and what the writes to each queue. It only reads Postgres.

use std::sync::Arc;

use anyhow::Result;

use super::catalog;
use super::function::OwnFunctions;
use super::triggers::{KeysOf, Queues, Related, Relation, Role, Rows, TriggerSet};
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
    let owner = catalog::owner_for_own_functions(session).await?;
    sets_with_functions_of(owner, session, collection, indexed).await
}

/// The same tables and columns, for the log.
pub(super) async fn sets_without_functions(
    session: &Session,
    collection: &Collection,
    indexed: &Table,
) -> Result<Vec<TriggerSet>> {
    sets_with_functions_of(None, session, collection, indexed).await
}

async fn sets_with_functions_of(
    owner: Option<String>,
    session: &Session,
    collection: &Collection,
    indexed: &Table,
) -> Result<Vec<TriggerSet>> {
    // A plain collection needs no more than its key, so its triggers go in whatever its columns
    // are.
    let schema = if !collection.has_joins() && collection.fields.is_empty() {
        None
    } else {
        Some(SourceSchema::read(session, collection, indexed.clone()).await?)
    };

    let shown = schema
        .as_ref()
        .map_or(&ShownColumns::All, |schema| &schema.shown);
    let planner = Planner {
        session,
        collection,
        owner,
    };
    let mut sets = planner.for_indexed_table(indexed, shown).await?;
    for watch in schema.iter().flat_map(SourceSchema::watches) {
        sets.extend(planner.for_related_table(watch).await?);
    }
    if indexed.kind != TableKind::Materialized {
        sets.extend(planner.for_base_tables(indexed).await?);
    }
    for aspect in [Aspect::Sensitive, Aspect::Deindexed] {
        sets.extend(planner.for_moderation_table(aspect).await?);
    }
    refuse_foreign_tables(session, &sets).await?;
    Ok(sets)
}

struct Planner<'a> {
    session: &'a Session,
    collection: &'a Collection,
    /// Of the tables' own functions. `None` where this role cannot create any.
    owner: Option<String>,
}

impl Planner<'_> {
    async fn for_indexed_table(
        &self,
        indexed: &Table,
        shown: &ShownColumns,
    ) -> Result<Vec<TriggerSet>> {
        let Self {
            session,
            collection,
            ..
        } = *self;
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
            // It changes only when it is refreshed, and that shows in the catalog.
            TableKind::Materialized => return Ok(Vec::new()),
        }
        indexed.key(&collection.key)?;
        if catalog::is_partition(session, indexed.oid).await? {
            return Err(usage!(
                "{name} is a partition, and would miss writes to its parent; \
                 index the parent with a `filter`"
            ));
        }

        let queues = |relation| {
            Queues::Rows(Rows {
                keys_of: match relation {
                    _ if indexed.kind == TableKind::Partitioned => KeysOf::PartitionRoot,
                    Relation::Itself => KeysOf::WrittenTable,
                    Relation::Descendant => KeysOf::InheritanceParent,
                    Relation::Ancestor => KeysOf::Named(name.clone()),
                },
                key_column: collection.key.clone(),
                identifier_column: Some(collection.identifier.clone()),
                shown_columns: as_argument(collection, shown),
                quiet_columns: quiet_columns(collection),
            })
        };
        self.for_family(indexed, Role::Indexed, queues).await
    }

    async fn for_related_table(&self, watch: &Watch) -> Result<Vec<TriggerSet>> {
        match watch.table.kind {
            TableKind::Plain | TableKind::Partitioned => {}
            // It changes only when it is refreshed, and that shows in the catalog.
            TableKind::Materialized => return Ok(Vec::new()),
            TableKind::View => {
                return Err(usage!(
                    "{} is included, and a view takes no triggers; name the tables under it in that \
                     entry's base_tables, each with its column for the join as `key`",
                    watch.table.name
                ));
            }
        }
        let queues = Queues::Related(Related {
            watch: watch.id.clone(),
            join_columns: composite::join(&watch.join_columns),
            shown_columns: as_argument(self.collection, &watch.shown).unwrap_or_default(),
        });
        self.for_family(&watch.table, Role::Related(watch.id.clone()), |_| {
            queues.clone()
        })
        .await
    }

    async fn for_base_tables(&self, view: &Table) -> Result<Vec<TriggerSet>> {
        let mut sets = Vec::new();
        let base_tables = self.collection.base_tables.iter().enumerate();
        for (position, base) in base_tables.filter(|(_, base)| base.on.is_empty()) {
            let table = Table::require(self.session, &base.table).await?;
            table.key(&base.key)?;
            if let Some(identifier) = &base.identifier {
                table.key(identifier)?;
            }
            let queues = Queues::Rows(Rows {
                keys_of: KeysOf::Named(view.name.clone()),
                key_column: base.key.clone(),
                identifier_column: base.identifier.clone(),
                shown_columns: None,
                quiet_columns: quiet_columns(self.collection),
            });
            sets.extend(
                self.for_family(&table, Role::UnderTheView(position), |_| queues.clone())
                    .await?,
            );
        }
        Ok(sets)
    }

    async fn for_moderation_table(&self, aspect: Aspect) -> Result<Vec<TriggerSet>> {
        let Some(name) = aspect.host_table(self.collection) else {
            return Ok(Vec::new());
        };
        let table = Table::require(self.session, name).await?;
        table.key(&self.collection.identifier)?;
        let queues = Queues::Decisions {
            aspect,
            identifier_column: self.collection.identifier.clone(),
        };
        let mut sets = self
            .for_family(&table, Role::Moderation(aspect), |_| queues.clone())
            .await?;
        // A write to an ancestor may be meant for another of its children, and is no decision.
        sets.retain(|set| set.table.relation != Relation::Ancestor);
        Ok(sets)
    }

    /// One set for the table, and one for each of its descendants and ancestors.
    async fn for_family(
        &self,
        table: &Table,
        role: Role,
        queues: impl Fn(Relation) -> Queues,
    ) -> Result<Vec<TriggerSet>> {
        let family = catalog::family(self.session, table.oid).await?;
        let mut sets = Vec::new();
        for relation in [Relation::Itself, Relation::Descendant, Relation::Ancestor] {
            let relatives = Vec::from_iter(family.iter().filter(|each| each.relation == relation));
            let queues = queues(relation);
            let own_functions = match &self.owner {
                // An ancestor may lack some of the columns.
                Some(owner) if !relatives.is_empty() && relation != Relation::Ancestor => {
                    let name = &self.collection.name;
                    OwnFunctions::write(self.session, name, table, &queues, owner)
                        .await?
                        .map(Arc::new)
                }
                _ => None,
            };
            sets.extend(relatives.into_iter().map(|relative| TriggerSet {
                collection: self.collection.name.clone(),
                table: relative.clone(),
                role: role.clone(),
                queues: queues.clone(),
                own_functions: own_functions.clone(),
            }));
        }
        Ok(sets)
    }
}

fn as_argument(collection: &Collection, shown: &ShownColumns) -> Option<String> {
    match shown {
        // A policy may go by any column.
        _ if collection.row_security => None,
        ShownColumns::All => None,
        ShownColumns::Only(names) => Some(composite::join(&Vec::from_iter(names))),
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
    let watched: Vec<u32> = sets.iter().map(|set| set.table.oid).collect();
    match catalog::foreign_table_under(session, &watched).await? {
        Some(name) => Err(usage!(
            "{name} is a foreign table, and triggers can follow neither it nor a table above it; \
             detach it, or do without triggers and run `freshet reprocess`"
        )),
        None => Ok(()),
    }
}
