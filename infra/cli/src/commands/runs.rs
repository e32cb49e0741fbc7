//! The commands that start, move or end a run. It touches Postgres, the search engine and the
//! queues.

use std::time::Duration;

use anyhow::{Result, anyhow};
use batch_indexer::{refresh, rollback};
use freshet_shared::indices::IndexState;
use freshet_shared::key::KeyRange;
use freshet_shared::ledger::{self, Run, State};
use freshet_shared::message::{
    Message, PopularityOptions, RefreshOptions, ReprocessOptions, RunKind, VerifyOptions,
};
use freshet_shared::source::Table;
use freshet_shared::{not_found, refused, usage};
use popularity_updater::{Catalog, setup};
use reprocessor::verify;
use serde_json::json;

use super::consequences::Indices;
use super::{estimate, follow, vectors};
use crate::app::App;
use crate::arguments::{Popularity, Refresh, Reprocess};

const SETUP_LOCK_PATIENCE: Duration = Duration::from_secs(20);

pub async fn refresh(app: &App, arguments: Refresh) -> Result<()> {
    let Refresh {
        collection,
        table,
        hold,
        allow_shorter_terms,
        allow_smaller_index,
        dry_run,
    } = arguments;
    if dry_run {
        return estimate::print(app, &collection, table.as_ref()).await;
    }
    app.services.engine()?;
    let options = RefreshOptions {
        table,
        hold,
        allow_shorter_terms,
        allow_smaller_index,
    };
    let id = match resumable(app, &collection, &options).await? {
        Some(run) => ledger::resume(&app.delivery(), &run)
            .await
            .map(|()| run.id)?,
        None => {
            let session = app.delivery().session().await?;
            let indices = Indices::read(&session, app.collection(&collection)?).await?;
            indices.of_refresh(hold).await?.log_warnings();
            drop(session);
            follow::request(
                app,
                RunKind::Refresh,
                &collection,
                options,
                Message::Refresh,
            )
            .await?
        }
    };
    report(app, id).await
}

/// A run keeps the list that it began with, so resuming does not need the list's source.
async fn resumable(app: &App, collection: &str, options: &RefreshOptions) -> Result<Option<Run>> {
    let session = app.services.session_without_deadline().await?;
    let Some(run) = Run::active(&session, collection, RunKind::Refresh).await? else {
        return Ok(None);
    };
    let collection = app.collection(collection)?;
    if refresh::is_obsolete(&session, collection, &run).await? {
        return Ok(None);
    }
    let table = Table::find(
        &session,
        options.table.as_ref().unwrap_or(&collection.table),
    )
    .await?;
    let Some(table) = table else { return Ok(None) };
    if !refresh::can_resume(&session, &run, &table, options).await? {
        return Ok(None);
    }
    if options.allow_smaller_index {
        run.set_params(
            &session,
            RefreshOptions {
                allow_smaller_index: true,
                ..run.params()?
            },
        )
        .await?;
    }
    eprintln!("resuming {}", run.title());
    Ok(Some(run))
}

pub async fn promote(app: &App, collection: String, allow_smaller_index: bool) -> Result<()> {
    let collection = app.collection(&collection)?;
    let session = app.delivery().session().await?;
    // What stands in the way, the promotion itself says.
    if let Ok(consequences) = Indices::read(&session, collection)
        .await?
        .of_promotion()
        .await
    {
        consequences.log_warnings();
    }
    drop(session);
    let run = refresh::promote(&app.delivery(), collection, allow_smaller_index).await?;
    report(app, run).await
}

pub async fn rollback(app: &App, collection: String, to: Option<String>) -> Result<()> {
    let collection = app.collection(&collection)?;
    let session = app.delivery().session().await?;
    let indices = Indices::read(&session, collection).await?;
    let former = indices
        .in_state(IndexState::Former)
        .map(|index| &index.name);
    if let Some(former) = former.filter(|name| to.as_ref().is_none_or(|to| to == *name)) {
        indices.of_rollback(former).await?.log_warnings();
    }
    drop(session);
    let index = match to {
        Some(name) => rollback::rollback_to(&app.delivery(), collection, &name).await?,
        None => rollback::rollback(&app.delivery(), collection).await?,
    };

    app.output.result(
        json!({"index": index.name}),
        format!("{} now points at {}", collection.alias, index.name),
    )?;
    // An error would invite a second rollback, which would undo this one. What failed is kept, and
    // `sync` reports it.
    if let Err(error) = app.finish_chain().await {
        tracing::warn!("the rollback is done, but what follows it failed: {error:#}");
    }
    Ok(())
}

