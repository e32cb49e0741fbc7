//! The last gates before promotion.

use anyhow::{Context, Result};
use chrono::Utc;
use freshet_shared::changes::{Change, Lane};
use freshet_shared::document::definition;
use freshet_shared::indices::{Index, IndexState, ownership};
use freshet_shared::ledger::{Report, Run, State, Step};
use freshet_shared::message::RefreshOptions;
use freshet_shared::postgres::Session;
use freshet_shared::refusal::Refusal;
use freshet_shared::runtime::Call;
use freshet_shared::search::{Method, segment};
use freshet_shared::settings::{Collection, IndexSettings};
use freshet_shared::store::problems::{self, Subject};
use freshet_shared::store::refusals;
use serde_json::json;

use super::replicas::{self, Replicas};
use crate::{aliases, changes};

/// How many refused keys the report names.
const NAMED_REFUSALS: i64 = 5;

pub(super) async fn finish(
    call: &Call,
    session: &Session,
    run: &Run,
    collection: &Collection,
    index: &Index,
) -> Result<Step> {
    let (engine, options): (_, RefreshOptions) = (call.engine()?, run.params()?);
    if index.state == IndexState::Former {
        let notes = vec![format!("{} was promoted, and has been rolled back since", index.name)];
        return Ok(Step::End(State::Done, Report { counts: run.counts(session).await?, notes, ..Report::default() }));
    }
    ownership::require_writable(call, collection, index).await?;
    aliases::follow(call, collection).await?;
    let mut report =
        Report { counts: run.counts(session).await?, details: json!({"index": index.name}), ..Report::default() };
    let settings = definition::serving_settings(collection);
    engine.json(Method::PUT, &format!("{}/_settings", segment(&index.name)), Some(&settings)).await?;
    // An earlier attempt passed the gates, moved the aliases, and was cut short.
    let is_live = Index::of_run(session, run).await?.state == IndexState::Live;
    match replicas::wait_for(&engine, &index.name, collection.index.replicas).await? {
        Replicas::Copying if !is_live => return Ok(Step::Wait),
        Replicas::Unplaceable(reason) if !is_live => {
            return wait_or_give_up(session, run, collection, index, report, &reason).await;
        }
        _ => problems::clear(session, &collection.name, Subject::Promotion).await?,
    }

    // Committed before the last refresh below: from here on, a drain makes its own writes visible.
    hold(session, index).await?;
    replay_deindexing(call, collection, index).await?;
    if !changes::catch_up(call, collection, index).await? {
        return Ok(Step::Wait);
    }
    engine.refresh(&index.name).await?;

    let search = json!({"size": 1, "track_total_hits": true, "query": {"match_all": {}}});
    let answer = engine.search(&index.name, &search).await?.context("the new index does not answer a search")?;
    let sizes = Sizes {
        documents: answer["hits"]["total"]["value"].as_i64().unwrap_or(0),
        refused: refusals::count(session, index.id).await?,
        live: engine.count(&collection.alias, json!({"match_all": {}})).await?.unwrap_or(0),
    };
    report.notes.extend(refusals::first(session, index.id, NAMED_REFUSALS).await?.iter().map(Refusal::headline));
    report.counts.add("documents", sizes.documents);
    report.counts.add("refused", sizes.refused);
    if let Some(objection) = sizes.objection(&collection.index, options.allow_smaller_index).filter(|_| !is_live) {
        report.cause =
            Some(format!("{} was not promoted: {}", index.name, objection.replace("COLLECTION", &collection.name)));
        return Ok(Step::End(State::Failed, report));
    }
    if options.hold && !is_live {
        report.notes.push(format!("{} waits for `freshet promote {}`", index.name, collection.name));
        return Ok(Step::End(State::Held, report));
    }
    aliases::switch_to(call, collection, index).await?;
    aliases::request_reprocess(call, collection, index).await?;
    if let Err(error) = aliases::delete_retired(call).await {
        tracing::warn!(error = format!("{error:#}"), "an old index stays until the next sweep or refresh");
    }
    report.notes.push(format!("{} now points at {}", collection.alias, index.name));
    Ok(Step::End(State::Done, report))
}

async fn hold(session: &Session, index: &Index) -> Result<()> {
    let sql = "UPDATE freshet.indices SET state = 'held' WHERE id = $1 AND state = 'building'";
    session.execute(sql, &[&index.id]).await.map(drop)
}

/// Past the limit the run fails, and its index is held so that `promote` can try again.
async fn wait_or_give_up(
    session: &Session,
    run: &Run,
    collection: &Collection,
    index: &Index,
    mut report: Report,
    reason: &str,
) -> Result<Step> {
    if (Utc::now() - run.phase_started_at).num_seconds() < collection.index.replica_wait_seconds {
        let waiting = format!("waiting for the replicas of {}: {reason}", index.name);
        if problems::list(session, &collection.name).await?.iter().all(|problem| problem.cause != waiting) {
            tracing::warn!("{waiting}");
        }
        problems::record(session, &collection.name, Subject::Promotion, &waiting).await?;
        return Ok(Step::Wait);
    }
    hold(session, index).await?;
    problems::clear(session, &collection.name, Subject::Promotion).await?;
    report.cause = Some(format!(
        "{} was not promoted: {reason}; add a node or lower index.replicas, then run `freshet promote {}`",
        index.name, collection.name
    ));
    Ok(Step::End(State::Failed, report))
}

/// A range may have read a work just before the host deleted its row, and written it after the drain looked for it.
async fn replay_deindexing(call: &Call, collection: &Collection, index: &Index) -> Result<()> {
    let session = call.session().await?;
    let sql = "SELECT DISTINCT identifier FROM freshet.decisions WHERE collection = $1 AND aspect = 'deindexed' AND recorded_at >= $2";
    let identifiers = session.column(sql, &[&collection.name, &index.created_at]).await?;
    Change { collection: &collection.name, lane: Lane::Edits, purge: false }
        .queue_identifiers(&session, &identifiers)
        .await
}

struct Sizes {
    documents: i64,
    refused: i64,
    live: i64,
}

impl Sizes {
    fn objection(&self, limits: &IndexSettings, allow_smaller: bool) -> Option<String> {
        let Sizes { documents, refused, live } = *self;
        let override_it = "if that is meant, run `freshet promote COLLECTION --allow-smaller-index`";
        if refused as f64 > limits.max_refused_share * (documents + refused) as f64 {
            let share = limits.max_refused_share;
            Some(format!(
                "it refused {refused} documents, over index.max_refused_share ({share}); `freshet status` says why"
            ))
        } else if allow_smaller {
            None
        } else if documents == 0 {
            Some(format!("it is empty; {override_it}"))
        } else if (documents as f64) < limits.min_size_ratio * live as f64 {
            Some(format!(
                "it is much smaller than the live index ({documents} documents against {live}); {override_it}"
            ))
        } else {
            None
        }
    }
}
