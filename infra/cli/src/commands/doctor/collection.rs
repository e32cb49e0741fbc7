//! `doctor`'s checks of a collection in Postgres.

use anyhow::{Context, bail, ensure};
use batch_indexer::changes::triggers;
use batch_indexer::{health, orphans};
use freshet_shared::changes;
use freshet_shared::document::Rules;
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;
use freshet_shared::source::{Reader, Selection, Source, Table, TableKind};
use freshet_shared::store::problems::{self, Subject};
use popularity_updater::{Catalog, setup};

use super::{Verdict, note, ok};
use crate::commands::collections::describe;

pub async fn orphans(call: &Call) -> Verdict {
    let orphans = orphans::list(call).await?;
    let unexplained = orphans.iter().filter(|orphan| !orphan.is_kept);
    let findings: Vec<_> =
        unexplained.map(|orphan| format!("{}; {}", describe(orphan), orphan.choices("NEW"))).collect();
    ensure!(findings.is_empty(), "{}", findings.join("\n      "));
    ok(format!("{} that other settings files run", orphans.len()))
}

pub async fn table(call: &Call, collection: &Collection) -> Verdict {
    let session = call.source_session(collection).await?;
    let source = Source::current(&session, collection).await?;
    source.check(&session).await?;
    let Table { name, kind, oid, .. } = &source.table;
    if *kind == TableKind::View {
        // Its first page may take all of the view to compute.
        return ok(name);
    }
    for column in [&collection.key, &collection.identifier] {
        ensure!(
            source.table.column(column)?.is_indexed,
            "{name} has no index that starts with {column:?}; create a unique one"
        );
    }
    let mut reader =
        Reader::open(call, collection, *oid, Rules::default()).await?.context("it was dropped just now")?;
    let page = reader.next(&mut Selection::default()).await?.unwrap_or_default();
    page.refused.first().map_or(ok(name), |refusal| note(format!("{name}; {}", refusal.headline())))
}

pub async fn moderation(call: &Call, collection: &Collection) -> Verdict {
    let session = call.session().await?;
    for name in collection.mature_table.iter().chain(&collection.deleted_table) {
        let table = Table::require(&session, name).await?;
        let sql = "SELECT has_table_privilege($1, 'INSERT') AND has_table_privilege($1, 'DELETE')";
        ensure!(
            session.value::<bool>(sql, &[&table.oid]).await?,
            "this role cannot record decisions; grant INSERT and DELETE on {}",
            table.name
        );
    }
    ok("decisions can be recorded")
}

pub async fn triggers(call: &Call, collection: &Collection) -> Verdict {
    let install = format!("`freshet triggers install {}`", collection.name);
    let Some(gaps) = triggers::gaps(&call.session().await?, collection).await? else {
        return note(format!("none, so your own writes wait for a reprocess or a refresh; {install} adds them"));
    };
    ensure!(
        gaps.is_empty(),
        "writes to {} go unseen; run {install}, after naming any table under a view in base_tables",
        gaps.join(", ")
    );
    ok("installed")
}

pub async fn changes(call: &Call, collection: &Collection) -> Verdict {
    let session = call.session().await?;
    let mut found = health::problems_in_postgres(call, collection).await?;
    // The index's own check looks at the alias afresh.
    let recorded = problems::list(&session, &collection.name)
        .await?
        .into_iter()
        .filter(|problem| problem.subject != Subject::Alias.name());
    found.extend(recorded.map(|problem| format!("at the last attempt, {}", problem.cause)));
    ensure!(found.is_empty(), "{}", found.join("\n      "));
    let backlog = changes::backlog(&session, &collection.name).await?;
    let age = backlog.oldest_seconds;
    ensure!(
        age < 900,
        "a change has waited for {age} s; keep `freshet sync --follow` running, or check the stack's schedule"
    );
    ok(format!("{} queued", backlog.changes))
}

pub async fn popularity(call: &Call, collection: &Collection) -> Verdict {
    let catalog = Catalog::open(call, collection).await?;
    if setup::has_unsafe_trigger(&catalog).await? {
        bail!(
            "the scoring trigger is an older release's, and can fail your writes after a migration; \
             `freshet popularity {} --setup` replaces it",
            collection.name
        );
    }
    match catalog.metrics_table().await {
        Err(error) => note(error.to_string()),
        Ok(metrics) => catalog.check_privileges(&metrics).await.and_then(|()| ok("set up")),
    }
}
