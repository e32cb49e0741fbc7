//! A table, with the types of what is computed from it and the tables that it includes. It reads
//! only the catalog.

use std::collections::HashMap;

use anyhow::Result;

use super::aggregate::Aggregate;
use super::fields::ColumnEntry;
use super::join::{self, Join};
use super::value_type::ValueType;
use super::{ForeignKey, Table, UniqueKey, own_name};
use crate::fault::Fault;
use crate::postgres::{self, Session};
use crate::settings::{Contents, Include, table_name};
use crate::usage;

/// One table in the tree of those that a document is made from.
pub(super) struct Node {
    pub table: Table,
    /// What the user's SQL may call its row, besides `t`.
    pub own_name: String,
    /// Columns that no document shows, though the settings ask for all.
    pub withheld: Vec<String>,
    /// The type that each cast in `columns` leads to. One that Postgres does not know is left out.
    pub cast_types: HashMap<String, ValueType>,
    /// By the name of the computed field.
    pub computed_types: HashMap<String, ValueType>,
    pub includes: Vec<Included>,
}

/// One entry of `include`, with its defaults filled in.
pub(super) struct Included {
    pub name: String,
    pub settings: Include,
    pub node: Node,
    pub link: Option<Link>,
    /// From the link table or, with none, from the parent.
    pub join: Join,
    /// No parent can have several.
    pub is_to_one: bool,
    pub is_list: bool,
    /// Columns that no two rows share and that are never NULL, if it has such.
    pub key_columns: Vec<String>,
    pub aggregate: Option<Aggregate>,
}

/// The table named by `through`.
pub(super) struct Link {
    pub table: Table,
    /// From the parent.
    pub join: Join,
    /// `through_filter`, as a query that calls the row `t` must have it.
    pub filter: Option<String>,
    is_to_one: bool,
}

impl Node {
    /// With nothing cast, computed or included.
    pub fn bare(table: Table) -> Self {
        Self {
            own_name: table_name::last_part(&table.name),
            withheld: Vec::new(),
            table,
            cast_types: HashMap::new(),
            computed_types: HashMap::new(),
            includes: Vec::new(),
        }
    }

    /// The user's SQL over one of its rows, as a query that calls the row `t` must have it.
    pub fn bind(&self, sql: &str) -> String {
        own_name::bind(sql, &self.own_name, |name| self.table.has(name))
    }

    /// `written_name` is the table's name in the settings, where another table may stand in for it.
    pub async fn read(
        session: &Session,
        table: Table,
        written_name: &str,
        contents: Contents<'_>,
    ) -> Result<Self> {
        let mut node = Self::bare(table);
        node.own_name = table_name::last_part(written_name);
        for entry in contents.columns.unwrap_or_default() {
            if let Some(cast) = ColumnEntry::parse(entry, &node.table).cast
                && let Some(value_type) = ValueType::named(session, cast).await?
            {
                node.cast_types.insert(cast.to_owned(), value_type);
            }
        }
        for (name, sql) in contents.fields {
            let value_type = computed_type(session, &node.table, name, &node.bind(sql)).await?;
            node.computed_types.insert(name.clone(), value_type);
        }
        if contents.include.is_empty() {
            return Ok(node);
        }
        let foreign_keys = node.table.foreign_keys(session).await?;
        let mut mistakes = Vec::new();
        for (name, settings) in contents.include {
            let parent = Parent {
                table: &node.table,
                foreign_keys: &foreign_keys,
            };
            let included = Box::pin(Included::read(session, parent, name, settings)).await;
            match included.map_err(|error| in_include(name, error)) {
                Ok(included) => node.includes.push(included),
                Err(error) => match Fault::of(&error) {
                    Some(Fault::Usage(cause)) => mistakes.push(cause.clone()),
                    _ if mistakes.is_empty() => return Err(error),
                    // In a transaction, the first mistake fails every later statement.
                    _ => break,
                },
            }
        }
        if mistakes.is_empty() {
            return Ok(node);
        }
        Err(usage!("{}", mistakes.join("\n")))
    }
}

/// Says which entry a mistake in the settings belongs to.
pub(super) fn in_include(name: &str, error: anyhow::Error) -> anyhow::Error {
    let Some(Fault::Usage(causes)) = Fault::of(&error) else {
        return error;
    };
    let with_entry = |cause: &str| {
        let separator = if cause.starts_with("include.") {
            "."
        } else {
            ": "
        };
        format!("include.{name}{separator}{cause}")
    };
    usage!(
        "{}",
        Vec::from_iter(causes.lines().map(with_entry)).join("\n")
    )
}

