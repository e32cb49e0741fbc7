//! `freshet.model_turns`: when a collection may next send texts to its model. Every worker goes by it,
//! so `requests_per_minute` and a server's `Retry-After` hold for all of them together.
//!
//! A row means nothing once its time has passed, so none follows a rename.

use std::time::Duration;

use anyhow::Result;

use crate::postgres::Session;

/// No worker waits longer for its turn. It ends, and a later one goes on.
pub const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// The condition for the next turn to be further off than `LONGEST_WAIT`. `collection` is SQL.
pub(super) fn pause_sql(collection: &str) -> String {
    format!(
        "SELECT EXISTS (SELECT FROM freshet.model_turns
            WHERE collection = {collection} AND next_at > now() + interval '{} s')",
        LONGEST_WAIT.as_secs()
    )
}

/// Takes the turn, and puts the next `interval` later. If it has not come, returns the time until it
/// does.
pub async fn take(
    session: &Session,
    collection: &str,
    interval: Duration,
) -> Result<Option<Duration>> {
    let sql = "
        INSERT INTO freshet.model_turns AS old (collection, next_at)
        VALUES ($1, clock_timestamp() + make_interval(secs => $2))
        ON CONFLICT (collection) DO UPDATE SET next_at = clock_timestamp() + make_interval(secs => $2)
        WHERE old.next_at <= clock_timestamp()";
    if session
        .execute(sql, &[&collection, &interval.as_secs_f64()])
        .await?
        > 0
    {
        return Ok(None);
    }
    let sql = "
        SELECT greatest(extract(epoch FROM next_at - clock_timestamp()), 0)::float8
        FROM freshet.model_turns WHERE collection = $1";
    let seconds: f64 = session.value(sql, &[&collection]).await?;
    Ok(Some(Duration::from_secs_f64(seconds)))
}

/// No turn comes for at least this long.
pub async fn put_off(session: &Session, collection: &str, pause: Duration) -> Result<()> {
    let sql = "
        INSERT INTO freshet.model_turns AS old (collection, next_at)
        VALUES ($1, clock_timestamp() + make_interval(secs => $2))
        ON CONFLICT (collection) DO UPDATE SET next_at = greatest(old.next_at, excluded.next_at)";
    session.run(sql, &[&collection, &pause.as_secs_f64()]).await
}
