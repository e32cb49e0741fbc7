//! The four triggers of one table: their names, their arguments and their SQL. Pure.
//!
//! They fire once for each statement, and call one of three functions that the migrations define
//! (`V9__safety.sql` and `V10__related_tables.sql` have today's). Only a new migration may change
//! those.
//!
//! `freshet.queue_rows` works in three layers:
//!
//! 1. `freshet.changed_rows_query` reads the table's columns from the catalog, on every call, so
//!    that no migration can break it. From them it writes a query over the statement's `old_rows`
//!    and `new_rows`, which gives each changed key, its identifier, and whether any column other
//!    than a quiet one changed.
//! 2. It wraps that query in another, which packs the keys a thousand to a row and picks the lane:
//!    0 (urgent) for an edit that may end a task, 1 (edits) for any other visible change, and 2
//!    (bulk) where only quiet columns changed.
//! 3. `queue_rows` runs the result inside an exception block, and inserts what it gives. After any
//!    error it records a missed write instead, and the application's statement passes.
//!
//! `freshet.queue_decisions` records each identifier that enters or leaves a moderation table as a
//! decision, and queues it in lane 0.
//!
//! `freshet.queue_related` queues the join values of the rows whose shown columns changed, by the
//! query that `freshet.join_values_query` writes.

use crate::postgres::{quote_name, quote_text};
use crate::store::decisions::Aspect;

/// A transaction that sets this to a collection's name fires none of its triggers.
pub(super) const SILENCING_SETTING: &str = "freshet.queues_itself";

/// In a trigger's name, it stands before the id of a watch.
pub(super) const RELATED_MARK: &str = "r";

struct Event {
    name: &'static str,
    timing: &'static str,
    transition_tables: &'static str,
}

const EVENTS: [Event; 4] = [
    Event {
        name: "insert",
        timing: "AFTER INSERT",
        transition_tables: "REFERENCING NEW TABLE AS new_rows",
    },
    Event {
        name: "update",
        timing: "AFTER UPDATE",
        transition_tables: "REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows",
    },
    Event {
        name: "delete",
        timing: "AFTER DELETE",
        transition_tables: "REFERENCING OLD TABLE AS old_rows",
    },
    Event {
        name: "truncate",
        timing: "BEFORE TRUNCATE",
        transition_tables: "",
    },
];

/// Why a table is watched.
#[derive(Clone, PartialEq)]
pub(super) enum Role {
    Indexed,
    Moderation(Aspect),
    /// By its place in `base_tables`.
    UnderTheView(usize),
    /// By the id of its watch.
    Related(String),
}

impl Role {
    /// Released triggers have these numbers in their names. Others would be installed beside them.
    fn in_name(&self) -> String {
        match self {
            Self::Indexed => "0".into(),
            Self::Moderation(Aspect::Sensitive) => "1".into(),
            Self::Moderation(Aspect::Deindexed) => "2".into(),
            Self::UnderTheView(position) => (position + 3).to_string(),
            Self::Related(watch) => format!("{RELATED_MARK}{watch}"),
        }
    }
}
/// What a table is to the one that the settings name. A statement fires only the triggers of the
/// table that it names, so the whole family needs them.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Relation {
    Itself,
    /// A partition, or a table that inherits.
    Descendant,
    Ancestor,
}

/// The table or view whose keys a trigger queues. `freshet.trigger_source` resolves it on each
/// call.
#[derive(Clone)]
pub(super) enum KeysOf {
    WrittenTable,
    PartitionRoot,
    /// The highest table with the same trigger that the written one inherits from.
    InheritanceParent,
    Named(String),
}

/// The function that the triggers call, with its arguments after the collection's name.
#[derive(Clone)]
pub(super) enum Function {
    Rows {
        keys_of: KeysOf,
        key_column: String,
        identifier_column: Option<String>,
        /// A change of only these purges no cache.
        quiet_columns: Vec<String>,
        /// As `a|b`. A change of none of these queues nothing. Without them, every change counts.
        shown_columns: Option<String>,
    },
    Related {
        watch: String,
        /// As `a|b`.
        join_columns: String,
        /// The same, or empty for all.
        shown_columns: String,
    },
    Decisions {
        aspect: Aspect,
        identifier_column: String,
    },
}

pub(super) struct TriggerSet {
    pub collection: String,
    pub oid: u32,
    pub table: String,
    pub relation: Relation,
    pub role: Role,
    pub function: Function,
}

