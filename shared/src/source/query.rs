//! The SQL that selects everything a collection's documents are made of, and nothing else.

use anyhow::Result;
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use super::{Key, Table, fields};
use crate::document::columns::Field;
use crate::document::openverse::{self, Medium};
use crate::key::KeyType;
use crate::postgres::{Session, quote_name, quote_text};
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
    /// Key, identifier, user-reported, has a task, then the shape's columns.
    pub(super) select: String,
}

impl Source {
    /// The collection's own table, as the settings name it now.
    pub async fn current(session: &Session, collection: &Collection) -> Result<Source> {
        Self::bind(session, collection, Table::require(session, &collection.table).await?).await
    }

    pub async fn bind(session: &Session, collection: &Collection, table: Table) -> Result<Source> {
        let (key, identifier) = (table.key(&collection.key)?, table.key(&collection.identifier)?);
        let revised = || collection.text_fields.iter().chain([&collection.pool.tags_field]);
        let (fields, columns, texts): (Vec<Field>, Vec<String>, Vec<String>) = match collection.shape {
            Shape::Columns => {
                let selected = fields::select(collection, &table)?;
                let texts = selected.iter().filter(|(field, _)| revised().any(|name| *name == field.name));
                let texts = texts.map(|(_, sql)| sql.clone()).collect();
                let (fields, columns) = selected.into_iter().unzip();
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
        let deindexed = moderation_flag(session, collection, &identifier, "deindexed").await?;
        let indexed = format!("({}\n) AND NOT {deindexed}", collection.filter.as_deref().unwrap_or("true"));
        let select = format!("{}, coalesce({as_text}, ''), {marked}, {has_task}, {}", key.text(), columns.join(", "));
        Ok(Source { collection: collection.clone(), table, key, identifier, fields, indexed, revision, select })
    }

    /// Refuses, before a run, what would fail every range of it.
    pub async fn check(&self, session: &Session) -> Result<()> {
        let Source { select, indexed, collection, table: Table { name: table, .. }, .. } = self;
        let tried = session.rows(&format!("SELECT {select} FROM {table} t WHERE {indexed} LIMIT 0"), &[]).await;
        tried.map_err(|error| {
            usage!("cannot read {table} ({error}); check `filter`, `columns` and the role's privileges")
        })?;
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

/// Whether the work is `sensitive` or `deindexed`: by the host's table for that, or else by freshet's own record.
pub async fn moderation_flag(
    session: &Session,
    collection: &Collection,
    identifier: &Key,
    aspect: &str,
) -> Result<String> {
    let host_table = if aspect == "sensitive" { &collection.mature_table } else { &collection.deleted_table };
    let Some(name) = host_table else {
        return Ok(format!(
            "coalesce((SELECT d.active FROM freshet.decisions d WHERE d.collection = {} AND d.identifier = {} \
             AND d.aspect = '{aspect}' ORDER BY d.decided_at DESC, d.active DESC LIMIT 1), false)",
            quote_text(&collection.name),
            identifier.text()
        ));
    };
    let table = Table::require(session, name).await?;
    let column = quote_name(&table.column(&collection.identifier)?.name);
    Ok(format!("EXISTS (SELECT FROM {} m WHERE m.{column} = {})", table.name, identifier.sql))
}

/// In the order that `Reader` decodes them.
fn openverse_columns(table: &Table, medium: Medium) -> Result<Vec<String>> {
    let cast = |name: &str, to: &str| anyhow::Ok(format!("{}::{to}", table.sql(name)?));
    let text = |name| cast(name, "text COLLATE \"C\"");
    let mut columns = vec![cast("created_on", "timestamptz")?];
    for name in ["license", "provider", "source", "category", "title", "creator", "url"] {
        columns.push(text(name)?);
    }
    // A freshly migrated Openverse database lacks this column.
    columns.push(cast("standardized_popularity", "float8").unwrap_or_else(|_| "NULL::float8".into()));
    for key in ["description", "mature", "authority_boost"] {
        columns.push(format!("{} -> '{key}'", cast("meta_data", "jsonb")?));
    }
    // The empty path decompresses the value once, for both the hash and the output.
    columns.push(format!("{} #> '{{}}'", cast("tags", "jsonb")?));
    columns.extend(match medium {
        Medium::Image => vec![cast("width", "int8")?, cast("height", "int8")?],
        Medium::Audio => vec![cast("duration", "int8")?, text("filetype")?, cast("alt_files", "jsonb")?],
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
