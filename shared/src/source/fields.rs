//! Which field each column of an arbitrary table becomes.

use anyhow::Result;

use super::{Column, Table};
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

pub fn is_field_name(name: &str) -> bool {
    !(RESERVED.contains(&name) || name.starts_with('_') || name.contains('.') || name.trim().is_empty())
}

impl Column {
    /// The cast that lets a field carry this column; `None` if it needs none.
    pub fn mending_cast(&self) -> Option<String> {
        let (to, brackets) =
            (if self.base_type == "money" { "numeric" } else { "text" }, if self.is_array { "[]" } else { "" });
        field_type(&self.base_type).is_none().then(|| format!("::{to}{brackets}"))
    }
}

/// The type that a cast leads to, however it is spelled.
async fn cast_target(session: &Session, entry: &str, cast: &str) -> Result<BaseType> {
    let sql = "WITH RECURSIVE under (oid, is_array, depth) AS (
                   SELECT to_regtype($1)::oid, false, 0
                   UNION ALL
                   SELECT CASE WHEN typtype = 'd' THEN typbasetype ELSE typelem END, is_array OR typtype <> 'd', depth + 1
                   FROM under JOIN pg_type USING (oid) WHERE typtype = 'd' OR typcategory = 'A' AND typelem <> 0)
               SELECT CASE WHEN typtype = 'e' THEN 'enum' ELSE typname::text END AS name, is_array
               FROM under JOIN pg_type USING (oid) ORDER BY depth DESC LIMIT 1";
    let unknown = || usage!("`columns` has {entry:?}, and Postgres knows no type {cast:?}; correct the cast");
    match session.first(sql, &[&cast]).await {
        Ok(Some(row)) => Ok(BaseType { name: row.get("name"), is_array: row.get("is_array") }),
        Ok(None) => Err(unknown()),
        Err(error) if postgres::is_wrong_statement(&error) => Err(unknown()),
        Err(error) => Err(error),
    }
}

/// The type under any domain or array.
struct BaseType {
    name: String,
    is_array: bool,
}

/// Each field, with the SQL that gives its value as JSON text.
pub(super) async fn select(session: &Session, collection: &Collection, table: &Table) -> Result<Vec<(Field, String)>> {
    let all = || table.columns.iter().map(|column| column.name.clone()).collect();
    let mut wanted: Vec<String> = if collection.columns.is_empty() { all() } else { collection.columns.clone() };
    let score = collection.popularity.as_ref().map(|popularity| &popularity.score_column);
    wanted.extend(score.filter(|score| table.has(score) && !wanted.contains(score)).cloned());
    let mut fields: Vec<(Field, String)> = Vec::new();
    for entry in &wanted {
        let (name, cast) = match entry.rsplit_once("::").filter(|_| !table.has(entry)) {
            Some((name, cast)) => (name, Some(cast)),
            None => (entry.as_str(), None),
        };
        let column = table.column(name)?;
        check_name(collection, name)?;
        if fields.iter().any(|(field, _)| field.name == name) {
            return Err(usage!("columns names {name:?} twice; keep one"));
        }
        let base = match cast {
            Some(cast) => cast_target(session, entry, cast).await?,
            None => BaseType { name: column.base_type.clone(), is_array: column.is_array },
        };
        let Some(mut field_type) = field_type(&base.name) else {
            let declared = cast.unwrap_or(&column.declared_type);
            let suggested = column.mending_cast().unwrap_or_default();
            return Err(usage!(
                "column {name:?} is {declared}, which no field can carry; \
                 in `columns`, write it as \"{name}{suggested}\" or leave it out"
            ));
        };
        if score.is_some_and(|score| score == name) {
            field_type = FieldType::Score;
        }
        let mut cast = cast.map(|cast| format!("::{cast}")).unwrap_or_default();
        if base.name == "bpchar" {
            // This drops the padding, which Postgres itself ignores in a comparison.
            cast += if base.is_array { "::text[]" } else { "::text" };
        }
        fields.push((Field::new(name, field_type), format!("to_json({}{cast})::text COLLATE \"C\"", table.sql(name)?)));
    }

    let find = |name: &String| fields.iter().map(|(field, _)| field).find(|field| field.name == *name);
    if let Some(name) = collection.text_fields.iter().find(|name| !find(name).is_some_and(Field::holds_text)) {
        return Err(usage!(
            "text_fields names {name:?}, which is no selected text column; add \"{name}::text\" to `columns`"
        ));
    }
    let roles = [&collection.source_field, &collection.provider_field, &collection.provider_flag];
    if let Some(name) = roles.into_iter().flatten().find(|name| find(name).is_none()) {
        return Err(usage!("the settings use the column {name:?}, which is not selected; add it to `columns`"));
    }
    Ok(fields)
}

fn check_name(collection: &Collection, name: &str) -> Result<()> {
    if name == "mature" && collection.legacy_fields {
        return Err(usage!("column \"mature\" has the name of a field that freshet writes; set legacy_fields = false"));
    }
    if !is_field_name(name) {
        return Err(usage!(
            "no field can be named {name:?}; leave the column out of `columns`, or rename it in a view"
        ));
    }
    Ok(())
}
