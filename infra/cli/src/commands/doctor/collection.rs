//! `doctor`'s checks of a collection in Postgres. It only reads Postgres.

use anyhow::{Context, bail, ensure};

use batch_indexer::internal::{HealthReport, ProblemKind};
use batch_indexer::{orphans, schema_changes};
use freshet_shared::document::{CompiledRules, DocumentShape};
use freshet_shared::internal::capture::ChangeCapture;
use freshet_shared::internal::postgres::SourceSession;
use freshet_shared::internal::source::{
    included_partitions, refuse_extension_tables, unfollowed_tables, withheld_columns,
};
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use freshet_shared::source::{ReadCursor, Reader, SourceQuery, Table, TableKind};
use freshet_shared::store::changes::ChangeQueue;
use popularity_updater::{Catalog, setup};

use super::{CheckResult, catalog, note, ok};
use crate::commands::collections::describe;

pub async fn orphans(delivery: &Delivery) -> CheckResult {
    let orphans = orphans::list(&delivery.session().await?, &delivery.settings).await?;
    let unexplained = orphans.iter().filter(|orphan| !orphan.is_kept);
    let findings: Vec<_> = unexplained
        .map(|orphan| format!("{}; {}", describe(orphan), orphan.choices("NEW")))
        .collect();
    ensure!(findings.is_empty(), "{}", findings.join("\n      "));
    ok(format!("{} that other settings files run", orphans.len()))
}

pub async fn table(delivery: &Delivery, collection: &Collection) -> CheckResult {
    let postgres = delivery.postgres()?;
    let session = SourceSession::open(&postgres, collection).await?;
    let source = SourceQuery::current(&session, collection).await?;
    refuse_extension_tables(&session, &source).await?;
    source.check(&session).await?;
    let Table {
        name, kind, oid, ..
    } = &source.table;
    if *kind == TableKind::View {
        // Its first page may take all of the view to compute.
        return ok(name);
    }
    for spec in [&source.key, &source.identifier] {
        let columns = spec.column_names();
        let is_indexed = |name: &&str| {
            source
                .table
                .column(name)
                .is_ok_and(|column| column.is_indexed)
        };
        ensure!(
            columns.iter().any(is_indexed),
            "{name} has no index that starts with {:?}; create a unique one",
            columns[0]
        );
    }
    let mut reader = Reader::of_table(
        &postgres,
        &delivery.settings,
        collection,
        *oid,
        CompiledRules::default(),
    )
    .await?
    .context("it was dropped just now")?;
    let page = reader
        .next(&mut ReadCursor::default())
        .await?
        .unwrap_or_default();
    page.refused.first().map_or(ok(name), |refusal| {
        note(format!("{name}; {}", refusal.headline()))
    })
}

/// `None` for a collection with no related tables.
pub async fn joins(delivery: &Delivery, collection: &Collection) -> Option<CheckResult> {
    if !collection.has_joins() {
        return None;
    }
    let checking = async {
        let missing = SourceQuery::current(&delivery.session().await?, collection)
            .await?
            .missing_join_indices();
        if missing.is_empty() {
            return ok("each has its indices");
        }
        note(format!(
            "a join would scan its table for each row or change; run:\n      {}",
            missing.join("\n      ")
        ))
    };
    Some(checking.await)
}

/// What the documents leave out or do not follow. `None` where there is nothing to say.
pub async fn fields(delivery: &Delivery, collection: &Collection) -> Option<CheckResult> {
    let checking = async {
        let session = delivery.session().await?;
        let source = SourceQuery::current(&session, collection).await?;
        let mut findings = unfollowed_tables(&session, &source).await?;
        let is_followed = ChangeCapture::of(collection).is_enabled(&session).await?;
        ensure!(
            findings.is_empty() || !is_followed,
            "{}",
            findings.join("\n      ")
        );
        findings.extend(withheld_columns(&source));
        findings.extend(included_partitions(&session, &source).await?);
        Ok(findings)
    };
    match checking.await {
        Ok(findings) if findings.is_empty() => None,
        Ok(findings) => Some(note(findings.join("\n      "))),
        Err(error) => Some(Err(error)),
    }
}

/// `None` where there is nothing to say.
pub fn search(collection: &Collection) -> Option<CheckResult> {
    if collection.search.is_some() || collection.shape != DocumentShape::Columns {
        return None;
    }
    let field = toml::Value::from(collection.text_fields.first()?.as_str());
    let name = &collection.name;
    Some(note(format!(
        "it needs every word, and corrects no typos; for more, add these lines to the settings, with your \
         most telling field, and run `freshet refresh {name}`:\n      \
         [collections.{name}.search]\n      weights = {{ {field} = 3 }}"
    )))
}

pub async fn moderation(delivery: &Delivery, collection: &Collection) -> CheckResult {
    let session = delivery.session().await?;
    for name in collection
        .mature_table
        .iter()
        .chain(&collection.deleted_table)
    {
        let table = Table::require(&session, name).await?;
        ensure!(
            catalog::may_insert_and_delete(&session, &table).await?,
            "this role cannot record decisions; grant INSERT and DELETE on {}",
            table.name
        );
    }
    ok("decisions can be recorded")
}

pub async fn changes(delivery: &Delivery, collection: &Collection) -> CheckResult {
    let session = delivery.session().await?;
    let report = HealthReport::read(&session, &delivery.settings, collection).await?;
    let mut found = Vec::new();
    for problem in &report.problems {
        match problem.kind {
            // The index's own check looks at the alias afresh.
            ProblemKind::Alias => {}
            ProblemKind::FailedAttempt => found.push(format!("at the last attempt, {problem}")),
            _ => found.push(problem.to_string()),
        }
    }
    ensure!(found.is_empty(), "{}", found.join("\n      "));
    let backlog = ChangeQueue::of(&collection.name).backlog(&session).await?;
    let age = backlog.oldest_seconds;
    ensure!(
        age < 900,
        "a change has waited for {age} s; \
         keep `freshet serve` or `freshet sync --follow` running, or check the stack's schedule"
    );
    match schema_changes::finding(&session, &delivery.settings, collection).await? {
        Some(finding) => note(format!("{} queued; {}", backlog.changes, finding.text)),
        None => ok(format!("{} queued", backlog.changes)),
    }
}

pub async fn popularity(delivery: &Delivery, collection: &Collection) -> CheckResult {
    let catalog = Catalog::open(delivery, collection).await?;
    if setup::has_unsafe_trigger(&catalog).await? {
        bail!(
            "the scoring trigger is an older release's, and can fail your writes after a migration; \
             `freshet popularity {} --setup` replaces it",
            collection.name
        );
    }
    match catalog.metrics_table().await {
        Err(error) => note(error.to_string()),
        Ok(metrics) => catalog
            .check_privileges(&metrics)
            .await
            .and_then(|()| ok("set up")),
    }
}
