//! `freshet init`. It reads the catalog and a few rows, and writes the settings file and any index definitions.

mod include_path;
mod key;
mod pgsync;
mod samples;
mod saved_as;
mod search;
mod section;
mod table;

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use freshet_shared::indices::Index;
use freshet_shared::internal::capture::ChangeCapture;
use freshet_shared::internal::source::{included_partitions, refuse_extension_tables};
use freshet_shared::postgres::{Database, Session, removal};
use freshet_shared::settings::{self, CaptureMethod, Settings};
use freshet_shared::source::SourceQuery;
use freshet_shared::variables::Variables;
use freshet_shared::{refused, usage};
use serde_json::json;

use self::saved_as::SavedAs;
use crate::app::DEFAULT_SETTINGS;
use crate::arguments::{CaptureChoice, Init, Up};
use crate::output::Output;

const GENERAL: &str = include_str!("general.toml");
const PRESET: &str = include_str!("preset.toml");
const MAX_NAME_CHARACTERS: usize = 32;
/// No invalidation can name a new row, so a cached search lacks it until it expires.
const CACHE_SECONDS: u32 = 5;

const FROM_THE_LOG: &str = "# `freshet capture start` reads the write-ahead log, and adds no trigger.\n\
                            capture = \"log\"";
const LOG_HINT: &str = "freshet follows it by triggers; to read the write-ahead log as PGSync does, \
                        set capture = \"log\", or pass --capture log";

/// The settings for one more collection.
struct NewCollection {
    name: String,
    /// Its sections of the settings file.
    toml: String,
    /// The content of its `index.definition`.
    definition: Option<serde_json::Value>,
    /// What the user must know before relying on it.
    warnings: Vec<String>,
}

impl NewCollection {
    fn capture_from_the_log(&mut self) {
        let (heading, rest) = self.toml.split_once('\n').unwrap_or((&self.toml, ""));
        self.toml = format!("{heading}\n{FROM_THE_LOG}\n{rest}");
    }
}

pub async fn init(config: Option<&Path>, arguments: &Init, output: Output) -> Result<()> {
    let path = config.unwrap_or(Path::new(DEFAULT_SETTINGS));
    if arguments.table.is_none() && arguments.from_pgsync.is_none() {
        let mut text = format!("{GENERAL}\n{PRESET}");
        if arguments.capture == Some(CaptureChoice::Log) {
            text = format!("{}\n\n[defaults]\n{FROM_THE_LOG}\n", text.trim_end());
        }
        create(path, &text)?;
        return report(
            output,
            path,
            Settings::parse(text.as_bytes())?
                .collections
                .into_keys()
                .collect(),
            &[],
        );
    }

    let written = write_collections(path, arguments).await?;
    report(output, path, written.names, &written.warnings)?;
    if written.failures.is_empty() {
        return Ok(());
    }
    Err(refused!(
        "correct {} before you go on:\n{}",
        path.display(),
        written.failures.join("\n")
    ))
}

/// For `freshet up`. Returns the collection's name.
pub async fn add_table(path: &Path, arguments: &Up, output: Output) -> Result<String> {
    let arguments = Init {
        table: Some(arguments.table.clone()),
        key: arguments.key.clone(),
        include: arguments.include.clone(),
        from_pgsync: None,
        capture: arguments.capture,
    };
    let Written {
        mut names,
        warnings,
        ..
    } = write_collections(path, &arguments).await?;
    warnings.iter().for_each(|warning| eprintln!("{warning}"));
    output.result(
        json!({"path": path, "collections": names, "warnings": warnings}),
        format!(
            "wrote {}; anyone who can search sees the columns that it lists",
            path.display()
        ),
    )?;
    Ok(names.remove(0))
}

/// The collections that were added to the file.
struct Written {
    names: Vec<String>,
    warnings: Vec<String>,
    /// Why a refresh of one of them would be refused.
    failures: Vec<String>,
}

async fn write_collections(path: &Path, arguments: &Init) -> Result<Written> {
    let session = Database::new(&Variables::from_environment(), "DATABASE_URL")?
        .session()
        .await?;
    let SettingsFile { text, saved_as } = existing_or_new(path)?;
    let file =
        Settings::parse(text.as_bytes()).map_err(|error| usage!("{}: {error}", path.display()))?;
    let mut added = Vec::new();
    if let Some(table) = &arguments.table {
        added.push(
            table::describe(&session, &file, table, &arguments.key, &arguments.include).await?,
        );
    }
    if let Some(schema) = &arguments.from_pgsync {
        added.extend(pgsync::import(&session, schema).await?);
    }
    for collection in &mut added {
        match arguments.capture {
            Some(CaptureChoice::Log) => collection.capture_from_the_log(),
            None if arguments.from_pgsync.is_some() => collection.warnings.push(LOG_HINT.into()),
            _ => {}
        }
    }
    let text = with_presets_in_use(&session, &file, text).await?;
    let text = with_collections(path, text, &added)?;
    let failures = check_sources(&session, &Settings::parse(text.as_bytes())?, &mut added).await;
    // An import is written all the same, since correcting it is less work than writing it.
    if let (Some(failure), None) = (failures.first(), &arguments.from_pgsync) {
        return Err(usage!("{failure}"));
    }

    for collection in &added {
        if let Some(definition) = &collection.definition {
            create(
                &path.with_file_name(definition_file(&collection.name)),
                &format!("{definition:#}\n"),
            )?;
        }
    }
    std::fs::write(path, saved_as.encode(&text))
        .map_err(|error| usage!("cannot write {}: {error}", path.display()))?;
    let mut warnings = Vec::new();
    for collection in &added {
        warnings.extend(
            collection
                .warnings
                .iter()
                .map(|warning| format!("{}: {warning}", collection.name)),
        );
    }
    let names = added
        .into_iter()
        .map(|collection| collection.name)
        .collect();
    Ok(Written {
        names,
        warnings,
        failures,
    })
}

