//! Reads a source's state from the catalog. It takes no lock on the application's tables, and needs
//! no privilege on them.

use std::collections::BTreeSet;

use anyhow::Result;
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use super::{ShownColumns, SourceQuery, Table, portable};
use crate::document::definition;
use crate::postgres::{Json, Session};
use crate::settings::{Collection, Contents};
use crate::source_state::{RelationState, SourceState};
use crate::store::{captures, source_states};

/// Pairs each relation in `read`, as `root`, with itself and with each of its descendants.
pub(super) const FAMILY: &str = "
    family (root, oid, attached) AS (
        SELECT oid, oid, '' FROM read
        UNION SELECT root, inhrelid, pg_inherits.xmin::text FROM family
        JOIN pg_inherits ON inhparent = family.oid
        JOIN pg_class ON pg_class.oid = inhrelid AND relpersistence <> 't')";

/// A family's hashes are the sums of these, over its rows and each one's `member` of `pg_class`.
pub(super) const DESCENDANT_HASH: &str = "hashtextextended(concat(oid, ' ', attached), 0)";
pub(super) const STORAGE_HASH: &str = "hashtextextended(member.relfilenode::text, 0)";

/// Gives the relations in parameter 1 and all that their views read, and the functions that those
/// call or that parameter 2 names. Policies count if parameter 3 is true. OIDs under 16384 are those
/// of Postgres's own types and functions.
fn catalog_state_sql() -> String {
    format!("
    WITH RECURSIVE
        uses (view, catalog, oid) AS NOT MATERIALIZED (
            SELECT ev_class, refclassid, refobjid FROM pg_rewrite
            JOIN pg_class ON pg_class.oid = ev_class AND relkind = 'v'
            JOIN pg_depend ON objid = pg_rewrite.oid AND classid = 'pg_rewrite'::regclass),
        read (oid) AS (
            SELECT unnest($1)
            UNION SELECT uses.oid FROM read JOIN uses ON view = read.oid
            WHERE catalog = 'pg_class'::regclass),
        {FAMILY},
        types (relation, number, oid) AS (
            SELECT attrelid, attnum, atttypid FROM read JOIN pg_attribute ON attrelid = read.oid
            WHERE atttypid >= 16384
            UNION SELECT relation, number, part FROM types JOIN pg_type USING (oid), LATERAL (
                VALUES (typbasetype), (typelem)
                UNION SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid) parts (part)
            WHERE part >= 16384)
    SELECT (
        SELECT jsonb_agg(jsonb_build_object(
            'oid', c.oid::int8,
            'name', format('%s.%I', relnamespace::regnamespace, relname),
            'is_view', relkind IN ('v', 'm'),
            'definition', concat(
                (SELECT xmin FROM pg_rewrite WHERE ev_class = c.oid AND rulename = '_RETURN'),
                (SELECT string_agg(concat(' ', relrowsecurity, xmin), '' ORDER BY polname)
                 FROM pg_policy WHERE polrelid = c.oid AND $3)),
            'contents', CASE relkind WHEN 'm' THEN c.xmin::text ELSE '' END,
            'descendants', (
                SELECT sum({DESCENDANT_HASH})::text
                FROM family WHERE root = c.oid),
            'storage', (
                SELECT sum({STORAGE_HASH})::text
                FROM family JOIN pg_class member USING (oid) WHERE root = c.oid),
            'columns', (
                SELECT coalesce(jsonb_object_agg(attname, jsonb_build_object(
                    'number', attnum,
                    'sql_type', concat_ws(' ',
                        CASE atttypid WHEN 'varchar'::regtype THEN 'text'::regtype ELSE atttypid END::oid,
                        attcollation,
                        (SELECT string_agg(concat(member.attname, member.atttypid), ' '
                            ORDER BY member.attrelid, member.attnum)
                         FROM types JOIN pg_type USING (oid)
                         JOIN pg_attribute member ON member.attrelid = typrelid
                         WHERE relation = c.oid AND number = a.attnum)),
                    'version', a.xmin::text,
                    'has_default', atthasdef OR atthasmissing,
                    'default', coalesce((
                        SELECT oid::int8 FROM pg_attrdef WHERE adrelid = c.oid AND adnum = a.attnum), 0),
                    'is_generated', attgenerated <> '',
                    'labels', (
                        SELECT coalesce(jsonb_object_agg(pg_enum.oid, pg_enum.xmin::text), '{{}}')
                        FROM types JOIN pg_enum ON enumtypid = types.oid
                        WHERE relation = c.oid AND number = a.attnum))), '{{}}')
                FROM pg_attribute a WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped))
            ORDER BY c.oid)
        FROM read JOIN pg_class c USING (oid) WHERE relkind IN ('r', 'p', 'v', 'm', 'f')
    ) AS relations, (
        SELECT coalesce(jsonb_object_agg(proname, version), '{{}}') FROM (
            SELECT proname, sum(xmin::text::int8)::text AS version
            FROM pg_proc WHERE oid >= 16384 AND pronamespace <> 'freshet'::regnamespace
                AND proname = ANY ($2::name[] || ARRAY(
                    SELECT proname FROM read JOIN uses ON view = read.oid
                    JOIN pg_proc ON pg_proc.oid = uses.oid WHERE catalog = 'pg_proc'::regclass))
            GROUP BY proname) called
    ) AS functions")
}

/// A relation that the settings name.
struct Named {
    oid: u32,
    shown: ShownColumns,
}

impl SourceQuery {
    /// Read it before the rows that it is to vouch for.
    pub async fn state(&self, session: &Session) -> Result<SourceState> {
        let collection = &self.collection;
        let named = self.named_relations();
        let oids = Vec::from_iter(named.iter().map(|each| each.oid));
        let sql = format!(
            "{}, ({}) AS database, {} AS server_version",
            catalog_state_sql(),
            source_states::DATABASE_SQL,
            captures::SERVER_VERSION_SQL
        );
        let row = session
            .row(
                &sql,
                &[&oids, &self.called_names(), &collection.row_security],
            )
            .await?;
        let relations: Option<Json<Vec<RelationState>>> = row.try_get("relations")?;
        let mut relations = relations
            .map(|Json(relations)| relations)
            .unwrap_or_default();
        for relation in &mut relations {
            keep_shown_columns(relation, &named);
            for withheld in self
                .withheld
                .iter()
                .filter(|each| each.table == relation.oid)
            {
                relation.columns.remove(&withheld.column);
            }
        }
        let Json(functions) = row.try_get("functions")?;
        let mut state = SourceState {
            server_version: row.get("server_version"),
            portable: String::new(),
            database: row.get("database"),
            table: self.table.oid,
            is_named_table: Table::find_oid(session, &collection.table).await?
                == Some(self.table.oid),
            key: self.key.description(),
            definition: self.definition_hash(),
            query: self.query_hash(),
            settings: self.own_settings_hash(),
            has_fixed_fields: self.has_fixed_fields(),
            trigger_gaps: captures::find(session, &collection.name).await?.gaps,
            relations,
            functions,
        };
        state.portable = portable::hash(session, &state, collection.row_security).await?;
        Ok(state)
    }

    /// A hash of all that makes a document from its rows. Source states store it.
    pub fn query_hash(&self) -> String {
        let collection = &self.collection;
        let mut selected = Vec::new();
        if !self.has_fixed_fields() {
            selected.extend(self.columns.iter().map(|column| &column.sql));
        }
        let all = json!([
            self.settings_hash(),
            selected,
            collection.filter,
            collection.identifier,
            collection.text_features,
            collection.row_security,
            collection.mature_table.is_some(),
            collection.deleted_table.is_some(),
        ]);
        format!("{:016x}", xxh3_64(all.to_string().as_bytes()))
    }

    /// A hash of the mappings and analysis that an index would get now. The number of shards is left
    /// out, because no document is wrong for it.
    pub fn definition_hash(&self) -> String {
        let mut definition =
            definition::for_loading(&self.collection, &self.fields, self.key.key_type(), 0);
        definition["settings"]["index.number_of_shards"].take();
        definition.sort_all_objects();
        format!("{:016x}", xxh3_64(definition.to_string().as_bytes()))
    }

    fn own_settings_hash(&self) -> String {
        let Collection {
            table,
            key,
            identifier,
            filter,
            text_fields,
            filter_fields,
            language,
            index,
            ..
        } = &self.collection;
        let Contents {
            columns,
            fields,
            include,
        } = self.collection.contents();
        let mut all = format!(
            "{table} {key} {identifier} {filter:?} {text_fields:?} {filter_fields:?} {columns:?} {fields:?} {include:?} {language:?} {:?}",
            index.custom
        );
        if let Some(search) = &self.collection.search {
            all.push_str(&search.document_settings(&self.collection));
        }
        if let Some(embedding) = &self.collection.embedding {
            all.push_str(&json!(embedding.recipe()).to_string());
        }
        format!("{:016x}", xxh3_64(all.as_bytes()))
    }

    fn has_fixed_fields(&self) -> bool {
        self.collection.shape.fixed_columns().is_some()
    }

    fn named_relations(&self) -> Vec<Named> {
        let collection = &self.collection;
        let identifier = self.identifier.column_names();
        let mut own = self.shown.clone();
        if self.has_fixed_fields() {
            own = ShownColumns::Only(
                self.columns
                    .iter()
                    .map(|column| column.name.clone())
                    .collect(),
            );
            own.add(&self.key.column_names());
            own.add(&identifier);
            own.add_named_in(
                collection.filter.as_deref().unwrap_or_default(),
                &self.table,
            );
        }
        let mut named = vec![Named {
            oid: self.table.oid,
            shown: own,
        }];
        for watch in &self.routes.watches {
            // One under a view is found through that view.
            if !watch.is_under_a_view {
                named.push(Named {
                    oid: watch.table.oid,
                    shown: watch.shown.clone(),
                });
            }
        }
        for view in &self.routes.views {
            named.push(Named {
                oid: *view,
                shown: ShownColumns::All,
            });
        }
        for oid in &self.moderation_tables {
            let shown =
                ShownColumns::Only(identifier.iter().map(|name| name.to_string()).collect());
            named.push(Named { oid: *oid, shown });
        }
        named
    }

    /// Each word of its SQL that may be the name of a function.
    fn called_names(&self) -> Vec<String> {
        let selected = self.columns.iter().map(|column| &column.sql);
        let mut names = BTreeSet::new();
        for sql in selected.chain(&self.collection.filter) {
            for before_bracket in sql.split('(') {
                let end = before_bracket.trim_end().trim_end_matches('"');
                let word = end
                    .rsplit(|character: char| !character.is_alphanumeric() && character != '_')
                    .next();
                names.extend(
                    word.into_iter()
                        .flat_map(|word| [word.to_owned(), word.to_lowercase()]),
                );
            }
        }
        Vec::from_iter(names)
    }
}

fn keep_shown_columns(relation: &mut RelationState, named: &[Named]) {
    let uses = Vec::from_iter(named.iter().filter(|each| each.oid == relation.oid));
    relation.is_under_a_view = uses.is_empty();
    if !uses.is_empty() {
        relation
            .columns
            .retain(|name, _| uses.iter().any(|each| each.shown.contains(name)));
    }
}
