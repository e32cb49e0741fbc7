//! The SQL that selects everything a collection's documents are made of, and nothing else.

use anyhow::Result;
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use super::{Key, Table, fields, moderation, moderation_flag};
use crate::document::columns::Field;
use crate::document::openverse::{self, Medium};
use crate::key::KeyType;
use crate::postgres::{self, Session, quote_name, quote_text};
use crate::settings::{Collection, Shape};
use crate::usage;

/// A collection bound to one table.
pub struct Source {
    pub collection: Collection,
    pub table: Table,
    pub key: Key,
    pub identifier: Key,
    /// Empty for a preset's shape.
    pub fields: Vec<Field>,
    /// The condition for a row to be in the index.
    pub indexed: String,
    /// A hash of the text fields.
    pub revision: String,
    /// Identifier, user-reported and has a task, which a query selects between the key and `columns`.
    pub(super) row_facts: String,
    pub(super) columns: Vec<Selected>,
}

/// One value that the shape's builder is given.
pub(super) struct Selected {
    /// The table's column that it comes from.
    pub name: String,
    pub sql: String,
    pub wire: Wire,
}

/// How a selected value travels, which decides how it is measured.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wire {
    Text,
    Jsonb,
    FixedSize,
}

impl Source {
    /// The collection's own table, as the settings name it now.
    pub async fn current(session: &Session, collection: &Collection) -> Result<Source> {
        Self::bind(session, collection, Table::require(session, &collection.table).await?).await
    }

    pub async fn bind(session: &Session, collection: &Collection, table: Table) -> Result<Source> {
        let (key, identifier) = (table.key(&collection.key)?, table.key(&collection.identifier)?);
        let revised = || collection.text_fields.iter().chain([&collection.pool.tags_field]);
        let (fields, columns, texts): (Vec<Field>, Vec<Selected>, Vec<String>) = match collection.shape {
            Shape::Columns => {
                let selected = fields::select(session, collection, &table).await?;
                let texts = selected.iter().filter(|(field, _)| revised().any(|name| *name == field.name));
                let texts = texts.map(|(_, sql)| sql.clone()).collect();
                let as_column = |(field, sql): (Field, String)| {
                    let column = Selected { name: field.name.clone(), sql, wire: Wire::Text };
                    (field, column)
                };
                let (fields, columns) = selected.into_iter().map(as_column).unzip();
                (fields, columns, texts)
            }
            Shape::Openverse(_) if key.key_type != KeyType::Integer => {
                return Err(usage!("the Openverse documents need an integer key, and {} is none", collection.key));
            }
            Shape::Openverse(medium) => {
                (Vec::new(), openverse_columns(&table, medium)?, revised().map(|name| openverse_text(name)).collect())
            }
        };

        let (name, as_text) = (quote_text(&collection.name), identifier.text());
        let revision = format!("left(encode(sha256(convert_to(ROW({})::text, 'UTF8')), 'hex'), 32)", texts.join(", "));
        // The first test runs once, and spares each row a lookup where there is no pool.
        // With a plain `=`, the planner could hash the pool and work out the revision of every row.
        let has_task = format!(
            "EXISTS (SELECT FROM freshet.tasks WHERE collection = {name}) \
             AND EXISTS (SELECT FROM freshet.tasks task WHERE task.collection = {name} AND task.identifier = {as_text} \
             AND task.revision IS NOT DISTINCT FROM {revision} COLLATE \"C\")"
        );
        let marked = moderation_flag(session, collection, &identifier, "sensitive").await?;
        let deindexed = moderation::conditions(session, collection, &identifier, "deindexed").await?;
        // Negated one by one, so that the planner can join the application's table.
        let filter = collection.filter.as_deref().unwrap_or("true");
        let indexed = format!("({filter}\n) AND NOT {}", deindexed.join(" AND NOT "));
        let row_facts = format!("coalesce({as_text}, ''), {marked}, {has_task}");
        let collection = collection.clone();
        Ok(Source { collection, table, key, identifier, fields, indexed, revision, row_facts, columns })
    }

    /// Key, identifier, user-reported, has a task, then the shape's columns. Their order and types make the checksum.
    pub(super) fn select_with(&self, key: &str) -> String {
        let columns: Vec<&str> = self.columns.iter().map(|column| column.sql.as_str()).collect();
        format!("{key}, {}, {}", self.row_facts, columns.join(", "))
    }

