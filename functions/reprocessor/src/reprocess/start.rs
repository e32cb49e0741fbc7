//! Starts a reprocess, joins the one under way, or finds that none is needed. It touches Postgres
//! and the search engine.

use anyhow::Result;
use freshet_shared::fault::Fault;
use freshet_shared::indices::compare::IndexComparer;
use freshet_shared::indices::stamps::{self, BuildInputs};
use freshet_shared::indices::{Index, Readers, rules};
use freshet_shared::internal::field_facts;
use freshet_shared::internal::terms::{ShorterList, check_new_list};
use freshet_shared::ledger::{Job, NewRun, Run, RunRequest};
use freshet_shared::message::{ReprocessOptions, Start};
use freshet_shared::runtime::Delivery;
use freshet_shared::source::Reader;
use freshet_shared::usage;

use super::outdated::refuse_newer_code;
use super::params::{Params, Purges};
use super::source_state;

pub(super) async fn try_to_start(
    delivery: &Delivery,
    job: &dyn Job,
    request: RunRequest<'_>,
    start: &Start<ReprocessOptions>,
) -> Result<()> {
    let collection = delivery.settings.collection(&start.collection)?;
    let Some(mut lock) = request.lock(&delivery.postgres()?).await? else {
        return Ok(());
    };
    let session = &lock.transaction;
    let is_unasked = start.options.only_if_outdated;

    let opening = async {
        let index = Index::live(session, &collection.name).await?;
        let reader = Readers::of(delivery)?.of_index(collection, &index).await?;
        anyhow::Ok((index, reader))
    };
    let (index, reader) = match opening.await {
        // There is no index of ours to bring up to date.
        Err(error) if is_unasked && matches!(Fault::of(&error), Some(Fault::Refused(_))) => {
            return lock.record_no_run().await;
        }
        other => other?,
    };
    let options = checked_options(&reader, &index, start.options.clone()).await?;
    IndexComparer::new(&*delivery.engine()?, &index)
        .check_mapping(&reader.source)
        .await?;
    let terms = rules::terms_to_start_with(delivery, &start.terms).await?;
    let shorter = ShorterList::from_flag(options.allow_shorter_terms);
    check_new_list(
        session,
        &delivery.variables,
        &collection.name,
        &terms,
        shorter,
    )
    .await?;
    let pin = rules::pin_current(session, &collection.name, &terms).await?;
    let mut params = Params {
        signature: BuildInputs::new(&reader.source, &pin).signature(),
        options,
        pin,
        source: None,
        purges: Purges::OfVisibility,
    };
    if params.covers_everything() {
        params.source = Some(reader.source.state(session).await?);
    }
    if !params.options.dry_run && index.is_for_alias_of(collection) {
        field_facts::update(
            reader.session(),
            &*delivery.engine()?,
            &reader.source,
            &index,
        )
        .await?;
    }
    drop(reader);

    let same_goal = with_the_same_goal(lock.active.as_ref(), &index, &params)?;
    let is_applied = index.applied.as_ref() == Some(&params.signature);
    let is_being_applied = same_goal
        .as_ref()
        .is_some_and(|active| !active.options.dry_run);
    if is_unasked && (is_applied || is_being_applied) {
        return lock.record_no_run().await;
    }
    let dry_run = params.options.dry_run;
    match same_goal {
        Some(active) if active.does_the_same_as(&params) => return lock.join().await,
        None if !dry_run => lock.replace_active(),
        _ => lock.refuse_unless_active_is_dry()?,
    }
    lock.transaction.start().await?;
    if let Some(state) = &params.source {
        params.purges = source_state::begin(&lock.transaction, &index, state).await?;
    }
    if !dry_run && !is_applied {
        index.set_pin(&lock.transaction, &params.pin).await?;
    }
    lock.start_run(
        job,
        NewRun {
            params: serde_json::to_value(params)?,
            index_id: Some(index.id),
            dry_run,
        },
    )
    .await
}

/// The active run's parameters, if it brings the same index to the same inputs.
fn with_the_same_goal(
    active: Option<&Run>,
    index: &Index,
    wanted: &Params,
) -> Result<Option<Params>> {
    let Some(run) = active else { return Ok(None) };
    let params: Params = run.params()?;
    Ok((run.index_id == Some(index.id) && params.signature == wanted.signature).then_some(params))
}

/// Refuses what would fail every range, and spells the keys as Postgres does.
async fn checked_options(
    reader: &Reader,
    index: &Index,
    mut options: ReprocessOptions,
) -> Result<ReprocessOptions> {
    let source = &reader.source;
    source.check(reader.session()).await?;
    refuse_newer_code(stamps::newest_code_version(reader.session(), index.id).await?)?;
    if options.provider.is_some()
        && (source.collection.provider_field.is_none() || options.stamp_ahead)
    {
        return Err(usage!(
            "--provider needs provider_field in the settings, and cannot go with --stamp-ahead"
        ));
    }
    let key = &source.key;
    for end in [&mut options.keys.after, &mut options.keys.through]
        .into_iter()
        .flatten()
    {
        *end = key
            .canonical(end)
            .ok_or_else(|| usage!("the key {end:?} is not {}", key.noun()))?;
    }
    Ok(options)
}