#[derive(Clone, Copy)]
struct Parent<'a> {
    table: &'a Table,
    foreign_keys: &'a [ForeignKey],
}

/// Where an entry leads.
struct Destination {
    table: Table,
    join: Join,
    link: Option<Link>,
}

impl Included {
    async fn read(
        session: &Session,
        parent: Parent<'_>,
        name: &str,
        settings: &Include,
    ) -> Result<Self> {
        let destination = match &settings.through {
            Some(link) => through_link(session, parent, name, settings, link).await,
            None => directly(session, parent, name, settings).await,
        };
        let Destination { table, join, link } = match destination {
            Ok(destination) => destination,
            Err(error) => return Err(with_mistakes_inside(session, name, settings, error).await),
        };
        let unique_keys = table.unique_keys(session).await?;
        let is_to_one =
            join.is_to_one(&unique_keys) && link.as_ref().is_none_or(|link| link.is_to_one);
        let key_columns = key_columns(&table, unique_keys);
        let table_name = table.name.clone();
        let node = Node::read(session, table, &table_name, settings.contents()).await?;
        check_filter_and_order(session, &node, settings).await?;
        let aggregate = match &settings.aggregate {
            Some(sql) => Some(Aggregate::read(session, &node, sql).await?),
            None => None,
        };
        Ok(Self {
            name: name.to_owned(),
            settings: settings.clone(),
            key_columns,
            node,
            link,
            join,
            is_to_one,
            is_list: aggregate.is_none() && settings.many.unwrap_or(!is_to_one),
            aggregate,
        })
    }

    /// The columns of the parent that it is found by.
    pub fn parent_columns(&self) -> &[String] {
        &self
            .link
            .as_ref()
            .map_or(&self.join, |link| &link.join)
            .parent_columns
    }
}

impl Parent<'_> {
    /// Where foreign keys lead both ways, `many` chooses between them.
    fn join_to(self, child: &Table, settings: &Include, many: Option<bool>) -> Result<Join> {
        if !settings.on.is_empty() {
            return Join::from_setting(&settings.on, self.table, child);
        }
        let mut choices = join::choices(self.foreign_keys, self.table.oid, child.oid);
        if choices.iter().any(|choice| Some(choice.is_to_many) == many) {
            choices.retain(|choice| Some(choice.is_to_many) == many);
        }
        join::the_only(choices, "on", self.table, child)
    }
}

/// Adds to a failed join the mistakes of the entries under it, so that one run names them all.
async fn with_mistakes_inside(
    session: &Session,
    name: &str,
    settings: &Include,
    error: anyhow::Error,
) -> anyhow::Error {
    let name = settings.table.as_deref().unwrap_or(name);
    let (Some(Fault::Usage(own)), Ok(Some(table))) =
        (Fault::of(&error), Table::find(session, name).await)
    else {
        return error;
    };
    let inside = Node::read(session, table, name, settings.contents()).await;
    match inside.as_ref().err().and_then(Fault::of) {
        Some(Fault::Usage(more)) => usage!("{own}\n{more}"),
        _ => error,
    }
}

async fn directly(
    session: &Session,
    parent: Parent<'_>,
    name: &str,
    settings: &Include,
) -> Result<Destination> {
    let table = Table::require(session, settings.table.as_deref().unwrap_or(name)).await?;
    let many = settings.many.or(settings.aggregate.as_ref().map(|_| true));
    Ok(Destination {
        join: parent.join_to(&table, settings, many)?,
        table,
        link: None,
    })
}

