//! Follows one step of `--include` along the foreign keys. It reads only the catalog.

use anyhow::{Context, Result};
use freshet_shared::internal::source::parent_of;
use freshet_shared::postgres::Session;
use freshet_shared::source::{ForeignKey, Table, TableKind};
use freshet_shared::usage;

/// Columns that are joined, paired by position.
pub struct JoinColumns {
    pub parent: Vec<String>,
    pub child: Vec<String>,
}

/// One way from a table to another.
pub struct Relation {
    pub table: Table,
    /// To `table` or, with a link table, to that.
    pub on: JoinColumns,
    pub through: Option<LinkTable>,
    /// What names this relation alone, where the table's name stands for several.
    other_name: String,
    /// It is taken only by its name, and only where no usual relation has that name.
    is_unusual: bool,
}

pub struct LinkTable {
    pub table: Table,
    pub on: JoinColumns,
}

/// `step` is a table's name, or what an error here has offered in its place.
pub async fn follow(session: &Session, parent: &Table, step: &str) -> Result<Relation> {
    let all = relations(session, parent).await?;
    let usual = Vec::from_iter(all.iter().filter(|relation| !relation.is_unusual));
    let names = usual.iter().map(|relation| name_among(relation, &usual));
    let every_name = Vec::from_iter(names).join(", ");
    let is_named = |relation: &Relation| bare_name(&relation.table).eq_ignore_ascii_case(step);
    let (mut named, others): (Vec<_>, Vec<_>) = all
        .into_iter()
        .partition(|relation| relation.other_name == step);
    if named.is_empty() {
        named.extend(others.into_iter().filter(is_named));
    }
    if named.iter().any(|relation| !relation.is_unusual) {
        named.retain(|relation| !relation.is_unusual);
    }
    // A foreign key between the two is meant rather than a third table that has one to each.
    if named.iter().any(|relation| relation.through.is_none()) {
        named.retain(|relation| relation.through.is_none());
    }
    let table = &parent.name;
    match named.len() {
        1 => Ok(named.remove(0)),
        0 if every_name.is_empty() => Err(usage!(
            "{table} has no foreign keys for --include to follow; \
             write include.{step} with `on` in the settings"
        )),
        0 => Err(usage!(
            "no foreign key leads from {table} to {step:?}; use one of: {every_name}"
        )),
        _ => {
            let names = Vec::from_iter(named.iter().map(|relation| relation.other_name.as_str()))
                .join(", ");
            Err(usage!(
                "several foreign keys lead from {table} to {step:?}; \
                 in its place, write one of: {names}"
            ))
        }
    }
}

fn bare_name(table: &Table) -> &str {
    table
        .name
        .rsplit('.')
        .next()
        .unwrap_or_default()
        .trim_matches('"')
}

fn name_among(relation: &Relation, all: &[&Relation]) -> String {
    let name = bare_name(&relation.table);
    let is_shared = all
        .iter()
        .filter(|other| bare_name(&other.table) == name)
        .count()
        > 1;
    if is_shared {
        relation.other_name.clone()
    } else {
        name.to_owned()
    }
}

async fn relations(session: &Session, parent: &Table) -> Result<Vec<Relation>> {
    let mut found = Vec::new();
    for key in parent.foreign_keys(session).await? {
        if key.from_table == parent.oid {
            let table = table_of(session, key.to_table).await?;
            found.push(Relation {
                is_unusual: is_partition(session, &table).await?,
                table,
                on: forward(&key),
                through: None,
                other_name: role_of(&key),
            });
        }
        if key.to_table != parent.oid {
            continue;
        }
        let child = table_of(session, key.from_table).await?;
        let is_partition = is_partition(session, &child).await?;
        if child.oid != parent.oid && !is_partition {
            found.extend(relations_through(session, &child, &key).await?);
        }
        let other_name = format!("{}_by_{}", bare_name(&child), role_of(&key));
        found.push(Relation {
            table: child,
            on: backward(&key),
            through: None,
            other_name,
            is_unusual: is_partition,
        });
    }
    Ok(found)
}

/// Those that go on from `link`, which `key` joins to the parent.
async fn relations_through(
    session: &Session,
    link: &Table,
    key: &ForeignKey,
) -> Result<Vec<Relation>> {
    let mut found = Vec::new();
    for onward in link.foreign_keys(session).await? {
        if onward == *key {
            continue;
        }
        let leaves_link = onward.from_table == link.oid;
        let (table, on, role) = if leaves_link {
            let table = table_of(session, onward.to_table).await?;
            (table, forward(&onward), role_of(&onward))
        } else {
            let table = table_of(session, onward.from_table).await?;
            let role = format!("{}_by_{}", bare_name(&table), role_of(&onward));
            (table, backward(&onward), role)
        };
        found.push(Relation {
            is_unusual: !leaves_link || is_partition(session, &table).await?,
            table,
            on: backward(key),
            through: Some(LinkTable {
                table: link.clone(),
                on,
            }),
            other_name: format!("{role}_via_{}", bare_name(link)),
        });
    }
    Ok(found)
}

async fn is_partition(session: &Session, table: &Table) -> Result<bool> {
    let parent = parent_of(session, table).await?;
    Ok(parent.is_some_and(|parent| parent.kind == TableKind::Partitioned))
}

fn backward(key: &ForeignKey) -> JoinColumns {
    JoinColumns {
        parent: key.to_columns.clone(),
        child: key.from_columns.clone(),
    }
}

fn forward(key: &ForeignKey) -> JoinColumns {
    JoinColumns {
        parent: key.from_columns.clone(),
        child: key.to_columns.clone(),
    }
}

/// Such as `billing_address` for the column `billing_address_id`.
fn role_of(key: &ForeignKey) -> String {
    let columns = key.from_columns.join("_");
    columns.strip_suffix("_id").unwrap_or(&columns).to_owned()
}

async fn table_of(session: &Session, oid: u32) -> Result<Table> {
    Table::by_oid(session, oid)
        .await?
        .context("a related table was dropped just now")
}
