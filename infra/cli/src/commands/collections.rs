//! `freshet collections`. It touches Postgres, the search engine and the queues.

use anyhow::Result;
use batch_indexer::orphans::{self, IndexFate, Orphan};
use serde_json::json;

use super::sync;
use crate::app::App;
use crate::arguments::Collections;

pub async fn run(app: &App, command: Collections) -> Result<()> {
    let delivery = app.delivery();
    match command {
        Collections::List => {
            let orphans = orphans::list(&delivery.session().await?, &delivery.settings).await?;
            app.output.lines(
                &orphans,
                orphans.iter().map(describe),
                "the settings name every collection of this database",
            )
        }
        Collections::Keep { collection } => {
            orphans::keep(&delivery.session().await?, &delivery.settings, &collection).await?;
            app.output.result(
                json!({"kept": collection}),
                format!("{collection} is left to its own settings file"),
            )
        }
        Collections::Rename { old, new } => {
            let left_behind = orphans::rename(&delivery, &old, app.collection(&new)?).await?;
            let mut lines = vec![format!("{old} is now {new}")];
            lines.extend(left_behind.iter().map(|index| left_alone(index)));
            if !left_behind.is_empty() {
                lines.push(format!(
                    "unless {new} has an index, run `freshet refresh {new}`"
                ));
            }
            app.output.lines(
                json!({"renamed": new, "indices_left": left_behind}),
                lines,
                "",
            )?;
            sync::drain_urgent(app).await
        }
        Collections::Forget {
            collection,
            delete_indices,
        } => {
            let fate = if delete_indices {
                IndexFate::Delete
            } else {
                IndexFate::Leave
            };
            let mut left_behind = Vec::new();
            for index in orphans::forget(&delivery, &collection, fate).await? {
                if delivery.engine()?.exists(&index).await? {
                    left_behind.push(index);
                }
            }
            let lines = [format!("{collection} is forgotten")]
                .into_iter()
                .chain(left_behind.iter().map(|index| left_alone(index)));
            app.output.lines(
                json!({"forgotten": collection, "indices_left": left_behind}),
                lines,
                "",
            )
        }
    }
}

pub fn describe(orphan: &Orphan) -> String {
    let Orphan {
        name,
        queued_changes,
        ..
    } = orphan;
    let listed = |names: &[String]| {
        if names.is_empty() {
            "none".into()
        } else {
            names.join(", ")
        }
    };
    let state = if orphan.is_kept {
        "is run by another settings file"
    } else {
        "is not in the settings"
    };
    format!(
        "{name} {state} (triggers: {}; indices: {}; {queued_changes} changes queued)",
        listed(&orphan.tables_with_triggers),
        listed(&orphan.indices)
    )
}

fn left_alone(index: &str) -> String {
    format!("{index} gets no more changes; if no other database uses it, delete it yourself")
}