    /// Refuses, before a run, what would fail every range of it.
    pub async fn check(&self, session: &Session) -> Result<()> {
        let Source { indexed, collection, table: Table { name: table, .. }, .. } = self;
        let select = self.select_with(&self.key.text());
        match session.rows(&format!("SELECT {select} FROM {table} t WHERE {indexed} LIMIT 0"), &[]).await {
            Err(error) if postgres::is_wrong_statement(&error) => {
                return Err(usage!(
                    "cannot read {table} ({error}); check `filter`, `columns` and the role's privileges"
                ));
            }
            other => other?,
        };
        let texts = self.text_fields();
        if let Some(field) = collection.text_features.iter().find(|field| !texts.contains(field)) {
            return Err(usage!("text_features names {field:?}; use some of: {}", texts.join(", ")));
        }
        let keyless = format!("SELECT EXISTS (SELECT FROM {table} t WHERE {} IS NULL AND {indexed})", self.key.sql);
        if !self.table.column(&collection.key)?.is_required && session.value(&keyless, &[]).await? {
            return Err(usage!(
                "{table} has rows whose {:?} is NULL; give them keys, or leave them out with `filter`",
                collection.key
            ));
        }
        Ok(())
    }

    /// The condition for a row of `freshet.tasks`, called `task`, to be live, with one more on its work.
    pub fn task_is_live(&self, also: &str) -> String {
        let Source { table: Table { name: table, .. }, identifier, indexed, revision, .. } = self;
        let (column, wanted) = (&identifier.sql, identifier.cast("task.identifier"));
        format!(
            "EXISTS (SELECT FROM {table} t WHERE {column} = {wanted} AND {indexed} AND {also} AND {revision} COLLATE \"C\" = task.revision)"
        )
    }

    /// The fields that a fingerprint rule may name.
    pub fn text_fields(&self) -> Vec<String> {
        match self.collection.shape {
            Shape::Openverse(_) => openverse::TEXT_FIELDS.map(String::from).into(),
            Shape::Columns => {
                self.fields.iter().filter(|field| field.holds_text()).map(|field| field.name.clone()).collect()
            }
        }
    }

    /// A hash of the settings that shape a document beyond the values selected for it.
    pub fn settings_hash(&self) -> String {
        let Collection { shape, text_fields, exempt_sources, legacy_fields, .. } = &self.collection;
        let roles = [&self.collection.source_field, &self.collection.provider_field, &self.collection.provider_flag];
        let fields: Vec<_> = self.fields.iter().map(|field| format!("{} {:?}", field.name, field.field_type)).collect();
        let all = json!([shape, text_fields, exempt_sources, legacy_fields, roles, fields]);
        format!("{:016x}", xxh3_64(all.to_string().as_bytes()))
    }
}

/// In the order that `Reader` decodes them.
fn openverse_columns(table: &Table, medium: Medium) -> Result<Vec<Selected>> {
    let column = |name: &str, ending: &str, wire| {
        anyhow::Ok(Selected { name: name.into(), sql: format!("{}::{ending}", table.sql(name)?), wire })
    };
    let text = |name| column(name, "text COLLATE \"C\"", Wire::Text);
    let fixed = |name, sql_type| column(name, sql_type, Wire::FixedSize);
    // The empty path decompresses the value once, for its size, its hash and the output.
    let whole_json = |name| column(name, "jsonb #> '{}'", Wire::Jsonb);

    let mut columns = vec![fixed("created_on", "timestamptz")?];
    for name in ["license", "provider", "source", "category", "title", "creator", "url"] {
        columns.push(text(name)?);
    }
    // A freshly migrated Openverse database lacks this column.
    let score = "standardized_popularity";
    let no_score = Selected { name: score.into(), sql: "NULL::float8".into(), wire: Wire::FixedSize };
    columns.push(fixed(score, "float8").unwrap_or(no_score));
    for key in ["description", "mature", "authority_boost"] {
        columns.push(column("meta_data", &format!("jsonb -> '{key}'"), Wire::Jsonb)?);
    }
    columns.push(whole_json("tags")?);
    columns.extend(match medium {
        Medium::Image => vec![fixed("width", "int8")?, fixed("height", "int8")?],
        Medium::Audio => vec![fixed("duration", "int8")?, text("filetype")?, whole_json("alt_files")?],
    });
    Ok(columns)
}

fn openverse_text(field: &str) -> String {
    match field {
        "description" => "t.meta_data::jsonb -> 'description'".into(),
        "tags" => "jsonb_path_query_array(t.tags::jsonb, 'lax $[*].name')".into(),
        other => format!("t.{}", quote_name(other)),
    }
}
