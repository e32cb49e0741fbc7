//! The settings for `init --table`. It only reads Postgres.

use anyhow::Result;
use freshet_shared::document::columns::FieldType;
use freshet_shared::postgres::Session;
use freshet_shared::settings::Settings;
use freshet_shared::source::{Table, TableKind, field_type, is_field_name};
use freshet_shared::usage;

use super::include_path::{self, Relation};
use super::search::{self, TextColumn};
use super::section::Section;
use super::{CACHE_SECONDS, NewCollection, collection_name, key, samples};
use freshet_shared::internal::looks_like_a_secret;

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
    /// Left out too.
    secrets: Vec<String>,
}

/// What the sections of the included tables add to the collection's own.
struct Found<'a> {
    texts: Vec<Texts<'a>>,
    /// The path of each column that was left out as a secret.
    secrets: Vec<String>,
}

/// One table's share of `text_fields`.
struct Texts<'a> {
    table: &'a Table,
    /// What the paths of its fields begin with.
    prefix: String,
    columns: Vec<String>,
}

/// `file` is what the settings say without this collection.
pub async fn describe(
    session: &Session,
    file: &Settings,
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
        secrets,
    } = columns_of(&table, &branches);
    texts.retain(|text| !key.contains(text));
    let mut found = Found {
        texts: vec![Texts {
            table: &table,
            prefix: String::new(),
            columns: texts,
        }],
        secrets: secrets.clone(),
    };
    for branch in &branches {
        add_section(&mut section, branch, "", &mut found);
    }
    let mut warnings = warnings_of(&found.secrets, &key);
    let text_columns = with_samples(session, &found.texts, &mut warnings).await;
    if !text_columns.is_empty() {
        search::add_section(&mut section, &text_columns);
    }

    section.set("table", given);
    section.set_names("key", &key);
    section.comment(
        "Each becomes a field. Anyone who can search sees them, so take out what is private.",
    );
    section.set_columns(entries);
    section.comment("These are searched, and scanned for sensitive terms.");
    let paths = text_columns.into_iter().map(|column| column.path);
    section.set("text_fields", Vec::from_iter(paths));
    section.comment("A search finds each form of a word in this language, as kettle for kettles.");
    section.set("language", "english");
    // The file's other collections must keep what they have.
    if file.mock_terms {
        section.comment("No text counts as sensitive until SENSITIVE_TERMS_URL names a list.");
        section.set("mock_terms", false);
    }
    if file.cache.ttl_seconds > CACHE_SECONDS.into() {
        section.comment("With Redis, a cached search lacks a new row for this long.");
        section.set("cache_seconds", CACHE_SECONDS);
    }
    section.comment("Only rows that meet this condition are indexed.\nfilter = \"published\"");
    comment_on_left_out(&mut section, &left_out, &secrets);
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
        warnings,
    })
}

async fn with_samples(
    session: &Session,
    texts: &[Texts<'_>],
    warnings: &mut Vec<String>,
) -> Vec<TextColumn> {
    let mut found = Vec::new();
    for each in texts.iter().filter(|each| !each.columns.is_empty()) {
        let samples = samples::read(session, each.table, &each.columns).await;
        if let Err(error) = &samples {
            warnings.push(format!(
                "the first rows of {} could not be read ({error}); check the `search` table, \
                 which goes by the columns' names alone",
                each.table.name
            ));
        }
        let mut samples = samples.unwrap_or_default().into_iter();
        found.extend(each.columns.iter().map(|name| TextColumn {
            path: format!("{}{name}", each.prefix),
            samples: samples.next().unwrap_or_default(),
        }));
    }
    found
}

fn warnings_of(secrets: &[String], key: &[String]) -> Vec<String> {
    let warning = |column: &String| {
        if key.contains(column) {
            format!(
                "{column:?} looks like a secret, and as the key it is in each document's id; if it is one, set another `key`"
            )
        } else {
            format!(
                "left out {column:?}, which looks like a secret; if it is none, add it to `columns`"
            )
        }
    };
    secrets.iter().map(warning).collect()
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
fn add_section<'a>(parent: &mut Section, branch: &'a Branch, path: &str, found: &mut Found<'a>) {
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
    comment_on_left_out(section, &columns.left_out, &columns.secrets);
    let with_path = |name: &String| format!("{path}{name}");
    found.texts.push(Texts {
        table,
        prefix: path.clone(),
        columns: columns.texts,
    });
    found.secrets.extend(columns.secrets.iter().map(with_path));
    for inner in &branch.branches {
        add_section(section, inner, &path, found);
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
        if looks_like_a_secret(name) {
            columns.secrets.push(name.clone());
            continue;
        }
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

fn comment_on_left_out(section: &mut Section, misnamed: &[String], secrets: &[String]) {
    for name in secrets {
        section.comment(&format!(
            "{name:?} is left out, because it looks like a secret."
        ));
    }
    for name in misnamed {
        section.comment(&format!("{name:?} is left out, because no field can have that name. `fields` can give it another."));
    }
}
