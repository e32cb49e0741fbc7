//! The SQL that selects all that a collection's documents are made of, and nothing else. It only
//! reads Postgres.

use anyhow::Result;
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use super::expression_tables::Expression;
use super::fields::has_path;
use super::moderation::{flag_conditions, flag_sql};
use super::routes::Routes;
use super::schema::{SelectedColumn, Selection};
use super::withheld::Withheld;
use super::{ShownColumns, SourceSchema, Table};
use crate::document::columns::Field;
use crate::key::KeySpec;
use crate::postgres::{self, Session, quote_name};
use crate::settings::Collection;
use crate::settings::boost::Boost;
use crate::store::decisions::Aspect;
use crate::store::pool::tasks;
use crate::usage;

/// A collection bound to one table. All of its SQL calls that table `t`.
pub struct SourceQuery {
    /// The settings that it was made from.
    pub collection: Collection,
    /// The table or view that it reads.
    pub table: Table,
    /// What orders the rows, and names their documents.
    pub key: KeySpec,
    /// What moderation and caches know a row by.
    pub identifier: KeySpec,
    /// Empty for a preset's shape.
    pub fields: Vec<Field>,
    /// The condition for a row to be in the index.
    pub indexed: String,
    /// SQL for a hash of the text fields. Tasks store its value, so a change here ends them all.
    pub revision: String,
    is_marked: String,
    pub(super) columns: Vec<SelectedColumn>,
    pub(super) routes: Routes,
    /// Of its own table.
    pub(super) shown: ShownColumns,
    /// The OIDs of `mature_table` and `deleted_table`.
    pub(super) moderation_tables: Vec<u32>,
    pub(super) expressions: Vec<Expression>,
    pub(super) withheld: Vec<Withheld>,
}

/// What is selected of every row before the shape's columns, in this order.
#[derive(Clone, Copy)]
pub(super) enum Fact {
    Key,
    Identifier,
    IsMarked,
    HasTask,
}

impl Fact {
    pub const ALL: [Fact; 4] = [Self::Key, Self::Identifier, Self::IsMarked, Self::HasTask];

    pub fn position(self) -> usize {
        self as usize
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Key => "key",
            Self::Identifier => "identifier",
            Self::IsMarked => "is_marked",
            Self::HasTask => "has_task",
        }
    }
}

impl SourceQuery {
    /// For the collection's own table, as the settings name it now.
    pub async fn current(session: &Session, collection: &Collection) -> Result<SourceQuery> {
        let table = Table::require(session, &collection.table).await?;
        Self::bind(session, collection, table).await
    }

    /// For any table that has the columns which the settings name.
    pub async fn bind(
        session: &Session,
        collection: &Collection,
        table: Table,
    ) -> Result<SourceQuery> {
        let schema = SourceSchema::read(session, collection, table).await?;
        Ok(Self::new(collection, schema))
    }

    pub(super) fn new(collection: &Collection, schema: SourceSchema) -> Self {
        let SourceSchema {
            table,
            key,
            identifier,
            selection,
            routes,
            sensitive_table,
            deindexed_table,
            shown,
            filter,
            expressions,
            withheld,
        } = schema;
        let moderation_tables = sensitive_table.iter().chain(&deindexed_table);
        let is_marked = flag_sql(
            collection,
            sensitive_table.as_ref(),
            &identifier,
            Aspect::Sensitive,
        );
        let deindexed = flag_conditions(
            collection,
            deindexed_table.as_ref(),
            &identifier,
            Aspect::Deindexed,
        );
        let filter = filter.as_deref().unwrap_or("true");
        // The line break ends a comment in the filter. The conditions are negated one by one, so
        // that the planner can join the application's table.
        let indexed = format!("({filter}\n) AND NOT {}", deindexed.join(" AND NOT "));
        Self {
            collection: collection.clone(),
            revision: revision_sql(collection, &selection),
            fields: selection.fields,
            columns: selection.columns,
            table,
            key,
            identifier,
            indexed,
            is_marked,
            routes,
            shown,
            expressions,
            withheld,
            moderation_tables: moderation_tables.map(|each| each.table.oid).collect(),
        }
    }

