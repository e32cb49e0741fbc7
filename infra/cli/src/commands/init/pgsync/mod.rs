//! The settings for `init --from-pgsync`: PGSync's documents, under PGSync's ids. It only reads
//! Postgres.
//!
//! Whatever has no counterpart becomes a warning, on the terminal and in the file.

mod analysis;
mod definition;
mod field;
mod object;
mod schema;

use std::path::Path;

use anyhow::{Context, Result};
use freshet_shared::postgres::Session;
use freshet_shared::source::is_field_name;
use freshet_shared::usage;
use serde_json::{Value, json};

use self::field::{Field, Kind};
use self::object::{Child, Object, Warnings};
use self::schema::Entry;
use super::section::Section;
use super::{NewCollection, collection_name, definition_file, key};

pub async fn import(session: &Session, path: &Path) -> Result<Vec<NewCollection>> {
    let mut collections = Vec::new();
    for entry in schema::read(path)? {
        let index = entry.index.clone().unwrap_or_default();
        collections.push(
            import_one(session, &index, entry)
                .await
                .with_context(|| format!("the index {index:?}"))?,
        );
    }
    Ok(collections)
}

async fn import_one(session: &Session, index: &str, entry: Entry) -> Result<NewCollection> {
    let name = collection_name(index);
    let mut warnings = entry_warnings(session, &entry, index, &name).await?;
    let mut root = Object::read(session, entry.nodes.clone(), &mut warnings).await?;
    leave_out_reserved_names(&mut root, &mut warnings);
    let key = key_columns(session, &root, &mut warnings).await?;
    if root.node.base_tables.len() > 1 {
        let text = "each of base_tables is taken to hold the view's key; give a lookup table `on` in place of `key`";
        warnings.add(&root.node, text);
    }
    let properties = definition::properties(&entry, &root, &mut warnings);

    let mut section = Section::of_collection(&name);
    section.comment(&format!(
        "From PGSync's index {index:?}. DATABASE_URL must name its database, {:?}.",
        entry.database
    ));
    section.set("table", root.table.name.as_str());
    section.set_names("key", &key);
    let mut texts = Vec::new();
    write_object(&mut section, &root, "", &properties, &mut texts);
    section.comment("These are searched, and scanned for sensitive terms.");
    section.set("text_fields", texts);
    section.set("write_nulls", true);
    section.set("legacy_fields", false);
    write_base_tables(&mut section, &root, &key);

    let settings = definition::take_settings(&entry, &mut section);
    let has_definition = !settings.is_empty() || properties != json!({});
    let definition = has_definition
        .then(|| json!({"settings": settings, "mappings": {"properties": properties}}));
    if has_definition {
        section.set("index.definition", definition_file(&name));
    }
    for warning in &warnings.0 {
        section.comment(&format!("Unlike PGSync: {warning}."));
    }
    Ok(NewCollection {
        name,
        toml: section.to_string(),
        definition,
        warnings: warnings.0,
    })
}

async fn entry_warnings(
    session: &Session,
    entry: &Entry,
    index: &str,
    name: &str,
) -> Result<Warnings> {
    let mut warnings = Vec::new();
    let database: String = session
        .value("SELECT current_database()::text", &[])
        .await?;
    if database != entry.database && !entry.database.contains('$') {
        warnings.push(format!(
            "its database is {:?}, and DATABASE_URL names {database:?}",
            entry.database
        ));
    }
    if name != index {
        warnings.push(format!(
            "no collection or alias can be named {index:?}, so searches must use {name:?}"
        ));
    }
    let is_set = |value: &Value| !value.is_null() && *value != json!([]);
    for (key, _) in entry.other.iter().filter(|(_, value)| is_set(value)) {
        warnings.push(format!("{key} has no counterpart, and is not applied"));
    }
    Ok(Warnings(warnings))
}

fn leave_out_reserved_names(root: &mut Object, warnings: &mut Warnings) {
    let names = root
        .fields
        .iter()
        .map(|field| &field.name)
        .chain(root.children.iter().map(|child| &child.label));
    for name in names.filter(|name| !is_field_name(name)) {
        warnings.add(
            &root.node,
            &format!("{name:?} is left out, since no field can have that name"),
        );
    }
    root.fields.retain(|field| is_field_name(&field.name));
    root.children.retain(|child| is_field_name(&child.label));
}

