//! Which field each column of an arbitrary table becomes. It reads only the catalog.

use std::collections::HashMap;

use anyhow::Result;

use super::schema::{SelectedColumn, Selection};
use super::{Column, Table};
use crate::document::cell::CellType;
use crate::document::columns::{Field, FieldType};
use crate::postgres::{self, Session};
use crate::settings::Collection;
use crate::usage;
const RESERVED: [&str; 4] = ["sensitivity", "fingerprints", "weighted_tags", "freshet"];

/// `None` for a type that no field can carry.
pub fn field_type(postgres_type: &str) -> Option<FieldType> {
    Some(match postgres_type {
        "int2" | "int4" | "int8" | "integer" | "bigint" => FieldType::Integer,
        "float4" | "float8" | "numeric" => FieldType::Float,
        "bool" | "boolean" => FieldType::Boolean,
        "text" | "varchar" | "bpchar" | "citext" | "name" => FieldType::Text,
        "enum" | "uuid" => FieldType::Keyword,
        "date" | "timestamp" | "timestamptz" => FieldType::Date,
        "json" | "jsonb" => FieldType::Json,
        _ => return None,
    })
}

/// False for the names of freshet's own fields, and for those that the engine would misread.
pub fn is_field_name(name: &str) -> bool {
    !(RESERVED.contains(&name)
        || name.starts_with('_')
        || name.contains('.')
        || name.trim().is_empty())
}

impl Column {
    /// The cast that lets a field carry this column; `None` if it needs none.
    pub fn suggested_cast(&self) -> Option<String> {
        if field_type(&self.base_type).is_some() {
            return None;
        }
        let target = if self.base_type == "money" {
            "numeric"
        } else {
            "text"
        };
        let brackets = if self.is_array { "[]" } else { "" };
        Some(format!("::{target}{brackets}"))
    }
}

/// One entry of the setting `columns`, as `name` or `name::type`.
struct ColumnEntry<'a> {
    name: &'a str,
    cast: Option<&'a str>,
}

impl<'a> ColumnEntry<'a> {
    fn parse(entry: &'a str, table: &Table) -> Self {
        match entry.rsplit_once("::") {
            Some((name, cast)) if !table.has(entry) => Self {
                name,
                cast: Some(cast),
            },
            _ => Self {
                name: entry,
                cast: None,
            },
        }
    }
}

/// The type under any domain or array.
#[derive(Clone)]
struct BaseType {
    name: String,
    is_array: bool,
}

/// The type that each cast in `columns` leads to. One that Postgres does not know is left out.
#[derive(Default)]
pub(super) struct CastTypes(HashMap<String, BaseType>);

impl CastTypes {
    pub async fn read(session: &Session, collection: &Collection, table: &Table) -> Result<Self> {
        let mut types = HashMap::new();
        for entry in &collection.columns {
            if let Some(cast) = ColumnEntry::parse(entry, table).cast
                && let Some(base) = find_base_type(session, cast).await?
            {
                types.insert(cast.to_owned(), base);
            }
        }
        Ok(Self(types))
    }
}

async fn find_base_type(session: &Session, type_name: &str) -> Result<Option<BaseType>> {
    let sql = "
        WITH RECURSIVE under (oid, is_array, depth) AS (
            SELECT to_regtype($1)::oid, false, 0
            UNION ALL
            SELECT CASE WHEN typtype = 'd' THEN typbasetype ELSE typelem END,
                is_array OR typtype <> 'd', depth + 1
            FROM under JOIN pg_type USING (oid)
            WHERE typtype = 'd' OR typcategory = 'A' AND typelem <> 0)
        SELECT CASE WHEN typtype = 'e' THEN 'enum' ELSE typname::text END AS name, is_array
        FROM under JOIN pg_type USING (oid) ORDER BY depth DESC LIMIT 1";
    match session.first(sql, &[&type_name]).await {
        Ok(row) => Ok(row.map(|row| BaseType {
            name: row.get("name"),
            is_array: row.get("is_array"),
        })),
        Err(error) if postgres::is_wrong_statement(&error) => Ok(None),
        Err(error) => Err(error),
    }
}

