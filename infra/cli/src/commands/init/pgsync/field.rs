//! One field of PGSync's documents, and the SQL that gives the same value. Pure.

use anyhow::Result;
use freshet_shared::document::columns::FieldType;
use freshet_shared::internal::looks_like_a_secret;
use freshet_shared::postgres::{quote_name, quote_text};
use freshet_shared::source::{Column, Table, field_type};

use super::schema::Replacements;

/// What PGSync writes for a value.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Text,
    Texts,
    Number,
    Boolean,
    /// A string that nobody searches by its words, such as a date.
    OtherString,
    /// An array, an object or any JSON.
    Structured,
}

#[derive(Clone)]
pub struct Field {
    pub name: String,
    pub sql: String,
    pub kind: Kind,
    /// Set while it is a column as it is, under its own name or not.
    pub column: Option<String>,
}

impl Field {
    /// By its own name or its column's.
    pub fn is_like_a_secret(&self) -> bool {
        let mut names = self.column.iter().chain([&self.name]);
        names.any(|name| looks_like_a_secret(name))
    }

    /// An entry of `columns`: a name, or a path like `j->a->0` or `j#>{a,0}`. `None` for a path
    /// that PGSync gets wrong.
    pub fn parse(entry: &str, table: &Table) -> Result<Option<Self>> {
        if table.has(entry) || !(entry.contains("->") || entry.contains("#>")) {
            return Ok(Some(Self::of_column(table.column(entry)?)));
        }
        if entry.contains(">>") {
            return Ok(None);
        }
        let arrows = entry.replace("#>", "->");
        let mut steps = arrows.split("->").map(str::trim);
        let mut name = table.column(steps.next().unwrap_or_default())?.name.clone();
        let mut sql = quote_name(&name);
        for step in steps {
            let keys = step
                .strip_prefix('{')
                .and_then(|keys| keys.strip_suffix('}'));
            name += &format!("_{}", keys.unwrap_or(step));
            sql += &match keys {
                Some(_) => format!(" #> {}", literal(step)),
                None if step.parse::<u32>().is_ok() => format!(" -> {step}"),
                None => format!(" -> {}", literal(step)),
            };
        }
        Ok(Some(Self {
            name,
            sql,
            kind: Kind::Structured,
            column: None,
        }))
    }

    /// PGSync writes what `to_jsonb` gives. Where freshet's own field would differ, the SQL does
    /// that too.
    pub fn of_column(column: &Column) -> Self {
        let name = &column.name;
        let sql = quote_name(name);
        let as_it_is = |kind| Self {
            name: name.clone(),
            sql: sql.clone(),
            kind,
            column: Some(name.clone()),
        };
        let computed = |sql, kind| Self {
            name: name.clone(),
            sql,
            kind,
            column: None,
        };
        let single_or = |kind| {
            if column.is_array {
                Kind::Structured
            } else {
                kind
            }
        };
        let text = if column.is_array {
            Kind::Texts
        } else {
            Kind::Text
        };
        let printed = if column.is_array {
            format!("{sql}::text[]")
        } else {
            format!("to_jsonb({sql}) #>> '{{}}'")
        };
        match (column.base_type.as_str(), field_type(&column.base_type)) {
            ("bpchar", _) => computed(printed, text),
            ("enum", _) | (_, Some(FieldType::Text)) => as_it_is(text),
            ("money" | "interval" | "bytea" | "tsvector" | "xml" | "bit" | "varbit", _) => {
                computed(printed, single_or(Kind::OtherString))
            }
            (_, Some(FieldType::Integer | FieldType::Float)) => as_it_is(single_or(Kind::Number)),
            (_, Some(FieldType::Boolean)) => as_it_is(single_or(Kind::Boolean)),
            (_, Some(FieldType::Keyword | FieldType::Date)) => {
                as_it_is(single_or(Kind::OtherString))
            }
            (_, Some(FieldType::Json)) => as_it_is(Kind::Structured),
            ("geometry", _) | (_, None) => computed(format!("to_jsonb({sql})"), Kind::Structured),
            _ => computed(printed, single_or(Kind::OtherString)),
        }
    }

    /// Returns false, and changes nothing, where the value is no text.
    pub fn replace(&mut self, replacements: &Replacements) -> bool {
        let replaced = |text: String| {
            let pairs = replacements.0.iter();
            pairs.fold(text, |sql, pair| {
                format!(
                    "replace({sql}, {}, {})",
                    literal(&pair.old),
                    literal(&pair.new)
                )
            })
        };
        let sql = &self.sql;
        self.sql = match self.kind {
            Kind::Text => replaced(format!("({sql})::text")),
            Kind::OtherString => replaced(format!("to_jsonb({sql}) #>> '{{}}'")),
            Kind::Texts => format!(
                "CASE WHEN ({sql}) IS NOT NULL THEN ARRAY(SELECT {} FROM unnest({sql}) element) \
                 END",
                replaced("element::text".into())
            ),
            Kind::Number | Kind::Boolean | Kind::Structured => return false,
        };
        self.column = None;
        true
    }

    /// As Python prints it, and NULL where Python takes it for false. `None` for a list or an
    /// object.
    pub fn as_part_of_a_concat(&self) -> Option<String> {
        let sql = &self.sql;
        let number = format!("({sql})::text::numeric");
        Some(match self.kind {
            Kind::Text => format!("nullif(({sql})::text, '')"),
            Kind::OtherString => format!("to_jsonb({sql}) #>> '{{}}'"),
            Kind::Boolean => format!("CASE WHEN {sql} THEN 'True' END"),
            Kind::Number => format!(
                "CASE WHEN {sql} = 0 THEN NULL WHEN scale({number}) = 0 THEN {number}::text \
                 WHEN {sql} = trunc({number}) THEN trunc({number}) || '.0' ELSE {number}::float8::text END"
            ),
            Kind::Texts | Kind::Structured => return None,
        })
    }
}

/// As people write a string in SQL, where that is safe.
pub fn literal(text: &str) -> String {
    let quoted = quote_text(text);
    if text.contains('\\') {
        quoted
    } else {
        quoted[1..].to_owned()
    }
}
