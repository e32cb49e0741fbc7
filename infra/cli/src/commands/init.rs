//! `freshet init`. It reads the catalog, and writes one new file.

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use freshet_shared::document::columns::FieldType;
use freshet_shared::postgres::Database;
use freshet_shared::settings::Settings;
use freshet_shared::source::{Column, Table, TableKind, field_type, is_field_name};
use freshet_shared::usage;
use freshet_shared::variables::Variables;
use serde_json::json;
use toml::Value;

use crate::app::DEFAULT_SETTINGS;
use crate::output::Output;

const GENERAL: &str = include_str!("init/general.toml");
const PRESET: &str = include_str!("init/preset.toml");

pub async fn init(config: Option<&Path>, table: Option<&str>, output: Output) -> Result<()> {
    let collections = match table {
        None => PRESET.to_owned(),
        Some(name) => {
            let session = Database::new(&Variables::from_environment(), "DATABASE_URL")?
                .session()
                .await?;
            describe(name, &Table::require(&session, name).await?)?
        }
    };
    let text = format!("{GENERAL}\n{collections}");
    let names: Vec<String> = Settings::parse(text.as_bytes())?
        .collections
        .into_keys()
        .collect();
    let path = config.unwrap_or(Path::new(DEFAULT_SETTINGS));
    let file = std::fs::File::create_new(path).map_err(|error| {
        usage!(
            "cannot create {}: {error}; move it, or pass --config",
            path.display()
        )
    });
    file?.write_all(text.as_bytes())?;
    let next = format!(
        "next: `freshet migrate`, then `freshet refresh {}`",
        names.last().map_or("", String::as_str)
    );
    output.result(
        json!({"path": path, "collections": names}),
        format!("wrote {}; {next}", path.display()),
    )
}

fn describe(given: &str, table: &Table) -> Result<String> {
    let candidates: Vec<&Column> = table
        .columns
        .iter()
        .filter(|column| table.key(&column.name).is_ok())
        .collect();
    let is_view = table.kind == TableKind::View;
    let by_preference: [&dyn Fn(&Column) -> bool; 4] = [
        &|column| column.is_primary,
        &|column| column.is_unique && column.is_required,
        &|column| column.name.eq_ignore_ascii_case("id"),
        &|column| column.is_unique || is_view,
    ];
    let key = by_preference
        .iter()
        .find_map(|fits| candidates.iter().find(|column| fits(column)));
    let key = key.ok_or_else(|| {
        usage!(
            "{} has no unique integer, UUID or text column; add one, or index a view that has one",
            table.name
        )
    })?;

    let carried = |column: &&Column| is_field_name(&column.name);
    let entry = |column: &Column| {
        format!(
            "{}{}",
            column.name,
            column.suggested_cast().unwrap_or_default()
        )
    };
    let columns: Vec<String> = table.columns.iter().filter(carried).map(entry).collect();
    let is_text = |column: &&Column| {
        field_type(&column.base_type) == Some(FieldType::Text) && column.name != key.name
    };
    let texts: Vec<&str> = table
        .columns
        .iter()
        .filter(carried)
        .filter(is_text)
        .map(|column| column.name.as_str())
        .collect();

    let bare = given.rsplit('.').next().unwrap_or(given).trim_matches('"');
    let name: String = bare
        .chars()
        .map(|letter| {
            if letter.is_ascii_alphanumeric() || letter == '-' {
                letter
            } else {
                '_'
            }
        })
        .take(32)
        .collect();
    let name = Some(name.trim_start_matches(['_', '-']))
        .filter(|name| !name.is_empty())
        .unwrap_or("works");
    let mut lines = vec![
        format!("[collections.{name}]"),
        format!("table = {}", Value::from(given)),
        format!("key = {}", Value::from(key.name.as_str())),
        "# Each becomes a field. Anyone who can search sees them, so take out what is private."
            .into(),
        format!("columns = {}", Value::from(columns)),
        "# These are searched, and scanned for sensitive terms.".into(),
        format!("text_fields = {}", Value::from(texts)),
        "# Only rows that meet this condition are indexed.\n# filter = \"published\"".into(),
    ];
    for column in table.columns.iter().filter(|column| !carried(column)) {
        lines.push(format!(
            "# {:?} is left out, because no field can have that name. A view can rename it.",
            column.name
        ));
    }
    if table.has("mature") {
        lines.push("# The table has its own `mature` column.\nlegacy_fields = false".into());
    }
    if is_view {
        lines.push("# For triggers, name each table under the view, with its column that holds the view's key.".into());
        lines.push("# base_tables = [{ table = \"products\", key = \"id\" }]".into());
    }
    Ok(lines.join("\n") + "\n")
}
