//! The triggers of one table: their names, their arguments and their SQL. Pure.
//!
//! Four fire once for each statement. A fifth fires for each row, and only under logical
//! replication, whose worker fires no statement triggers.
//!
//! Where it can, freshet gives them functions that are written for the table (see `function`).
//! Otherwise they call a general one, which reads the table's columns from the catalog and plans
//! its query on every call. Only a new migration may change those three:
//!
//! - `freshet.queue_rows` queues each changed key, a thousand to a row. The lane is 0 (urgent) for
//!   an edit that may end a task, 1 (edits) for any other visible change, and 2 (bulk) where only
//!   quiet columns changed. `freshet.changed_rows_query` writes its query.
//! - `freshet.queue_related` queues the join values of the rows whose shown columns changed.
//!   `freshet.join_values_query` writes its query.
//! - `freshet.queue_decisions` records each identifier that enters or leaves a moderation table as
//!   a decision, and queues it in lane 0.
//!
//! After any error a function records a missed write, and the application's statement passes.

use std::sync::Arc;

use super::function::{OwnFunction, OwnFunctions};
use crate::postgres::{quote_name, quote_text};
use crate::store::decisions::Aspect;

/// A transaction that sets this to a collection's name fires none of its triggers.
pub(super) const SILENCING_SETTING: &str = "freshet.queues_itself";

/// In a trigger's name, it stands before the id of a watch.
pub(super) const RELATED_MARK: &str = "r";

/// What one trigger fires for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Event {
    Insert,
    Update,
    Delete,
    Truncate,
    /// Any of the first three, under `session_replication_role = replica`.
    ReplicatedRow,
}

impl Event {
    pub const OF_STATEMENTS: [Event; 4] =
        [Self::Insert, Self::Update, Self::Delete, Self::Truncate];

    /// As the names of its triggers end.
    pub fn name(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Update => "update",
            Self::Delete => "delete",
            Self::Truncate => "truncate",
            Self::ReplicatedRow => "replica",
        }
    }

    fn timing(self) -> &'static str {
        match self {
            Self::Insert => "AFTER INSERT",
            Self::Update => "AFTER UPDATE",
            Self::Delete => "AFTER DELETE",
            Self::Truncate => "BEFORE TRUNCATE",
            Self::ReplicatedRow => "AFTER INSERT OR UPDATE OR DELETE",
        }
    }

    fn level(self) -> &'static str {
        match self {
            Self::Insert => "REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT",
            Self::Update => {
                "REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT"
            }
            Self::Delete => "REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT",
            Self::Truncate => "FOR EACH STATEMENT",
            Self::ReplicatedRow => "FOR EACH ROW",
        }
    }
}

/// In which sessions a trigger fires.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Firing {
    Ordinary,
    Replica,
    Always,
    Never,
}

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

/// One table of a family, and what this role may do to it.
#[derive(Clone)]
pub(super) struct Relative {
    pub oid: u32,
    pub name: String,
    pub relation: Relation,
    pub is_partitioned: bool,
    /// A subscription writes it.
    pub is_subscribed: bool,
    pub may_add_triggers: bool,
    /// Only then can a trigger be made to fire under replication.
    pub is_owned: bool,
}

/// The table or view whose keys a trigger queues. It is resolved on each call.
#[derive(Clone, PartialEq)]
pub(super) enum KeysOf {
    WrittenTable,
    PartitionRoot,
    /// The highest table with the same trigger that the written one inherits from.
    InheritanceParent,
    Named(String),
}

/// What the triggers queue. The fields are their arguments after the collection's name.
#[derive(Clone)]
pub(super) enum Queues {
    Rows(Rows),
    Related(Related),
    Decisions {
        aspect: Aspect,
        identifier_column: String,
    },
}

/// The keys of the written rows.
#[derive(Clone)]
pub(super) struct Rows {
    pub keys_of: KeysOf,
    pub key_column: String,
    pub identifier_column: Option<String>,
    /// A change of only these purges no cache.
    pub quiet_columns: Vec<String>,
    /// As `a|b`. A change of none of these queues nothing. Without them, every change counts.
    pub shown_columns: Option<String>,
}

/// The join values of the written rows.
#[derive(Clone)]
pub(super) struct Related {
    pub watch: String,
    /// As `a|b`.
    pub join_columns: String,
    /// The columns that documents show, or empty for all.
    pub shown_columns: String,
}

#[derive(Clone)]
pub(super) struct TriggerSet {
    pub collection: String,
    pub table: Relative,
    pub role: Role,
    pub queues: Queues,
    /// Without them, the triggers call the general function.
    pub own_functions: Option<Arc<OwnFunctions>>,
}

/// What the name of each of a collection's triggers starts with.
pub(super) fn name_prefix(collection: &str) -> String {
    format!("freshet:{collection}:")
}

/// The condition under which a collection's triggers queue anything.
pub(super) fn is_not_silenced_sql(collection: &str) -> String {
    let collection = quote_text(collection);
    format!("current_setting('{SILENCING_SETTING}', true) IS DISTINCT FROM {collection}")
}

impl TriggerSet {
    /// A row trigger on a partitioned table would be copied to each new partition, and a table that
    /// already had it could not be attached. Those that hold the rows get their own.
    pub fn holds_rows(&self) -> bool {
        !self.table.is_partitioned && self.table.relation != Relation::Ancestor
    }

    /// Those that this role can install.
    pub fn events(&self) -> Vec<Event> {
        let mut events = Event::OF_STATEMENTS.to_vec();
        if self.holds_rows() && self.table.is_owned {
            events.push(Event::ReplicatedRow);
        }
        events
    }