    /// Each `Fact`, then the shape's columns. Their order and types go into every checksum.
    pub(super) fn select_list(&self, key_sql: &str) -> String {
        let identifier = self.identifier.text();
        let facts = Fact::ALL.map(|fact| match fact {
            Fact::Key => key_sql.to_owned(),
            Fact::Identifier => format!("coalesce({identifier}, '')"),
            Fact::IsMarked => self.is_marked.clone(),
            Fact::HasTask => tasks::exists_sql(&self.collection.name, &identifier, &self.revision),
        });
        let columns = self.columns.iter().map(|column| column.sql.clone());
        Vec::from_iter(facts.into_iter().chain(columns)).join(", ")
    }

    /// Refuses, before a run, what would fail every range of it.
    pub async fn check(&self, session: &Session) -> Result<()> {
        if self.collection.text_recipe().is_some() {
            postgres::migrate::check_vector_tables(session).await?;
        }
        self.check_readable(session).await?;
        let texts = self.text_fields();
        if let Some(field) = self
            .collection
            .text_features
            .iter()
            .find(|field| !texts.contains(field))
        {
            return Err(usage!(
                "text_features names {field:?}; use some of: {}",
                texts.join(", ")
            ));
        }
        self.check_boosts()?;
        self.check_every_row_has_a_key(session).await
    }

    fn check_boosts(&self) -> Result<()> {
        let boosts = self
            .collection
            .search
            .iter()
            .flat_map(|search| &search.boosts);
        for name in boosts.flat_map(Boost::names) {
            if !has_path(&self.fields, &name.as_written) && !has_path(&self.fields, &name.folded) {
                return Err(usage!(
                    "search.boosts names {:?}, which is no field; correct the name, or add it to `columns`",
                    name.as_written
                ));
            }
        }
        Ok(())
    }

    /// Refuses SQL in the settings that names what is gone. Unlike `check`, it reads no row, and
    /// waits for no lock.
    pub async fn check_names(&self, session: &Session) -> Result<()> {
        match session
            .each_row(&self.no_rows_sql(), &[], &mut |_| Ok(()))
            .await
        {
            Err(error) if postgres::names_what_is_missing(&error) => Err(self.unreadable(&error)),
            Err(error) if postgres::is_locked(&error) || postgres::is_wrong_statement(&error) => {
                Ok(())
            }
            other => other.map(drop),
        }
    }

    async fn check_readable(&self, session: &Session) -> Result<()> {
        match session.run(&self.no_rows_sql(), &[]).await {
            Err(error) if postgres::is_wrong_statement(&error) => Err(self.unreadable(&error)),
            other => other,
        }
    }

    fn no_rows_sql(&self) -> String {
        let select = self.select_list(&self.key.text());
        format!(
            "SELECT {select} FROM {} t WHERE {} LIMIT 0",
            self.table.name, self.indexed
        )
    }

    fn unreadable(&self, error: &anyhow::Error) -> anyhow::Error {
        let table = &self.table.name;
        usage!("cannot read {table} ({error}); check `filter`, `columns` and the role's privileges")
    }

    /// Whether at least so many rows belong in the index. False if that cannot be told in time.
    pub async fn has_at_least(&self, session: &Session, rows: i64) -> Result<bool> {
        let sql = format!(
            "SELECT count(*) = $1 FROM (SELECT FROM {} t WHERE {} LIMIT $1) indexed",
            self.table.name, self.indexed
        );
        match session.value(&sql, &[&rows]).await {
            Err(error)
                if postgres::ran_out_of_time(&error) || postgres::may_come_from_a_row(&error) =>
            {
                Ok(false)
            }
            other => other,
        }
    }