/// What the name of each of a collection's triggers starts with.
pub(super) fn name_prefix(collection: &str) -> String {
    format!("freshet:{collection}:")
}

impl TriggerSet {
    pub fn names(&self) -> Vec<String> {
        EVENTS.iter().map(|event| self.name(event)).collect()
    }

    /// The first arguments. Triggers that differ only in the later ones still queue every key.
    pub fn essential_arguments(&self) -> Vec<&str> {
        let count = if let Function::Related { .. } = self.function {
            4
        } else {
            3
        };
        self.arguments().into_iter().take(count).collect()
    }

    /// The last argument of `queue_rows` on an indexed table, where it has that.
    pub fn shown_columns(&self) -> Option<&str> {
        match &self.function {
            Function::Rows { shown_columns, .. } => shown_columns.as_deref(),
            _ => None,
        }
    }

    pub fn create_sql(&self) -> String {
        let statements: Vec<String> = EVENTS.iter().map(|event| self.create_one(event)).collect();
        statements.join(";\n")
    }

    fn name(&self, event: &Event) -> String {
        let suffix = if self.relation == Relation::Ancestor {
            "a"
        } else {
            ""
        };
        format!(
            "{}{}{suffix}:{}",
            name_prefix(&self.collection),
            self.role.in_name(),
            event.name
        )
    }

    /// In the order in which the functions read `TG_ARGV`.
    fn arguments(&self) -> Vec<&str> {
        let mut arguments = vec![self.collection.as_str()];
        match &self.function {
            Function::Rows {
                keys_of,
                key_column,
                identifier_column,
                quiet_columns,
                shown_columns,
            } => {
                arguments.push(match keys_of {
                    KeysOf::WrittenTable => "self",
                    KeysOf::PartitionRoot => "root",
                    KeysOf::InheritanceParent => "parent",
                    KeysOf::Named(name) => name,
                });
                arguments.push(key_column);
                arguments.push(identifier_column.as_deref().unwrap_or(""));
                arguments.extend(
                    quiet_columns
                        .iter()
                        .map(String::as_str)
                        .filter(|name| !name.is_empty()),
                );
                if let Some(shown) = shown_columns {
                    arguments.extend(["", shown]);
                }
            }
            Function::Related {
                watch,
                join_columns,
                shown_columns,
            } => {
                arguments.extend([watch, join_columns, shown_columns].map(String::as_str));
            }
            Function::Decisions {
                aspect,
                identifier_column,
            } => {
                arguments.push(aspect.name());
                arguments.push(identifier_column);
            }
        }
        arguments
    }

    fn create_one(&self, event: &Event) -> String {
        let Event {
            timing,
            transition_tables,
            ..
        } = event;
        let name = quote_name(&self.name(event));
        let table = &self.table;
        // freshet's own writes queue their keys, but not the other documents that include those
        // rows.
        let condition = match self.role {
            Role::Related(_) => String::new(),
            _ => format!(
                "WHEN (current_setting('{SILENCING_SETTING}', true) IS DISTINCT FROM {})\n",
                quote_text(&self.collection)
            ),
        };
        let function = match self.function {
            Function::Rows { .. } => "queue_rows",
            Function::Related { .. } => "queue_related",
            Function::Decisions { .. } => "queue_decisions",
        };
        let arguments = Vec::from_iter(self.arguments().into_iter().map(quote_text)).join(", ");
        format!(
            "CREATE OR REPLACE TRIGGER {name} {timing} ON {table}\n\
             {transition_tables} FOR EACH STATEMENT\n\
             {condition}EXECUTE FUNCTION freshet.{function}({arguments})"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn create_sql(table: &str, role: Role, function: Function) -> String {
        let collection = "products".into();
        TriggerSet {
            collection,
            oid: 1,
            table: table.into(),
            relation: Relation::Itself,
            role,
            function,
        }
        .create_sql()
    }

    #[test]
    fn the_triggers_are_as_recorded() {
        let rows = Function::Rows {
            keys_of: KeysOf::WrittenTable,
            key_column: "id".into(),
            identifier_column: Some("slug".into()),
            quiet_columns: vec!["score".into()],
            shown_columns: None,
        };
        insta::assert_snapshot!("rows", create_sql("public.products", Role::Indexed, rows));

        let aspect = Aspect::Deindexed;
        let decisions = Function::Decisions {
            aspect,
            identifier_column: "slug".into(),
        };
        insta::assert_snapshot!(
            "decisions",
            create_sql("public.recalls", Role::Moderation(aspect), decisions)
        );
    }
}
