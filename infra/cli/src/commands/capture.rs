//! `freshet capture` and `freshet triggers`. It touches only Postgres.

use anyhow::Result;
use freshet_shared::internal::capture::{ChangeCapture, ChangeLog};
use freshet_shared::settings::{CaptureMethod, Collection};
use freshet_shared::usage;
use serde_json::json;

use crate::app::App;
use crate::arguments::{CaptureCommand, Triggers};

/// More get one line, with their count.
const LISTED_TABLES: usize = 20;

const DUMP_HINT: &str = "a dump of these tables now needs schema freshet too, as with \
                         `pg_dump -n public -n freshet`; see docs/database.md";

pub const NO_SIZE_LIMIT: &str = "max_slot_wal_keep_size has no limit, so the log can fill the disk \
    while freshet is off; run `ALTER SYSTEM SET max_slot_wal_keep_size = '10GB'` with a size that the disk \
    can spare, and reload (on RDS, in the parameter group; on Cloud SQL, as a flag)";

pub async fn run(app: &App, command: CaptureCommand) -> Result<()> {
    match command {
        CaptureCommand::Start { collection } => start(app, app.collection(&collection)?).await,
        CaptureCommand::Stop { collection } => {
            let name = &app.collection(&collection)?.name;
            let tables = ChangeCapture::disable(&app.delivery().postgres()?, name).await?;
            print_tables(app, "no longer following", &tables, "capture was off")
        }
    }
}

pub async fn triggers(app: &App, command: Triggers) -> Result<()> {
    let (Triggers::Install { collection } | Triggers::Remove { collection }) = &command;
    let collection = app.collection(collection)?;
    let name = &collection.name;
    let uses_triggers = collection.capture == CaptureMethod::Triggers;
    match command {
        Triggers::Install { .. } if uses_triggers => start(app, collection).await,
        Triggers::Install { .. } => Err(usage!(
            "{name} has capture = \"log\", which needs no triggers; run `freshet capture start {name}`"
        )),
        Triggers::Remove { .. } => {
            let capture = ChangeCapture::of(collection);
            let tables = capture.remove_triggers(&app.delivery().postgres()?).await?;
            print_tables(
                app,
                "triggers removed from",
                &tables,
                "there were no triggers",
            )
        }
    }
}

/// In the way that the settings name.
pub async fn start(app: &App, collection: &Collection) -> Result<()> {
    let postgres = app.delivery().postgres()?;
    let tables = ChangeCapture::of(collection).enable(&postgres).await?;
    let uses_triggers = collection.capture == CaptureMethod::Triggers;
    if tables.is_empty() {
        let lack = if uses_triggers {
            "takes no triggers"
        } else {
            "is not followed in the log"
        };
        let text = format!(
            "a materialized view {lack}; after each REFRESH of it, run `freshet reprocess {}`",
            collection.name
        );
        return app.output.result(json!({"tables": tables}), text);
    }
    if uses_triggers {
        eprintln!("{DUMP_HINT}");
        return print_tables(app, "triggers installed on", &tables, "");
    }
    if !ChangeLog::has_size_limit(&postgres.session().await?).await? {
        eprintln!("{NO_SIZE_LIMIT}");
    }
    print_tables(app, "reading the log for", &tables, "")
}

fn print_tables(app: &App, done: &str, tables: &[String], if_none: &str) -> Result<()> {
    let lines = match tables {
        [first, others @ ..] if tables.len() > LISTED_TABLES => {
            vec![format!("{done} {first} and {} more tables", others.len())]
        }
        _ => Vec::from_iter(tables.iter().map(|table| format!("{done} {table}"))),
    };
    app.output.lines(json!({"tables": tables}), lines, if_none)
}