    async fn check_every_row_has_a_key(&self, session: &Session) -> Result<()> {
        let table = &self.table.name;
        let column = &self.collection.key;
        if self.table.are_required(&self.key.column_names()) {
            return Ok(());
        }
        let sql = format!(
            "SELECT EXISTS (SELECT FROM {table} t WHERE NOT {} AND {})",
            self.key.is_present(),
            self.indexed
        );
        if session.value(&sql, &[]).await? {
            return Err(usage!(
                "{table} has rows whose {column:?} is NULL; \
                 give them keys, or leave them out with `filter`"
            ));
        }
        Ok(())
    }

    /// The condition for a moderator to have marked the row as sensitive.
    pub fn is_marked_sql(&self) -> &str {
        &self.is_marked
    }

    /// The condition for a task, called `task`, to be live: its row is indexed, has not been edited
    /// since, and meets the condition `also`.
    pub fn task_is_live(&self, also: &str) -> String {
        let Self {
            indexed, revision, ..
        } = self;
        let table = &self.table.name;
        let is_its_row = self.identifier.equals("task.identifier");
        format!(
            "EXISTS (SELECT FROM {table} t WHERE {is_its_row} AND {indexed} AND {also} \
             AND {revision} COLLATE \"C\" = task.revision)"
        )
    }

    /// The fields that a fingerprint rule may name.
    pub fn text_fields(&self) -> Vec<String> {
        if let Some(fixed) = self.collection.shape.fixed_text_fields() {
            return fixed.iter().map(|name| name.to_string()).collect();
        }
        Field::text_paths(&self.fields)
    }

    /// A hash of the settings that shape a document beyond the values selected for it. Stamps store
    /// it.
    pub fn settings_hash(&self) -> String {
        let Collection {
            shape,
            text_fields,
            exempt_sources,
            legacy_fields,
            ..
        } = &self.collection;
        let roles = [
            &self.collection.source_field,
            &self.collection.provider_field,
            &self.collection.provider_flag,
        ];
        let mut fields = Vec::new();
        for field in Field::all_of(&self.fields) {
            fields.push(format!("{} {:?}", field.path, field.field_type));
            fields.extend(field.json_paths.iter().cloned());
        }
        // A later setting adds to the hash only where it is used, so that released hashes stay.
        if self.collection.write_nulls {
            fields.push("write_nulls".into());
        }
        if let Some(search) = &self.collection.search {
            fields.push(search.document_settings(&self.collection));
        }
        if let Some(recipe) = self.collection.text_recipe() {
            fields.push(json!(recipe).to_string());
        }
        let all = json!([
            shape,
            text_fields,
            exempt_sources,
            legacy_fields,
            roles,
            fields
        ]);
        format!("{:016x}", xxh3_64(all.to_string().as_bytes()))
    }
}

fn revision_sql(collection: &Collection, selection: &Selection) -> String {
    let revised: Vec<&String> = collection
        .text_fields
        .iter()
        .chain([&collection.pool.tags_field])
        .collect();
    let texts: Vec<String> = if collection.shape.fixed_text_fields().is_some() {
        // In the order of the settings.
        let text_sql = |name: &String| match collection.shape.fixed_text_sql(name) {
            Some(sql) => sql.to_owned(),
            None => format!("t.{}", quote_name(name)),
        };
        revised.into_iter().map(text_sql).collect()
    } else {
        // In the order of the columns.
        let is_revised = |name: &str| {
            revised
                .iter()
                .any(|path| path.split('.').next() == Some(name))
        };
        let columns = selection
            .columns
            .iter()
            .filter(|column| is_revised(&column.name));
        columns.map(|column| column.sql.clone()).collect()
    };
    format!(
        "left(encode(sha256(convert_to(ROW({})::text, 'UTF8')), 'hex'), 32)",
        texts.join(", ")
    )
}