    pub fn name(&self, event: Event) -> String {
        let suffix = if self.table.relation == Relation::Ancestor {
            "a"
        } else {
            ""
        };
        let prefix = name_prefix(&self.collection);
        format!("{prefix}{}{suffix}:{}", self.role.in_name(), event.name())
    }

    /// Whether one of its triggers, installed or not, would have this name.
    pub fn has_name(&self, name: &str) -> bool {
        let mut events = Event::OF_STATEMENTS
            .into_iter()
            .chain([Event::ReplicatedRow]);
        events.any(|event| self.name(event) == name)
    }

    pub fn firing(&self, event: Event) -> Firing {
        match event {
            Event::ReplicatedRow => Firing::Replica,
            Event::Truncate if self.table.is_owned => Firing::Always,
            _ => Firing::Ordinary,
        }
    }

    pub fn own_function(&self, event: Event) -> Option<&OwnFunction> {
        self.own_functions.as_ref()?.of(event)
    }

    /// In the order in which the general functions read `TG_ARGV`.
    pub fn arguments(&self) -> Vec<&str> {
        let mut arguments = vec![self.collection.as_str()];
        match &self.queues {
            Queues::Rows(rows) => {
                arguments.push(match &rows.keys_of {
                    KeysOf::WrittenTable => "self",
                    KeysOf::PartitionRoot => "root",
                    KeysOf::InheritanceParent => "parent",
                    KeysOf::Named(name) => name,
                });
                arguments.push(&rows.key_column);
                arguments.push(rows.identifier_column.as_deref().unwrap_or(""));
                let quiet = rows.quiet_columns.iter().map(String::as_str);
                arguments.extend(quiet.filter(|name| !name.is_empty()));
                if let Some(shown) = &rows.shown_columns {
                    arguments.extend(["", shown]);
                }
            }
            Queues::Related(Related {
                watch,
                join_columns,
                shown_columns,
            }) => {
                arguments.extend([watch, join_columns, shown_columns].map(String::as_str));
            }
            Queues::Decisions {
                aspect,
                identifier_column,
            } => {
                arguments.extend([aspect.name(), identifier_column]);
            }
        }
        arguments
    }

    /// Whether a trigger with these arguments queues every key that this set's would.
    pub fn is_served_by(&self, arguments: &[String]) -> bool {
        let wanted = self.arguments();
        let Queues::Rows(rows) = &self.queues else {
            return arguments == wanted;
        };
        let shown_columns = match arguments {
            [_, _, _, _, .., empty, shown] if empty.is_empty() => Some(shown),
            _ => None,
        };
        let has_the_same_key = arguments
            .get(..3)
            .is_some_and(|first| *first == wanted[..3]);
        has_the_same_key
            && (shown_columns.is_none() || shown_columns == rows.shown_columns.as_ref())
    }

    /// It replaces a trigger of the same name, so no write falls between the two.
    pub fn create_sql(&self, event: Event) -> String {
        let name = quote_name(&self.name(event));
        let table = &self.table.name;
        let own_function = self.own_function(event);
        let function = match (own_function, &self.queues) {
            (Some(own), _) => &own.name,
            (None, Queues::Rows(_)) => "queue_rows",
            (None, Queues::Related(_)) => "queue_related",
            (None, Queues::Decisions { .. }) => "queue_decisions",
        };
        // freshet's own writes queue their keys, but not the other documents that include those
        // rows. An own function checks this itself, which is cheaper.
        let condition = match (own_function, &self.queues) {
            (Some(_), _) | (None, Queues::Related(_)) => String::new(),
            _ => format!("WHEN ({})\n", is_not_silenced_sql(&self.collection)),
        };
        let arguments = Vec::from_iter(self.arguments().into_iter().map(quote_text)).join(", ");
        let create = format!(
            "CREATE OR REPLACE TRIGGER {name} {} ON {table}\n{}\n\
             {condition}EXECUTE FUNCTION freshet.{function}({arguments})",
            event.timing(),
            event.level()
        );
        let sessions = match self.firing(event) {
            Firing::Replica => "REPLICA",
            Firing::Always => "ALWAYS",
            Firing::Ordinary | Firing::Never => return create,
        };
        format!("{create};\nALTER TABLE ONLY {table} ENABLE {sessions} TRIGGER {name}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn create_sql(table: &str, role: Role, queues: Queues) -> String {
        let table = Relative {
            oid: 1,
            name: table.into(),
            relation: Relation::Itself,
            is_partitioned: false,
            is_subscribed: false,
            may_add_triggers: true,
            is_owned: true,
        };
        let set = TriggerSet {
            collection: "products".into(),
            table,
            role,
            queues,
            own_functions: None,
        };
        Vec::from_iter(set.events().into_iter().map(|event| set.create_sql(event))).join(";\n")
    }

    #[test]
    fn the_triggers_are_as_recorded() {
        let rows = Queues::Rows(Rows {
            keys_of: KeysOf::WrittenTable,
            key_column: "id".into(),
            identifier_column: Some("slug".into()),
            quiet_columns: vec!["score".into()],
            shown_columns: None,
        });
        insta::assert_snapshot!("rows", create_sql("public.products", Role::Indexed, rows));

        let aspect = Aspect::Deindexed;
        let decisions = Queues::Decisions {
            aspect,
            identifier_column: "slug".into(),
        };
        insta::assert_snapshot!(
            "decisions",
            create_sql("public.recalls", Role::Moderation(aspect), decisions)
        );
    }
}