async fn through_link(
    session: &Session,
    parent: Parent<'_>,
    name: &str,
    settings: &Include,
    link_name: &str,
) -> Result<Destination> {
    let link_table = Table::require(session, link_name).await?;
    let to_link = parent.join_to(&link_table, settings, Some(true))?;

    let mut onward = link_table.foreign_keys(session).await?;
    let mut inward = onward.clone();
    inward.retain(|key| key.from_table != link_table.oid);
    let leads_back = |key: &ForeignKey| {
        key.from_columns
            .iter()
            .all(|column| to_link.child_columns.contains(column))
    };
    onward.retain(|key| key.from_table == link_table.oid && !leads_back(key));
    let table = match (&settings.table, onward.as_slice()) {
        (Some(named), _) => Table::require(session, named).await?,
        (None, [only]) if settings.through_on.is_empty() => Table::by_oid(session, only.to_table)
            .await?
            .ok_or_else(|| usage!("its table was dropped just now"))?,
        (None, _) => Table::find(session, name).await?.ok_or_else(|| {
            usage!(
                "{} does not lead to exactly one other table; name the one to show in `table`",
                link_table.name
            )
        })?,
    };
    let join = if settings.through_on.is_empty() {
        let mut choices = join::choices(&onward, link_table.oid, table.oid);
        if choices.is_empty() {
            // The far table may refer to the link table.
            choices = join::choices(&inward, link_table.oid, table.oid);
        }
        join::the_only(choices, "through_on", &link_table, &table)?
    } else {
        Join::from_setting(&settings.through_on, &link_table, &table)?
    };
    let is_to_one = to_link.is_to_one(&link_table.unique_keys(session).await?);
    let filter = match &settings.through_filter {
        Some(sql) => {
            let node = Node::bare(link_table.clone());
            Some(checked_filter(session, &node, "through_filter", sql).await?)
        }
        None => None,
    };
    Ok(Destination {
        table,
        join,
        link: Some(Link {
            filter,
            table: link_table,
            join: to_link,
            is_to_one,
        }),
    })
}

fn key_columns(table: &Table, unique_keys: Vec<UniqueKey>) -> Vec<String> {
    let mut keys = unique_keys.into_iter().map(|key| key.columns);
    keys.find(|columns| table.are_required(columns))
        .unwrap_or_default()
}

/// No rows, with the table's columns. It needs no privilege, and meets no policy.
pub(super) fn no_rows_of(table: &Table) -> String {
    format!("unnest(NULL::{}[]) t", table.name)
}

async fn computed_type(
    session: &Session,
    table: &Table,
    name: &str,
    sql: &str,
) -> Result<ValueType> {
    // In `WHERE`, Postgres refuses an aggregate and a function that gives several rows.
    let rows = no_rows_of(table);
    let query =
        format!("SELECT pg_typeof((SELECT ({sql}\n) FROM {rows} WHERE ({sql}\n) IS NULL))::text");
    let setting = format!("fields.{name}");
    let type_name: String = as_wrong_setting(session.value(&query, &[]).await, &setting, table)?;
    declared_type(session, table, &setting, sql, &type_name).await
}

/// That of a setting's SQL, of which `pg_typeof` gave `type_name`.
pub(super) async fn declared_type(
    session: &Session,
    table: &Table,
    setting: &str,
    sql: &str,
    type_name: &str,
) -> Result<ValueType> {
    let found = ValueType::named(session, type_name).await?;
    let mut value_type =
        found.ok_or_else(|| usage!("{setting} is {type_name}; cast it to another type"))?;
    // Postgres forgets a length, such as a vector's, so it is read from the SQL.
    if let Some((_, cast)) = sql
        .rsplit_once("::")
        .filter(|(_, cast)| cast.trim().starts_with(type_name))
    {
        value_type.declared = cast.trim().to_owned();
    } else if let Ok(column) = table.column(sql.trim().trim_matches('"')) {
        value_type.declared.clone_from(&column.declared_type);
    }
    Ok(value_type)
}

/// Inside the document's query, a name that the table lacks would be taken from its parent.
async fn check_filter_and_order(session: &Session, node: &Node, settings: &Include) -> Result<()> {
    let table = &node.table;
    let rows = no_rows_of(table);
    if let Some(filter) = &settings.filter {
        checked_filter(session, node, "filter", filter).await?;
    }
    if !settings.order_by.is_empty() {
        let order = super::related_sql::order_terms(table, settings).join(", ");
        let checked = session
            .run(&format!("SELECT FROM {rows} ORDER BY {order}"), &[])
            .await;
        as_wrong_setting(checked, "order_by", table)?;
    }
    Ok(())
}

/// The condition, as a query that calls the row `t` must have it.
async fn checked_filter(
    session: &Session,
    node: &Node,
    setting: &str,
    sql: &str,
) -> Result<String> {
    let filter = node.bind(sql);
    let query = format!("SELECT FROM {} WHERE ({filter}\n)", no_rows_of(&node.table));
    as_wrong_setting(session.run(&query, &[]).await, setting, &node.table)?;
    Ok(filter)
}

pub(super) fn as_wrong_setting<T>(result: Result<T>, setting: &str, table: &Table) -> Result<T> {
    match result {
        Err(error) if postgres::is_wrong_statement(&error) => Err(usage!(
            "{setting} does not work on a row of {} ({error}); correct its SQL, in which the row is called t",
            table.name
        )),
        other => other,
    }
}
