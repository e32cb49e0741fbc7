//! Which field each column of an arbitrary table becomes.

use anyhow::Result;

use super::{Column, Table};
use crate::document::columns::{Field, FieldType};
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

/// Each field, with the SQL that gives its value as JSON text.
pub(super) fn select(collection: &Collection, table: &Table) -> Result<Vec<(Field, String)>> {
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
        let carried = field_type(cast.map_or(&column.base_type, |cast| cast.trim_end_matches("[]")));
        let Some(mut field_type) = carried else {
            let (declared, mend) = (cast.unwrap_or(&column.declared_type), column.mending_cast().unwrap_or_default());
            return Err(usage!(
                "column {name:?} is {declared}, which no field can carry; \
                 in `columns`, write it as \"{name}{mend}\" or leave it out"
            ));
        };
        if score.is_some_and(|score| score == name) {
            field_type = FieldType::Score;
        }
        let cast = cast.map(|cast| format!("::{cast}")).unwrap_or_default();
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