/// PGSync sorts a real key's columns by name, and keeps the order of its own setting.
async fn key_columns(
    session: &Session,
    root: &Object,
    warnings: &mut Warnings,
) -> Result<Vec<String>> {
    let primary = root
        .table
        .unique_keys(session)
        .await?
        .into_iter()
        .find(|key| key.is_primary);
    let mut columns = root.node.primary_key.clone();
    if let Some(primary) = primary {
        columns = primary.columns;
        columns.sort();
    }
    if columns.is_empty() {
        return Err(usage!(
            "{} has no primary key; set primary_key in the schema",
            root.table.name
        ));
    }
    for name in &columns {
        let column = root.table.column(name)?;
        let base_type = column.base_type.as_str();
        if ["bool", "bpchar", "timestamp", "timestamptz"].contains(&base_type) {
            let declared = &column.declared_type;
            warnings.add(&root.node, &format!("ids can differ, since PGSync prints the key {name:?} ({declared}) in its own way"));
        }
        if base_type == "numeric" {
            warnings.add(
                &root.node,
                &format!(
                    "ids differ where {name:?} is below 0.000001, which PGSync prints as 1E-7"
                ),
            );
        }
        if columns.len() > 1 && Field::of_column(column).kind == Kind::Text {
            warnings.add(
                &root.node,
                &format!("ids differ where {name:?} holds | or \\, which freshet escapes"),
            );
        }
    }
    key::choose(session, &root.table, &columns).await
}

/// Adds the paths of its texts to `texts`. `properties` has the schema's mappings for this object.
fn write_object(
    section: &mut Section,
    object: &Object,
    path: &str,
    properties: &Value,
    texts: &mut Vec<String>,
) {
    let is_a_column = |field: &&Field| field.column.as_ref() == Some(&field.name);
    let (columns, computed): (Vec<_>, Vec<_>) = object.fields.iter().partition(is_a_column);
    section.set_columns(
        columns
            .into_iter()
            .map(|field| field.name.clone())
            .collect(),
    );
    for field in computed {
        section.set_field(&field.name, &field.sql);
    }
    for field in object
        .fields
        .iter()
        .filter(|field| is_searched(field, &properties[&field.name]))
    {
        texts.push(format!("{path}{}", field.name));
    }
    for child in &object.children {
        let path = format!("{path}{}", child.label);
        write_child(
            section.include(&child.label),
            child,
            &path,
            &properties[&child.label],
            texts,
        );
    }
}

fn write_child(
    section: &mut Section,
    child: &Child,
    path: &str,
    mapping: &Value,
    texts: &mut Vec<String>,
) {
    let Child {
        relationship,
        object,
        ..
    } = child;
    section.set("table", object.table.name.as_str());
    match (
        relationship.through_tables.first(),
        &relationship.foreign_key,
    ) {
        (Some(link), _) => section.set("through", object.node.qualified(link)),
        (None, Some(key)) if !key.parent.is_empty() => {
            section.set_join("on", &key.parent, &key.child)
        }
        (None, _) => {}
    }
    section.set("many", child.is_list);
    let Some(value) = object.fields.first().filter(|_| child.is_scalar) else {
        if mapping["type"] == "nested" {
            section.set("nested", true);
        }
        return write_object(
            section,
            object,
            &format!("{path}."),
            &mapping["properties"],
            texts,
        );
    };
    section.set("value", value.name.as_str());
    if value.column.is_none() {
        section.set_field(&value.name, &value.sql);
    }
    if is_searched(value, mapping) {
        texts.push(path.to_owned());
    }
}

/// The engine analyses every string of PGSync's that the schema does not map otherwise.
fn is_searched(field: &Field, mapping: &Value) -> bool {
    matches!(field.kind, Kind::Text | Kind::Texts)
        && !field.is_like_a_secret()
        && (mapping["type"].is_null() || mapping["type"] == "text")
}

/// PGSync takes a row of each for the view's row with the same key.
fn write_base_tables(section: &mut Section, root: &Object, key: &[String]) {
    let entry = |table: &String| {
        let pairs = [
            ("table", root.node.qualified(table).into()),
            ("key", key.to_vec().into()),
        ];
        toml::Value::Table(
            pairs
                .into_iter()
                .map(|(name, value)| (name.to_owned(), value))
                .collect(),
        )
    };
    if !root.node.base_tables.is_empty() {
        section.comment("Each `key` must name that table's columns which hold the view's key.");
        section.set(
            "base_tables",
            Vec::from_iter(root.node.base_tables.iter().map(entry)),
        );
    }
}
