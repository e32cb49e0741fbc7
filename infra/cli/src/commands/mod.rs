//! Sends each command to the code that carries it out. Only `migrate` is carried out here.

mod caches;
mod capture;
mod changes;
mod collections;
mod consequences;
mod dlq;
mod doctor;
mod estimate;
mod explain;
mod fingerprints;
mod follow;
mod init;
mod input;
mod pool;
mod preview;
mod relevance;
mod runs;
mod search;
mod serve;
mod status;
mod sync;
mod terms;
mod token;
mod uninstall;
mod unrecorded;
mod up;
mod vectors;

use anyhow::Result;
use batch_indexer::schema_changes;
use clap::CommandFactory;
use freshet_shared::postgres::migrate;
use freshet_shared::usage;
use futures::FutureExt;
use serde_json::json;

pub use self::sync::SettingsChanged;
use crate::app::App;
use crate::arguments::{Arguments, Cache, Command, Terms};
use crate::output::{self, Output};
use crate::sample;
use crate::signals::StopSignals;

pub async fn run(
    Arguments {
        config,
        stack,
        json,
        command,
    }: Arguments,
) -> Result<()> {
    let output = Output { json };
    match &command {
        Command::Init(arguments) => return init::init(config.as_deref(), arguments, output).await,
        Command::Up(_) | Command::Serve(_) if stack.is_some() => {
            return Err(usage!(
                "a stack follows changes and serves searches by itself; leave out --stack"
            ));
        }
        Command::Up(arguments) => {
            return up::up(config.as_deref(), arguments, output)
                .boxed_local()
                .await;
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Arguments::command(), "freshet", &mut script);
            return output::write(&script);
        }
        _ => {}
    }
    let app = &App::open(config.as_deref(), stack.as_deref(), output).await?;
    if let Some(name) = collection_of(&command) {
        app.collection(name)?;
    }
    if starts_runs(&command) && app.services.variables.get("ELASTICSEARCH_URL").is_some() {
        // A wrong URL is refused here, before a request is recorded or a notice sent.
        app.services.engine()?;
    }
    let needs_no_schema = matches!(
        command,
        Command::Migrate
            | Command::Doctor
            | Command::Sample { .. }
            | Command::Terms(_)
            | Command::Uninstall { .. }
            | Command::Search(_)
            | Command::Token(_)
            | Command::Relevance(_)
            | Command::Show { .. }
            | Command::Cache(Cache::Clean)
    );
    if let Command::Status { .. } = command {
        migrate::check_readable(&app.services.session_without_deadline().await?).await?;
    } else if let Command::Serve(_) | Command::Sync { follow: true } = command {
        // After a change of settings they are caught already, and would not end a wait here.
        let mut signals = StopSignals::catch()?;
        tokio::select! {
            checked = app.require_schema() => checked?,
            () = signals.received() => return Ok(()),
        }
    } else if !needs_no_schema {
        app.require_schema().await?;
    }
    // Boxed one by one, so that the stack does not have to hold every command's state at once.
    let work = match command {
        Command::Init(_) | Command::Up(_) | Command::Completions { .. } => {
            unreachable!("these have returned above")
        }
        Command::Migrate => migrate(app).boxed_local(),
        Command::Serve(options) => async move { serve::serve(app, &options).await }.boxed_local(),
        Command::Explain {
            collection,
            identifier,
            key,
            token,
        } => {
            let row = if key {
                explain::Row::Key(identifier)
            } else {
                explain::Row::IdentifierOrKey(identifier)
            };
            explain::print(app, collection, row, token).boxed_local()
        }
        Command::Uninstall { yes: false } => uninstall::list(app).boxed_local(),
        Command::Uninstall { yes: true } => uninstall::remove(app).boxed_local(),
        Command::Doctor => doctor::doctor(app).boxed_local(),
        Command::Sample { rows, seed } => sample::fill(app, rows, seed).boxed_local(),
        Command::Refresh(options) => runs::refresh(app, options).boxed_local(),
        Command::Promote {
            collection,
            allow_smaller_index,
        } => runs::promote(app, collection, allow_smaller_index).boxed_local(),
        Command::Rollback { collection, to } => runs::rollback(app, collection, to).boxed_local(),
        Command::Cancel { collection, kind } => runs::cancel(app, collection, kind).boxed_local(),
        Command::Preview(options) => preview::preview(app, options).boxed_local(),
        Command::Terms(Terms::Check) => terms::check(app).boxed_local(),
        Command::Capturing(command) => capture::run(app, command).boxed_local(),
        Command::Triggers(command) => capture::triggers(app, command).boxed_local(),
        Command::Collections(command) => collections::run(app, command).boxed_local(),
        Command::Sync { follow } => sync::sync(app, follow).boxed_local(),
        Command::Moderate {
            collection,
            action,
            identifiers,
        } => changes::moderate(app, collection, action, identifiers).boxed_local(),
        Command::Search(options) => search::search(app, *options).boxed_local(),
        Command::Token(options) => token::token(app, options).boxed_local(),
        Command::Relevance(options) => relevance::relevance(app, options).boxed_local(),
        Command::Show {
            collection,
            identifier,
        } => search::show(app, collection, identifier).boxed_local(),
        Command::Cache(command) => caches::run(app, command).boxed_local(),
        Command::Popularity(options) => runs::popularity(app, options).boxed_local(),
        Command::Reprocess(options) => runs::reprocess(app, options).boxed_local(),
        Command::Verify {
            collection,
            repair,
            limit,
        } => runs::verify(app, collection, repair, limit).boxed_local(),
        Command::Fingerprints(command) => fingerprints::run(app, command).boxed_local(),
        Command::Pool(command) => pool::run(app, command).boxed_local(),
        Command::Status { watch } => status::status(app, watch).boxed_local(),
        Command::Dlq(command) => dlq::run(app, command).boxed_local(),
    };
    work.await
}

/// Whether the command can start a run that needs the search engine.
fn starts_runs(command: &Command) -> bool {
    matches!(
        command,
        Command::Refresh(_)
            | Command::Reprocess(_)
            | Command::Verify { .. }
            | Command::Promote { .. }
            | Command::Sync { .. }
    )
}

/// For the commands that would otherwise learn of a wrong name only after connecting.
fn collection_of(command: &Command) -> Option<&str> {
    match command {
        Command::Refresh(options) => Some(&options.collection),
        Command::Preview(options) => Some(&options.collection),
        Command::Popularity(options) => Some(&options.collection),
        Command::Reprocess(options) => Some(&options.collection),
        Command::Verify { collection, .. } | Command::Cancel { collection, .. } => Some(collection),
        _ => None,
    }
}

async fn migrate(app: &App) -> Result<()> {
    let applied = migrate::run(&*app.services.database()?).await?;
    let session = app.delivery().session().await?;
    let settings = &app.services.settings;
    for collection in settings.collections.values() {
        // The next `sync` tries again, and says what is wrong.
        if let Err(error) = schema_changes::record_first_state(&session, settings, collection).await
        {
            tracing::debug!(
                collection = collection.name,
                "its source could not be read: {error:#}"
            );
        }
    }
    app.output.result(
        json!({"applied": applied}),
        format!("schema freshet is up to date ({applied} migrations applied)"),
    )
}
