//! The last gates before promotion.

use anyhow::{Context, Result};
use freshet_shared::changes::{Change, Lane};
use freshet_shared::document::definition;
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::ledger::{Report, Run, State, Step};
use freshet_shared::message::RefreshOptions;
use freshet_shared::postgres::Session;
use freshet_shared::runtime::Call;
use freshet_shared::search::{Engine, Method, segment};
use freshet_shared::settings::{Collection, IndexSettings};
use serde_json::json;

use crate::{aliases, changes};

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
    let settings = definition::serving_settings(collection);
    engine.json(Method::PUT, &format!("{}/_settings", segment(&index.name)), Some(&settings)).await?;
    if !has_replicas(&engine, index, collection.index.replicas).await? {
        return Ok(Step::Wait);
    }

    // Committed before the last refresh below: from here on, a drain makes its own writes visible.
    let hold = "UPDATE freshet.indices SET state = 'held' WHERE id = $1 AND state = 'building'";
    call.session().await?.execute(hold, &[&index.id]).await?;
    replay_deindexing(call, collection, index).await?;
    if !changes::catch_up(call, collection).await? {
        return Ok(Step::Wait);
    }
    engine.refresh(&index.name).await?;

    let search = json!({"size": 1, "track_total_hits": true, "query": {"match_all": {}}});
    let answer = engine.search(&index.name, &search).await?.context("the new index does not answer a search")?;
    let sizes = Sizes {
        documents: answer["hits"]["total"]["value"].as_i64().unwrap_or(0),
        refused: session.value("SELECT count(*) FROM freshet.refusals WHERE index_id = $1", &[&index.id]).await?,
        live: engine.count(&collection.alias, json!({"match_all": {}})).await?.unwrap_or(0),
    };
    let mut report =
        Report { counts: run.counts(session).await?, details: json!({"index": index.name}), ..Report::default() };
    report.counts.add("documents", sizes.documents);
    report.counts.add("refused", sizes.refused);
    if let Some(objection) = sizes.objection(&collection.index, options.allow_smaller_index) {
        report.cause =
            Some(format!("{} was not promoted: {}", index.name, objection.replace("COLLECTION", &collection.name)));
        return Ok(Step::End(State::Failed, report));
    }
    if options.hold {
        report.notes.push(format!("{} waits for `freshet promote {}`", index.name, collection.name));
        return Ok(Step::End(State::Held, report));
    }
    aliases::adopt(call, collection).await?;
    aliases::switch_to(call, collection, index).await?;
    if let Err(error) = aliases::delete_retired(call).await {
        tracing::warn!(error = format!("{error:#}"), "an old index stays until the next sweep or refresh");
    }
    report.notes.push(format!("{} now points at {}", collection.alias, index.name));
    Ok(Step::End(State::Done, report))
}

/// Green, or yellow on a cluster with too few nodes ever to place every replica.
async fn has_replicas(engine: &Engine, index: &Index, replicas: i64) -> Result<bool> {
    let nodes = engine.json(Method::GET, "_cluster/health", None).await?["number_of_data_nodes"].as_i64().unwrap_or(0);
    let wanted = if nodes > replicas { "green" } else { "yellow" };
    let path = format!(
        "_cluster/health/{}?wait_for_status={wanted}&wait_for_no_initializing_shards=true&timeout=20s",
        segment(&index.name)
    );
    let reply = engine.request(Method::GET, &path, None).await?;
    Ok(reply.status != 408 && reply.parse::<serde_json::Value>()?["timed_out"] != true)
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
                "the engine refused {refused} documents, over index.max_refused_share ({share}); `freshet status` says why"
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
