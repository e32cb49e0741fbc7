//! The settings for `init --table`. It only reads Postgres.

use anyhow::Result;
use freshet_shared::document::columns::FieldType;
use freshet_shared::postgres::Session;
use freshet_shared::source::{Table, TableKind, field_type, is_field_name};
use freshet_shared::usage;

use super::include_path::{self, Relation};
use super::section::Section;
use super::{NewCollection, collection_name, key};

/// A table that `--include` reaches, and those that it reaches from there.
struct Branch {
    name: String,
    relation: Relation,
    branches: Vec<Branch>,
}

/// What a table's columns become.
#[derive(Default)]
struct Columns {
    /// As the setting `columns` lists them.
    entries: Vec<String>,
    texts: Vec<String>,
    /// No field can have their names.
    left_out: Vec<String>,
}

pub async fn describe(
    session: &Session,
    given: &str,
    key: &[String],
    paths: &[String],
) -> Result<NewCollection> {
    let table = Table::require(session, given).await?;
    let key = key::choose(session, &table, key).await?;
    let mut branches = Vec::new();
    for path in paths {
        add_path(session, &table, &mut branches, path).await?;
    }
    let name = collection_name(given.rsplit('.').next().unwrap_or(given).trim_matches('"'));
    let mut section = Section::of_collection(&name);
    let Columns {
        entries,
        mut texts,
        left_out,
    } = columns_of(&table, &branches);
    texts.retain(|text| !key.contains(text));
    for branch in &branches {
        add_section(&mut section, branch, "", &mut texts);
    }

    section.set("table", given);
    section.set_names("key", &key);
    section.comment(
        "Each becomes a field. Anyone who can search sees them, so take out what is private.",
    );
    section.set_columns(entries);
    section.comment("These are searched, and scanned for sensitive terms.");
    section.set("text_fields", texts);
    section.comment("Only rows that meet this condition are indexed.\nfilter = \"published\"");
    comment_on_left_out(&mut section, &left_out);
    if table.has("mature") {
        section.comment("The table has its own `mature` column.");
        section.set("legacy_fields", false);
    }
    if table.kind == TableKind::View {
        section.comment("For triggers, name each table under the view, with its column that holds the view's key.");
        section.comment("base_tables = [{ table = \"products\", key = \"id\" }]");
    }
    Ok(NewCollection {
        name,
        toml: section.to_string(),
        definition: None,
        warnings: Vec::new(),
    })
}

async fn add_path(
    session: &Session,
    root: &Table,
    mut branches: &mut Vec<Branch>,
    path: &str,
) -> Result<()> {
    let mut parent = root.clone();
    for step in path.split('.') {
        if step.is_empty() {
            return Err(usage!(
                "--include is {path:?}; write table names with dots between them, as album.artist"
            ));
        }
        let position = match branches.iter().position(|branch| branch.name == step) {
            Some(position) => position,
            None => {
                let relation = include_path::follow(session, &parent, step).await?;
                branches.push(Branch {
                    name: step.to_owned(),
                    relation,
                    branches: Vec::new(),
                });
                branches.len() - 1
            }
        };
        let branch = &mut branches[position];
        parent = branch.relation.table.clone();
        branches = &mut branch.branches;
    }
    Ok(())
}

/// The joins are written out, so that a foreign key that is added later changes nothing.
fn add_section(parent: &mut Section, branch: &Branch, path: &str, texts: &mut Vec<String>) {
    let Relation {
        table, on, through, ..
    } = &branch.relation;
    let path = format!("{path}{}.", branch.name);
    let section = parent.include(&branch.name);
    section.set("table", table.name.as_str());
    section.set_join("on", &on.parent, &on.child);
    if let Some(link) = through {
        section.set("through", link.table.name.as_str());
        section.set_join("through_on", &link.on.parent, &link.on.child);
    }
    let mut columns = columns_of(table, &branch.branches);
    // A vector belongs to its own table's documents, and the engine takes none in a list.
    let is_vector = |entry: &String| {
        table
            .column(entry)
            .is_ok_and(|column| field_type(&column.base_type) == Some(FieldType::Vector))
    };
    columns.entries.retain(|entry| !is_vector(entry));
    section.set_columns(columns.entries);
    comment_on_left_out(section, &columns.left_out);
    texts.extend(columns.texts.iter().map(|name| format!("{path}{name}")));
    for inner in &branch.branches {
        add_section(section, inner, &path, texts);
    }
}

/// An included table takes the place of a column of its name.
fn columns_of(table: &Table, branches: &[Branch]) -> Columns {
    let mut columns = Columns::default();
    for column in table
        .columns
        .iter()
        .filter(|column| branches.iter().all(|branch| branch.name != column.name))
    {
        let name = &column.name;
        if !is_field_name(name) {
            columns.left_out.push(name.clone());
            continue;
        }
        columns.entries.push(format!(
            "{name}{}",
            column.suggested_cast().unwrap_or_default()
        ));
        if field_type(&column.base_type) == Some(FieldType::Text) {
            columns.texts.push(name.clone());
        }
    }
    columns
}

fn comment_on_left_out(section: &mut Section, names: &[String]) {
    for name in names {
        section.comment(&format!("{name:?} is left out, because no field can have that name. `fields` can give it another."));
    }
}
