//! Reads the log for every collection that is captured from it, whichever settings file names it. It
//! touches only Postgres.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio_postgres::error::SqlState;

use super::slot::{self, SlotState, SlotTurn};
use super::{gaps, pass, requirements};
use crate::postgres::{self, Postgres, Session};
use crate::store::log_captures;
use crate::waiting::Wait;

/// While another process reads, or a commit is not yet visible.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// A peek that had less time says nothing of the log, and a caller with more time tries again.
const SHORTEST_FAIR_PEEK: Duration = Duration::from_secs(60);

/// The database's one slot.
pub struct ChangeLog;

/// What one pass came to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogReading {
    /// There was nothing for any collection, or another process is reading.
    NothingQueued,
    /// A drain has work.
    Queued,
}

impl ChangeLog {
    /// `None` where no collection is captured from the log.
    pub async fn slot(session: &Session) -> Result<Option<SlotState>> {
        if log_captures::names(session).await?.is_empty() {
            return Ok(None);
        }
        SlotState::read(session).await.map(Some)
    }

    /// As `slot`, and also one that no collection reads, as after schema `freshet` was dropped.
    pub async fn slot_even_if_unused(session: &Session) -> Result<Option<SlotState>> {
        let state = SlotState::read(session).await?;
        let is_needed = !log_captures::names(session).await?.is_empty();
        Ok((is_needed || !state.is_lost).then_some(state))
    }

    /// For a caller that knows that the log is in use. It is one cheap query.
    pub async fn slot_in_use(session: &Session) -> Result<SlotState> {
        SlotState::read(session).await
    }

    /// Refuses with all that the server or the role lacks for a slot.
    pub async fn check_requirements(session: &Session) -> Result<()> {
        requirements::check(session).await
    }

    /// Whether Postgres gives the slot up before its log fills the disk.
    pub async fn has_size_limit(session: &Session) -> Result<bool> {
        requirements::has_size_limit(session).await
    }

    /// The slot's name if it exists, even without schema `freshet`.
    pub async fn slot_name(session: &Session) -> Result<Option<String>> {
        slot::existing_name(session).await
    }

    /// For an uninstall.
    pub async fn drop_slot(postgres: &Postgres) -> Result<()> {
        let turn = SlotTurn::take(postgres).await?;
        turn.drop_slot().await?;
        turn.end().await
    }

    /// Makes one pass, unless another process is making one. It replaces a lost slot, and records a
    /// failure for `status`.
    pub async fn read(postgres: &Postgres) -> Result<LogReading> {
        let reading = Box::pin(read_in_turn(postgres)).await;
        let reading = reading.context("the write-ahead log cannot be read");
        if let Err(error) = &reading
            && let Ok(session) = postgres.session().await
        {
            // If Postgres is what failed, the caller still has the error.
            let _ = log_captures::set_failure(&session, Some(&format!("{error:#}"))).await;
        }
        reading
    }

    /// Returns once every write that was committed before the call is in the queues.
    pub async fn catch_up(postgres: &Postgres) -> Result<()> {
        let session = postgres.session().await?;
        // A commit that did not wait for the disk is visible, and not yet readable.
        if SlotState::read(&session).await?.has_unflushed {
            slot::flush_log(&session).await?;
        }
        let mut before = SlotState::read(&session).await?;
        let end = before.flushed_up_to;
        let mut wait = Wait::begin();
        loop {
            Self::read(postgres).await?;
            let captures = log_captures::all(&session).await?;
            let state = SlotState::read(&session).await?;
            let is_healing = state.is_lost || captures.iter().any(|each| each.slot_loss.is_some());
            if captures.is_empty() || (state.read_up_to >= end && !is_healing) {
                return Ok(());
            }
            ensure!(
                !postgres.deadline().time_left().is_zero(),
                "{} bytes of the write-ahead log are still unread; try again",
                state.unread_bytes
            );
            wait.report(format_args!(
                "{} bytes of the write-ahead log to be read",
                state.unread_bytes
            ));
            if state.read_up_to == before.read_up_to {
                tokio::time::sleep((wait.elapsed() / 10).clamp(SHORTEST_PAUSE, LONGEST_PAUSE))
                    .await;
            }
            before = state;
        }
    }
}

async fn read_in_turn(postgres: &Postgres) -> Result<LogReading> {
    let longest = longest_peek(postgres.deadline().time_left());
    let Some(turn) = SlotTurn::try_take(postgres, longest).await? else {
        return Ok(LogReading::NothingQueued);
    };
    let session = postgres.session().await?;
    let captures = log_captures::all(&session).await?;
    if captures.is_empty() {
        turn.end().await?;
        return Ok(LogReading::NothingQueued);
    }
    let mut state = SlotState::read(&session).await?;
    if state.is_lost || captures.iter().any(|capture| capture.slot_loss.is_some()) {
        gaps::ensure_slot(postgres, &turn).await?;
        state = SlotState::read(&session).await?;
    }
    if state.ends_with_a_page && state.has_unflushed {
        slot::flush_log(&session).await?;
    }

    let began = Instant::now();
    let has_queued = match pass::run(postgres, &turn, state.flushed_up_to).await {
        Ok(has_queued) => {
            turn.end().await?;
            has_queued
        }
        Err(error) if is_unreadable(&error) || is_too_slow(&error, began.elapsed(), longest) => {
            drop(turn);
            pass_over(postgres, state.flushed_up_to, &error).await?;
            true
        }
        Err(error) => {
            // If something is missing, this says how to mend it.
            requirements::check(&session).await?;
            return Err(error);
        }
    };
    if captures.iter().any(|capture| capture.failure.is_some()) {
        log_captures::set_failure(&session, None).await?;
    }
    Ok(if has_queued {
        LogReading::Queued
    } else {
        LogReading::NothingQueued
    })
}

/// The rest of the time is for passing over what could not be read.
fn longest_peek(time_left: Duration) -> Duration {
    time_left / 2
}

/// Whether the cause is in the log itself, such as a row or a transaction too large to print.
fn is_unreadable(error: &anyhow::Error) -> bool {
    let is_too_large = matches!(
        postgres::code_of(error),
        Some(
            &SqlState::INTERNAL_ERROR
                | &SqlState::CONFIGURATION_LIMIT_EXCEEDED
                | &SqlState::DISK_FULL
                | &SqlState::OUT_OF_MEMORY
        )
    );
    is_too_large || postgres::may_come_from_a_row(error)
}

fn is_too_slow(error: &anyhow::Error, time_taken: Duration, longest: Duration) -> bool {
    postgres::ran_out_of_time(error) && time_taken >= longest && longest >= SHORTEST_FAIR_PEEK
}

/// A slot that never moves would fill the disk, so a repair takes the place of that part of the log.
async fn pass_over(postgres: &Postgres, end: i64, error: &anyhow::Error) -> Result<()> {
    let turn = SlotTurn::take(postgres).await?;
    let cause = format!("a part of the log could not be read ({error:#})");
    gaps::record_for_all(postgres, &cause).await?;
    turn.advance(end).await?;
    turn.end().await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stacks_batch_indexer_has_the_time_to_give_up_on_a_peek() {
        let template = include_str!("../../../../template.yaml");
        let (_, function) = template.split_once("\n  BatchIndexer:\n").unwrap();
        let (_, rest) = function.split_once("Timeout: ").unwrap();
        let seconds = rest.split_whitespace().next().unwrap().parse().unwrap();
        let start_up = Duration::from_secs(20);
        assert!(longest_peek(Duration::from_secs(seconds) - start_up) >= SHORTEST_FAIR_PEEK);
    }
}