struct SettingsFile {
    text: String,
    saved_as: SavedAs,
}

fn existing_or_new(path: &Path) -> Result<SettingsFile> {
    if !path.exists() {
        return Ok(SettingsFile {
            text: text_of_new_file(),
            saved_as: SavedAs::default(),
        });
    }
    let bytes = settings::read_file(path)?;
    let text = settings::decode(&bytes).map_err(|error| usage!("{}: {error}", path.display()))?;
    Ok(SettingsFile {
        text,
        saved_as: SavedAs::of(&bytes),
    })
}

fn text_of_new_file() -> String {
    let (before_sections, sections) = GENERAL.split_at(GENERAL.find("[bulk]").unwrap_or_default());
    format!(
        "{before_sections}\
         # No text counts as sensitive until SENSITIVE_TERMS_URL names a list.\n\
         mock_terms = false\n\n\
         [cache]\n\
         # With Redis, a cached search lacks a new row for this long. Edits and deletes show at once.\n\
         ttl_seconds = {CACHE_SECONDS}\n\n\
         {sections}"
    )
}

/// What the text itself has under `collections`, with no preset filled in.
fn written_collections(text: &str) -> Result<Option<toml::Value>> {
    let mut written: toml::Table = text.parse()?;
    Ok(written.remove("collections"))
}

/// A file that names no collection means those of the preset, until it names one.
async fn with_presets_in_use(
    session: &Session,
    file: &Settings,
    mut text: String,
) -> Result<String> {
    if written_collections(&text)?.is_some() || !removal::has_schema(session).await? {
        return Ok(text);
    }
    for name in file.collections.keys() {
        if !Index::targets(session, name).await?.is_empty() {
            text = format!("{}\n\n[collections.{name}]\n", text.trim_end());
        }
    }
    Ok(text)
}

/// The file's text, with the collections at its end.
fn with_collections(path: &Path, mut text: String, added: &[NewCollection]) -> Result<String> {
    for NewCollection { name, toml, .. } in added {
        if written_collections(&text)?.is_some_and(|collections| collections.get(name).is_some()) {
            return Err(usage!(
                "{} has a collection {name:?} already; rename that, or pass --config",
                path.display()
            ));
        }
        text = format!("{}\n\n{toml}", text.trim_end());
    }
    Ok(text)
}

/// Adds to their warnings. Returns why a refresh of one of them would be refused.
async fn check_sources(
    session: &Session,
    settings: &Settings,
    added: &mut [NewCollection],
) -> Vec<String> {
    let mut failures = Vec::new();
    for NewCollection { name, warnings, .. } in added {
        let checking = async {
            let collection = &settings.collections[name];
            let source = SourceQuery::current(session, collection).await?;
            refuse_extension_tables(session, &source).await?;
            let mut found = included_partitions(session, &source).await?;
            if collection.capture == CaptureMethod::Log
                && let Err(error) = ChangeCapture::of(collection).check_log(session).await
            {
                found.push(format!("before `freshet capture start`:\n{error:#}"));
            }
            anyhow::Ok(found)
        };
        match checking.await {
            Ok(more) => warnings.extend(more),
            Err(error) => failures.push(format!("collections.{name}: {error:#}")),
        }
    }
    failures
}

fn create(path: &Path, text: &str) -> Result<()> {
    let file = std::fs::File::create_new(path).map_err(|error| {
        usage!(
            "cannot create {}: {error}; move it, or pass --config",
            path.display()
        )
    });
    Ok(file?.write_all(text.as_bytes())?)
}

fn report(output: Output, path: &Path, names: Vec<String>, warnings: &[String]) -> Result<()> {
    for warning in warnings {
        eprintln!("{warning}");
    }
    let last = names.last().map_or("", String::as_str);
    let text = format!(
        "wrote {}; next: `freshet migrate`, then `freshet refresh {last}`",
        path.display()
    );
    output.result(
        json!({"path": path, "collections": names, "warnings": warnings}),
        text,
    )
}

fn definition_file(collection: &str) -> String {
    format!("{collection}.index.json")
}

/// The nearest name that a collection may have.
fn collection_name(wanted: &str) -> String {
    let allowed = |letter: char| {
        if letter.is_ascii_alphanumeric() || letter == '-' {
            letter
        } else {
            '_'
        }
    };
    let name: String = wanted
        .chars()
        .map(allowed)
        .take(MAX_NAME_CHARACTERS)
        .collect();
    let name = name.trim_start_matches(['_', '-']);
    if name.is_empty() {
        "rows".into()
    } else {
        name.into()
    }
}
