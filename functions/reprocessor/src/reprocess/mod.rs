//! A reprocess: pin the current rules, then redo in each range what its stamp says is outdated.

mod fast_path;
mod outdated;
mod range;
mod write;

use anyhow::Result;
use async_trait::async_trait;
use freshet_shared::document::Pin;
use freshet_shared::document::version::CODE_VERSION;
use freshet_shared::fault::Fault;
use freshet_shared::indices::stamps::Recipe;
use freshet_shared::indices::{Index, compare, rules};
use freshet_shared::key::KeyRange;
use freshet_shared::ledger::{Job, Outcome, PLAN, Range, Report, Run, State, Step, Ticket};
use freshet_shared::message::{ReprocessOptions, RunKind, Start};
use freshet_shared::postgres::{Json, Session, Transaction};
use freshet_shared::runtime::Call;
use freshet_shared::source::{Key, Source};
use freshet_shared::{refused, usage};
use serde::{Deserialize, Serialize};

pub(crate) struct Reprocess;

#[derive(Serialize, Deserialize)]
struct Params {
    options: ReprocessOptions,
    pin: Pin,
    /// Of the recipe, as it was at the start.
    signature: String,
}

impl Params {
    fn covers_everything(&self) -> bool {
        let ReprocessOptions { dry_run, stamp_ahead, keys, provider, .. } = &self.options;
        !dry_run && !stamp_ahead && *keys == KeyRange::default() && provider.is_none()
    }
}

pub(crate) async fn start(call: &Call, start: &Start<ReprocessOptions>) -> Result<()> {
    let ticket = Ticket { collection: &start.collection, kind: RunKind::Reprocess, request: &start.request };
    ticket.settle(call, &Reprocess, open(call, ticket, start).await).await
}

async fn open(call: &Call, ticket: Ticket<'_>, start: &Start<ReprocessOptions>) -> Result<()> {
    let (collection, mut options) = (call.settings.collection(&start.collection)?, start.options.clone());
    let Some(mut opening) = ticket.open(call).await? else { return Ok(()) };
    let session = &opening.transaction;
    let found = async {
        let index = Index::live(session, &collection.name).await?;
        anyhow::Ok((index.reader(call, collection, index.pin.as_ref()).await?, index))
    };
    let (reader, index) = match found.await {
        Err(error) if options.only_if_outdated && matches!(Fault::of(&error), Some(Fault::Refused(_))) => {
            return opening.pass().await;
        }
        other => other?,
    };
    check(&reader.transaction, &reader.source, &index, &mut options).await?;
    compare::check_mapping(call, &index, &reader.source).await?;
    let pin = rules::pin(call, session, &collection.name, &start.terms, options.allow_shorter_terms).await?;
    let params = Params { signature: Recipe::new(&reader.source, &pin).signature(), options, pin };
    reader.close().await?;

    let active = opening.active.as_ref().map(|run| anyhow::Ok((run.index_id, run.params::<Params>()?))).transpose()?;
    let same_goal = active
        .filter(|(id, other)| *id == Some(index.id) && other.signature == params.signature)
        .map(|(_, other)| other);
    let is_applied = index.applied.as_ref() == Some(&params.signature);
    if params.options.only_if_outdated && (is_applied || same_goal.as_ref().is_some_and(|other| !other.options.dry_run))
    {
        return opening.pass().await;
    }
    let essence = |options: &ReprocessOptions| ReprocessOptions {
        only_if_outdated: false,
        allow_shorter_terms: false,
        ..options.clone()
    };
    if same_goal.as_ref().is_some_and(|other| essence(&other.options) == essence(&params.options)) {
        return opening.join().await;
    }
    let dry_run = params.options.dry_run;
    opening.make_way(same_goal.is_none() && !dry_run).await?;
    if !dry_run && !is_applied {
        opening.transaction.start().await?;
        let sql = "UPDATE freshet.indices SET pin = $2, applied = NULL WHERE id = $1";
        opening.transaction.execute(sql, &[&index.id, &Json(&params.pin)]).await?;
    }
    opening.create(params, Some(index.id), dry_run).await
}

async fn check(session: &Session, source: &Source, index: &Index, options: &mut ReprocessOptions) -> Result<()> {
    source.check(session).await?;
    let newest = "SELECT coalesce(max(code_version), 0) FROM freshet.stamps WHERE index_id = $1";
    refuse_newer(session.value(newest, &[&index.id]).await?)?;
    if options.provider.is_some() && (source.collection.provider_field.is_none() || options.stamp_ahead) {
        return Err(usage!("--provider needs provider_field in the settings, and cannot go with --stamp-ahead"));
    }
    let key_type = source.key.key_type;
    for end in [&mut options.keys.after, &mut options.keys.through].into_iter().flatten() {
        *end = key_type.canonical(end).ok_or_else(|| usage!("the key {end:?} is not {}", key_type.noun()))?;
    }
    Ok(())
}

fn refuse_newer(stamped: i32) -> Result<()> {
    if stamped <= CODE_VERSION {
        return Ok(());
    }
    Err(refused!(
        "the index was written by code version {stamped}, and this is the older version {CODE_VERSION}; upgrade freshet, or refresh"
    ))
}

#[async_trait]
impl Job for Reprocess {
    async fn work(&self, call: &Call, transaction: &Transaction, run: &Run, range: &Range) -> Result<Outcome> {
        range::work(call, transaction, run, range).await
    }

    async fn step(&self, call: &Call, transaction: &Transaction, run: &Run) -> Result<Step> {
        let (index, params) = (Index::of_run(transaction, run).await?, run.params::<Params>()?);
        if run.phase == PLAN {
            let collection = call.settings.collection(&run.collection)?;
            let reader = index.reader(call, collection, Some(&params.pin)).await?;
            crate::require_index(call, collection, &index).await?;
            let ranges = stamped_ranges(transaction, &index, &reader.source.key, &params.options.keys).await?;
            return reader.close().await.map(|()| Step::Phase("reprocess", ranges));
        }
        let mut counts = run.counts(transaction).await?;
        ["documents_written", "documents_deleted", "rows_fetched"].into_iter().for_each(|name| counts.add(name, 0));
        let mut notes = Vec::new();
        if run.dry_run {
            notes.push("these are the changes that it would make; nothing was written".into());
        } else {
            write::queue_leftovers(call, &run.collection).await?;
        }
        if params.covers_everything() {
            // A newer run that has taken this one's place has pinned other rules.
            let sql = "UPDATE freshet.indices SET applied = $2 WHERE id = $1 AND pin = $3";
            transaction.execute(sql, &[&index.id, &params.signature, &Json(&params.pin)]).await?;
        }
        Ok(Step::End(State::Done, Report { counts, notes, ..Report::default() }))
    }

    fn starts_its_own_transaction(&self) -> bool {
        true
    }
}

/// `keys`, cut wherever a stamp begins or ends.
async fn stamped_ranges(session: &Session, index: &Index, key: &Key, keys: &KeyRange) -> Result<Vec<KeyRange>> {
    let (edge, after, through) = (key.cast("edge"), key.cast("$2"), key.cast("$3"));
    let sql = format!(
        "WITH edges AS MATERIALIZED (SELECT DISTINCT unnest(ARRAY[after, through]) AS edge FROM freshet.stamps WHERE index_id = $1)
         SELECT edge FROM edges WHERE edge IS NOT NULL AND coalesce({edge} > {after}, true) AND coalesce({edge} < {through}, true)
         ORDER BY {edge}"
    );
    Ok(keys.cut(session.column(&sql, &[&index.id, &keys.after, &keys.through]).await?))
}