pub async fn cancel(app: &App, collection: String, kind: Option<String>) -> Result<()> {
    let kind = kind.as_deref().and_then(RunKind::named);
    let may_be_the_refresh = kind.is_none_or(|kind| kind == RunKind::Refresh);
    let cancelled = if may_be_the_refresh
        && refresh::cancel(&app.delivery(), app.collection(&collection)?).await?
    {
        RunKind::Refresh
    } else {
        cancel_the_only_run(app, &collection, kind).await?
    };
    app.output.result(
        json!({"cancelled": cancelled}),
        format!("cancelled the {} of {collection}", cancelled.name()),
    )?;
    app.finish_chain().await
}

async fn cancel_the_only_run(
    app: &App,
    collection: &str,
    kind: Option<RunKind>,
) -> Result<RunKind> {
    let delivery = app.delivery();
    let mut runs = Run::all_running(&delivery.session().await?).await?;
    runs.retain(|run| run.collection == collection && kind.is_none_or(|kind| kind == run.kind));
    match runs.as_slice() {
        [] => Err(not_found!(
            "{collection} has no such run under way; see `freshet status`"
        )),
        [run] => ledger::cancel(&delivery, run).await.map(|_| run.kind),
        _ => Err(usage!(
            "{collection} has several runs under way; say which with --kind"
        )),
    }
}

pub async fn popularity(app: &App, arguments: Popularity) -> Result<()> {
    if arguments.setup {
        let delivery = app.delivery().with_lock_patience(SETUP_LOCK_PATIENCE);
        let catalog = Catalog::open(&delivery, app.collection(&arguments.collection)?).await?;
        let added = setup::add_missing(&catalog, arguments.trigger).await?;
        return app.output.lines(
            json!({"added": added}),
            added.iter().map(|what| format!("added the {what}")),
            "nothing was missing",
        );
    }
    let options = PopularityOptions {
        providers: arguments.provider,
        dry_run: arguments.dry_run,
    };
    let id = follow::request(
        app,
        RunKind::Popularity,
        &arguments.collection,
        options,
        Message::Popularity,
    )
    .await?;
    report(app, id).await
}

pub async fn reprocess(app: &App, arguments: Reprocess) -> Result<()> {
    let Reprocess {
        collection,
        force,
        dry_run,
        after,
        through,
        provider,
        stamp_ahead,
        allow_shorter_terms,
    } = arguments;
    if force && !dry_run {
        vectors::retry_refused(app, app.collection(&collection)?).await?;
    }
    let keys = KeyRange { after, through };
    let options = ReprocessOptions {
        force,
        dry_run,
        stamp_ahead,
        keys,
        provider,
        allow_shorter_terms,
        only_if_outdated: false,
    };
    let id = follow::request(
        app,
        RunKind::Reprocess,
        &collection,
        options,
        Message::Reprocess,
    )
    .await?;
    report(app, id).await
}

pub async fn verify(app: &App, collection: String, repair: bool, limit: u32) -> Result<()> {
    let id = follow::request(
        app,
        RunKind::Verify,
        &collection,
        VerifyOptions { repair },
        Message::Verify,
    )
    .await?;
    let mut run = follow::wait_for_run(app, id).await?;
    let findings = verify::findings(
        &app.services.session_without_deadline().await?,
        id,
        limit.into(),
    )
    .await?;
    let report = run.report.get_or_insert_default();
    let line = |finding: &verify::Finding| {
        format!(
            "{} {} {}",
            finding.problem,
            finding.key,
            finding.identifier.as_deref().unwrap_or("")
        )
    };
    report
        .notes
        .extend(findings.iter().map(line).filter(|_| !app.output.json));
    report.details = json!({"findings": findings});
    let drift: i64 = verify::PROBLEMS
        .iter()
        .map(|problem| report.counts.get(problem))
        .sum();
    let refused = report.counts.get("refused");
    print_outcome(app, &run).await?;
    if refused > 0 {
        return Err(refused!(
            "freshet has refused {refused} of them before; `freshet status` says why"
        ));
    }
    if drift > 0 && !repair {
        return Err(refused!(
            "{drift} documents differ from Postgres; \
             fix them with `freshet verify {collection} --repair`"
        ));
    }
    Ok(())
}

async fn report(app: &App, id: i64) -> Result<()> {
    let run = follow::wait_for_run(app, id).await?;
    let has_written = matches!(run.kind, RunKind::Refresh | RunKind::Reprocess) && !run.dry_run;
    let mut completed = Ok(());
    if has_written && run.state == State::Done {
        completed = vectors::complete(app, app.collection(&run.collection)?).await;
    }
    print_outcome(app, &run).await.and(completed)
}

async fn print_outcome(app: &App, run: &Run) -> Result<()> {
    let report = run.report.clone().unwrap_or_default();
    let succeeded = matches!(run.state, State::Done | State::Held);
    if succeeded || app.output.json {
        app.output.result(run, run.summary(run.state, &report))?;
    }
    let chain = app.finish_chain().await;
    if !succeeded {
        return Err(anyhow!("{}", run.summary(run.state, &report)));
    }
    chain
}
