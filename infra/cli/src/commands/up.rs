//! `freshet up`: each step from a table to a running server that has not been taken yet. It may
//! touch every service, and writes the settings file.

use std::path::Path;

use anyhow::Result;
use freshet_shared::indices::{Index, IndexState, ownership};
use freshet_shared::internal::capture::ChangeCapture;
use freshet_shared::postgres::{Database, Session, migrate, removal};
use freshet_shared::settings::{CaptureMethod, Collection};
use freshet_shared::source::{Table, TableKind};
use freshet_shared::variables::Variables;
use freshet_shared::{refused, usage};
use search_api::internal::Secrets;
use serde_json::json;

use super::{capture, init, runs, serve};
use crate::app::{self, App, DEFAULT_SETTINGS};
use crate::arguments::{CaptureChoice, Refresh, Up};
use crate::output::Output;

/// What is left to do.
struct Plan {
    schema: Option<&'static str>,
    needs_capture: bool,
    needs_index: bool,
}

pub async fn up(config: Option<&Path>, arguments: &Up, output: Output) -> Result<()> {
    let path = config.unwrap_or(Path::new(DEFAULT_SETTINGS));
    // What can fail early does, before anything is written.
    serve::reserve(&arguments.serve)?;
    Secrets::read(&Variables::from_environment())?;
    let session = Database::new(&Variables::from_environment(), "DATABASE_URL")?
        .session()
        .await?;
    let table = Table::require(&session, &arguments.table).await?;
    let existing = Some(path).filter(|path| path.exists());
    App::open(existing, None, output)
        .await?
        .services
        .engine()?
        .check_supported()
        .await?;

    let name = match collection_of(&session, existing, &table, &arguments.include).await? {
        Some(name) => name,
        None => init::add_table(path, arguments, output).await?,
    };
    drop(session);
    let app = &App::open(Some(path), None, output).await?;
    let collection = app.collection(&name)?;
    refuse_other_capture(path, collection, arguments.capture)?;
    let plan = Plan::make(app, collection, &table).await?;
    if plan.needs_capture && collection.capture == CaptureMethod::Log {
        let session = app.delivery().session().await?;
        ChangeCapture::of(collection).check_log(&session).await?;
    }
    if plan.needs_index {
        refuse_foreign_alias(app, collection).await?;
    }
    plan.print(app, collection, &table)?;

    if plan.schema.is_some() {
        super::migrate(app).await?;
    }
    app.require_schema().await?;
    if plan.needs_capture {
        capture::start(app, collection).await?;
    }
    if plan.needs_index {
        runs::refresh(
            app,
            Refresh {
                collection: name,
                ..Refresh::default()
            },
        )
        .await?;
    }
    serve::serve(app, &arguments.serve).await
}

/// The collection that the settings file already has for the table.
async fn collection_of(
    session: &Session,
    file: Option<&Path>,
    table: &Table,
    paths: &[String],
) -> Result<Option<String>> {
    let Some(file) = file else { return Ok(None) };
    let settings = app::read_settings(Some(file))?;
    for collection in settings.collections.values() {
        if Table::find_oid(session, &collection.table).await? != Some(table.oid) {
            continue;
        }
        let name = &collection.name;
        if let Some(path) = paths.iter().find(|path| !collection.includes(path)) {
            return Err(usage!(
                "{} has the collection {name} already, without {path:?}; add it there under \
                 collections.{name}.include, or delete that collection's sections and run this again",
                file.display()
            ));
        }
        return Ok(Some(name.clone()));
    }
    Ok(None)
}

fn refuse_other_capture(
    file: &Path,
    collection: &Collection,
    asked: Option<CaptureChoice>,
) -> Result<()> {
    let (method, word) = match asked {
        None => return Ok(()),
        Some(CaptureChoice::Triggers) => (CaptureMethod::Triggers, "triggers"),
        Some(CaptureChoice::Log) => (CaptureMethod::Log, "log"),
    };
    if collection.capture == method {
        return Ok(());
    }
    Err(usage!(
        "{} has the collection {} already; to change over, set capture = {word:?} there, and run this again",
        file.display(),
        collection.name
    ))
}

impl Plan {
    async fn make(app: &App, collection: &Collection, table: &Table) -> Result<Self> {
        let session = app.delivery().session().await?;
        let can_be_followed = match table.kind {
            TableKind::View => !collection.base_tables.is_empty(),
            TableKind::Materialized => false,
            _ => true,
        };
        if migrate::check(&session).await.is_err() {
            let exists = removal::has_schema(&session).await?;
            return Ok(Self {
                schema: Some(if exists {
                    "the new tables of schema freshet"
                } else {
                    "schema freshet, for its queue and records"
                }),
                needs_capture: can_be_followed,
                needs_index: !exists || needs_index(&session, collection).await.unwrap_or(true),
            });
        }
        let in_use = ChangeCapture::of(collection)
            .method_in_use(&session)
            .await?;
        Ok(Self {
            schema: None,
            needs_capture: can_be_followed && in_use != Some(collection.capture),
            needs_index: needs_index(&session, collection).await?,
        })
    }

    fn print(&self, app: &App, collection: &Collection, table: &Table) -> Result<()> {
        let mut additions = Vec::from_iter(
            self.schema
                .map(|schema| format!("in the database, {schema}")),
        );
        if self.needs_capture && collection.capture == CaptureMethod::Log {
            additions.push("in the database, a replication slot, which keeps the log until freshet has read it".into());
        } else if self.needs_capture {
            let others = if collection.include.is_empty() {
                ""
            } else {
                " and the tables that it includes"
            };
            let name = &table.name;
            additions.push(format!(
                "in the database, triggers on {name}{others}, which queue the keys of changed rows"
            ));
        }
        if self.needs_index {
            additions.push(format!(
                "in the search engine, an index behind the alias {}",
                collection.alias
            ));
        }
        if table.kind == TableKind::View && collection.base_tables.is_empty() {
            tracing::warn!(
                "{} is a view, so its changes are followed only once base_tables names its tables",
                table.name
            );
        }
        if additions.is_empty() {
            return Ok(());
        }
        let text = format!(
            "freshet will create:\n  {}\n`freshet uninstall` removes it all again",
            additions.join("\n  ")
        );
        app.output.result(json!({"will_create": additions}), text)
    }
}

/// A later refresh that was cut short is left to `serve`, since searches work meanwhile.
async fn needs_index(session: &Session, collection: &Collection) -> Result<bool> {
    let name = &collection.name;
    if let Some(held) = Index::in_state(session, name, IndexState::Held).await? {
        tracing::warn!("{} waits for `freshet promote {name}`", held.name);
        return Ok(false);
    }
    let live = Index::in_state(session, name, IndexState::Live).await?;
    Ok(live.is_none_or(|index| index.pin.is_none()))
}

/// An application may be searching there, so taking the alias over is a step of its own.
async fn refuse_foreign_alias(app: &App, collection: &Collection) -> Result<()> {
    let Collection { name, alias, .. } = collection;
    for (index, info) in app.services.engine()?.describe(&[alias]).await? {
        if !ownership::is_made_by_freshet(&index, &info) {
            return Err(refused!(
                "{alias} leads to the index {index}, which freshet did not make; set \
                 collections.{name}.alias to another name, or take it over with `freshet migrate` \
                 and `freshet refresh {name}`, and run this again"
            ));
        }
    }
    Ok(())
}
