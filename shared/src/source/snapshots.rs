//! Snapshots of the SQL and the index definitions that settings and a table turn into.

use super::node::Node;
use super::{Column, ModerationTable, ReadCursor, SourceQuery, SourceSchema, Table, TableKind};
use crate::document::definition;
use crate::key::KeyRange;
use crate::settings::{Collection, Settings};
use crate::store::decisions::Aspect;

const PRESET_COLUMNS: &str = "id:int4 identifier:uuid created_on:timestamptz license:varchar \
    provider:varchar source:varchar category:varchar title:varchar creator:varchar url:text \
    standardized_popularity:float8 meta_data:jsonb tags:jsonb width:int4 height:int4 \
    duration:int4 filetype:varchar alt_files:jsonb";

const PRODUCT_COLUMNS: &str = "sku:text name:text code:bpchar price:numeric stock:int4 \
    adult:bool added:date details:jsonb score:float8";

const PRODUCT_SETTINGS: &str = "
    [collections.products]
    table = 'products'
    key = 'sku'
    filter = 'stock > 0'
    text_fields = ['name']
    provider_flag = 'adult'
    popularity.score_column = 'score'";

/// `columns` is a list of `name:type`.
pub(super) fn table(name: &str, columns: &str) -> Table {
    let column = |entry: &str| {
        let (name, sql_type) = entry.split_once(':').unwrap();
        Column {
            name: name.into(),
            declared_type: sql_type.into(),
            base_type: sql_type.into(),
            is_array: false,
            is_required: true,
            has_default: false,
            is_indexed: false,
            is_unique: false,
            is_primary: false,
            is_deterministic: true,
            type_schema: "pg_catalog".into(),
            collation: (sql_type == "text").then(|| "\"default\"".into()),
        }
    };
    let columns = columns.split_whitespace().map(column).collect();
    Table {
        oid: 1,
        name: format!("public.{name}"),
        kind: TableKind::Plain,
        columns,
    }
}

fn schema(collection: &Collection, columns: &str) -> SourceSchema {
    let own = table(&collection.table, columns);
    let mut schema = SourceSchema::of_root(collection, &Node::bare(own)).unwrap();
    let moderation = |aspect: Aspect| {
        let listing = table(aspect.host_table(collection)?, "identifier:uuid");
        Some(ModerationTable::new(listing, collection, aspect).unwrap())
    };
    schema.sensitive_table = moderation(Aspect::Sensitive);
    schema.deindexed_table = moderation(Aspect::Deindexed);
    schema
}

fn assert_snapshots(settings: &str, name: &str, columns: &str) {
    let settings = Settings::parse(settings.as_bytes()).unwrap();
    let collection = &settings.collections[name];
    let source = SourceQuery::new(collection, schema(collection, columns));

    let range = KeyRange {
        after: Some("1".into()),
        through: Some("9".into()),
    };
    let sql = source
        .page_sql(&ReadCursor::range(&range), 100, 1024)
        .unwrap();
    let one_line = sql.split_whitespace().collect::<Vec<_>>().join(" ");
    let lines = one_line
        .replace(", ", ",\n")
        .replace(" AND ", "\nAND ")
        .replace(" + ", "\n+ ");
    insta::assert_snapshot!(format!("{name}_page_sql"), lines);

    let index = definition::for_loading(collection, &source.fields, source.key.key_type(), 0);
    insta::assert_snapshot!(format!("{name}_definition"), format!("{index:#}"));
}

#[test]
fn the_presets_sql_and_definitions_are_as_recorded() {
    assert_snapshots("", "image", PRESET_COLUMNS);
    assert_snapshots("", "audio", PRESET_COLUMNS);
}

#[test]
fn a_plain_tables_sql_and_definition_are_as_recorded() {
    assert_snapshots(PRODUCT_SETTINGS, "products", PRODUCT_COLUMNS);
}

#[test]
fn the_hashes_in_a_source_state_are_as_recorded() {
    let mut hashes = Vec::new();
    for (settings, name, columns) in [
        ("", "image", PRESET_COLUMNS),
        (PRODUCT_SETTINGS, "products", PRODUCT_COLUMNS),
    ] {
        let settings = Settings::parse(settings.as_bytes()).unwrap();
        let collection = &settings.collections[name];
        let source = SourceQuery::new(collection, schema(collection, columns));
        hashes.extend([
            source.query_hash(),
            source.definition_hash(),
            source.key.description(),
        ]);
    }
    insta::assert_snapshot!("state_hashes", hashes.join("\n"));
}