/// A field for each column that the settings ask for, with the SQL that gives its value as JSON
/// text.
pub(super) fn select(
    collection: &Collection,
    table: &Table,
    cast_types: &CastTypes,
) -> Result<Selection> {
    let mut selection = Selection::default();
    for written in &wanted_columns(collection, table) {
        let entry = ColumnEntry::parse(written, table);
        let name = entry.name;
        let column = table.column(name)?;
        check_name(collection, name)?;
        if selection.fields.iter().any(|field| field.name == name) {
            return Err(usage!("columns names {name:?} twice; keep one"));
        }
        let base = match entry.cast {
            None => BaseType { name: column.base_type.clone(), is_array: column.is_array },
            Some(cast) => cast_types.0.get(cast).cloned().ok_or_else(|| {
                usage!("`columns` has {written:?}, and Postgres knows no type {cast:?}; correct the cast")
            })?,
        };
        let field_type = type_of_field(collection, column, &entry, &base)?;
        let sql = json_sql(&table.sql(name)?, entry.cast, &base);
        selection.fields.push(Field::new(name, field_type));
        selection.columns.push(SelectedColumn {
            name: name.to_owned(),
            sql,
            cell_type: CellType::Text,
        });
    }
    check_named_fields(collection, &selection.fields)?;
    Ok(selection)
}

fn score_column(collection: &Collection) -> Option<&String> {
    collection
        .popularity
        .as_ref()
        .map(|popularity| &popularity.score_column)
}

/// The setting `columns` or, where that is empty, all. The score comes with them unasked.
fn wanted_columns(collection: &Collection, table: &Table) -> Vec<String> {
    let mut wanted = collection.columns.clone();
    if wanted.is_empty() {
        wanted.extend(table.columns.iter().map(|column| column.name.clone()));
    }
    if let Some(score) = score_column(collection)
        && table.has(score)
        && !wanted.contains(score)
    {
        wanted.push(score.clone());
    }
    wanted
}

fn type_of_field(
    collection: &Collection,
    column: &Column,
    entry: &ColumnEntry<'_>,
    base: &BaseType,
) -> Result<FieldType> {
    let name = &column.name;
    let Some(field_type) = field_type(&base.name) else {
        let declared = entry.cast.unwrap_or(&column.declared_type);
        let suggested = column.suggested_cast().unwrap_or_default();
        return Err(usage!(
            "column {name:?} is {declared}, which no field can carry; \
             in `columns`, write it as \"{name}{suggested}\" or leave it out"
        ));
    };
    Ok(if score_column(collection) == Some(name) {
        FieldType::Score
    } else {
        field_type
    })
}

fn json_sql(column_sql: &str, cast: Option<&str>, base: &BaseType) -> String {
    let mut value = column_sql.to_owned();
    if let Some(cast) = cast {
        value += &format!("::{cast}");
    }
    if base.name == "bpchar" {
        // This drops the padding, which Postgres itself ignores in a comparison.
        value += if base.is_array { "::text[]" } else { "::text" };
    }
    format!("to_json({value})::text COLLATE \"C\"")
}

/// Every field that another setting names must be among those selected.
fn check_named_fields(collection: &Collection, fields: &[Field]) -> Result<()> {
    let find = |name: &String| fields.iter().find(|field| field.name == *name);
    for name in &collection.text_fields {
        if !find(name).is_some_and(Field::holds_text) {
            return Err(usage!(
                "text_fields names {name:?}, which is no selected text column; \
                 add \"{name}::text\" to `columns`"
            ));
        }
    }
    let roles = [
        &collection.source_field,
        &collection.provider_field,
        &collection.provider_flag,
    ];
    for name in roles.into_iter().flatten() {
        if find(name).is_none() {
            return Err(usage!(
                "the settings use the column {name:?}, which is not selected; add it to `columns`"
            ));
        }
    }
    Ok(())
}
fn check_name(collection: &Collection, name: &str) -> Result<()> {
    if name == "mature" && collection.legacy_fields {
        return Err(usage!(
            "column \"mature\" has the name of a field that freshet writes; \
             set legacy_fields = false"
        ));
    }
    if !is_field_name(name) {
        return Err(usage!(
            "no field can be named {name:?}; \
             leave the column out of `columns`, or rename it in a view"
        ));
    }
    Ok(())
}
