//! Writes unsettled decisions into the application's tables, once nothing is in their way. Until
//! then, each hides its row all the same. It touches only Postgres.

use anyhow::Result;
use freshet_shared::postgres::{self, Postgres, Session};
use freshet_shared::settings::Collection;
use freshet_shared::source::Table;
use freshet_shared::store::changes::{Caches, ChangeQueue, Lane};
use freshet_shared::store::unsettled_decisions::{self, Unsettled};

use super::host_table::HostTable;
use super::record::take_turn;
use crate::health::report::{Problem, ProblemKind};

/// After a failure of some rows, this many are tried one by one in each round.
const SINGLE_ATTEMPTS: usize = 200;

#[derive(PartialEq)]
enum Attempt {
    QueuedChanges,
    ChangedNothing,
    /// The cause has been recorded with the decisions.
    Failed {
        may_be_one_row: bool,
    },
}

/// Returns whether that queued a change.
pub(crate) async fn settle_decisions(postgres: &Postgres, collection: &Collection) -> Result<bool> {
    let ready = unsettled_decisions::ready(&postgres.session().await?, &collection.name).await?;
    let mut has_queued = false;
    for group in &ready {
        let all = Unsettled {
            collection: &collection.name,
            aspect: group.aspect,
            identifiers: &group.identifiers,
        };
        match attempt(postgres, collection, all).await? {
            Attempt::QueuedChanges => has_queued = true,
            // One row that breaks a constraint must not hold up the others.
            Attempt::Failed {
                may_be_one_row: true,
            } if all.identifiers.len() > 1 => {
                for identifiers in all.identifiers.chunks(1).take(SINGLE_ATTEMPTS) {
                    let one = Unsettled { identifiers, ..all };
                    has_queued |=
                        attempt(postgres, collection, one).await? == Attempt::QueuedChanges;
                }
            }
            Attempt::ChangedNothing | Attempt::Failed { .. } => {}
        }
    }
    Ok(has_queued)
}

/// Why some decisions are not in the application's tables, if any should be by now.
pub(crate) async fn describe_unsettled(
    session: &Session,
    collection: &Collection,
) -> Result<Option<Problem>> {
    let Some(overdue) = unsettled_decisions::overdue(session, &collection.name).await? else {
        return Ok(None);
    };
    let failure = overdue
        .failure
        .as_deref()
        .unwrap_or("another transaction was writing that table");
    let cause = format!(
        "{} decisions, such as that on {:?}, are not yet in mature_table or deleted_table ({failure})",
        overdue.decisions, overdue.example
    );
    let remedy = "`freshet sync` writes them".into();
    Ok(Some(Problem::new(
        ProblemKind::UnsettledDecisions,
        cause,
        remedy,
    )))
}

async fn attempt(
    postgres: &Postgres,
    collection: &Collection,
    unsettled: Unsettled<'_>,
) -> Result<Attempt> {
    match postgres
        .retry_while_locked(|| write_due(postgres, collection, unsettled))
        .await
    {
        Ok(changed) if changed.is_empty() => Ok(Attempt::ChangedNothing),
        Ok(_) => Ok(Attempt::QueuedChanges),
        Err(error) => {
            unsettled
                .record_failure(&postgres.session().await?, &format!("{error:#}"))
                .await?;
            Ok(Attempt::Failed {
                may_be_one_row: postgres::may_come_from_a_row(&error),
            })
        }
    }
}

/// One transaction. Returns the identifiers for which the table changed.
async fn write_due(
    postgres: &Postgres,
    collection: &Collection,
    unsettled: Unsettled<'_>,
) -> Result<Vec<String>> {
    let transaction = postgres.begin_on_source(collection).await?;
    take_turn(&transaction, collection).await?;
    let due = unsettled.take_due(&transaction).await?;
    let mut changed = Vec::new();
    if !due.is_empty()
        && let Some(name) = unsettled.aspect.host_table(collection)
    {
        let table = HostTable::new(Table::require(&transaction, name).await?, collection);
        for group in &due {
            changed.extend(if group.active {
                table.insert(&transaction, &group.identifiers).await?
            } else {
                table.delete(&transaction, &group.identifiers).await?
            });
        }
    }
    ChangeQueue::of(&collection.name)
        .add_identifiers(&transaction, Lane::Urgent, Caches::Purge, &changed)
        .await?;
    transaction.commit().await?;
    Ok(changed)
}
