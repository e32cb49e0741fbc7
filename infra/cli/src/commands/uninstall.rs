//! `freshet uninstall`. It touches Postgres, the search engine, Redis and the state folder.

use std::path::PathBuf;

use anyhow::{Context, Result};
use batch_indexer::uninstall::Installed;
use cache_key_cleaner::OwnKeys;
use freshet_shared::capture::LOCK_PATIENCE;
use freshet_shared::indices::IndexClients;
use freshet_shared::internal::capture::ChangeLog;
use freshet_shared::internal::postgres::is_usable_without_rows;
use freshet_shared::postgres::removal;
use freshet_shared::store::caches_in_use::{self, CacheService};
use popularity_updater::ScoringTrigger;
use serde_json::json;

use crate::app::App;

/// All that freshet has made.
struct Inventory {
    installed: Installed,
    scoring_triggers: Vec<ScoringTrigger>,
    slot: Option<String>,
    redis_keys: usize,
    state_folder: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Listed,
    Removed,
}

pub async fn list(app: &App) -> Result<()> {
    match Inventory::take(app).await? {
        Some(inventory) => inventory.print(app, Fate::Listed),
        None => without_schema(app, Fate::Listed).await,
    }
}

/// The schema goes last, so that a removal which was cut short can be run again.
pub async fn remove(app: &App) -> Result<()> {
    let Some(inventory) = Inventory::take(app).await? else {
        return without_schema(app, Fate::Removed).await;
    };
    let delivery = app.delivery().with_lock_patience(LOCK_PATIENCE);
    let clients = IndexClients::of(&delivery)?;
    for trigger in &inventory.scoring_triggers {
        trigger.remove(&clients.postgres).await?;
    }
    inventory.installed.remove(&clients).await?;
    ChangeLog::drop_slot(&clients.postgres).await?;
    if let Some(cache) = delivery.cache()? {
        OwnKeys::of(&cache, &inventory.installed.collections)
            .remove()
            .await?;
    }
    if let Some(folder) = &inventory.state_folder {
        std::fs::remove_dir_all(folder)
            .with_context(|| format!("cannot remove {}", folder.display()))?;
    }
    removal::drop_schema(&clients.postgres).await?;
    inventory.print(app, Fate::Removed)
}

/// A slot outlives a schema that was dropped by hand.
async fn without_schema(app: &App, fate: Fate) -> Result<()> {
    let postgres = app.delivery().postgres()?;
    let Some(slot) = ChangeLog::slot_name(&postgres.session().await?).await? else {
        let for_programs = json!({"schema": null, "removed": false});
        return app
            .output
            .result(for_programs, "this database has nothing of freshet's");
    };
    if fate == Fate::Removed {
        ChangeLog::drop_slot(&postgres).await?;
    }
    let for_programs = json!({"schema": null, "removed": fate == Fate::Removed, "slot": slot});
    app.output.result(
        for_programs,
        format!("{}\n  the replication slot {slot}", fate.heading()),
    )
}

impl Fate {
    fn heading(self) -> &'static str {
        match self {
            Self::Listed => "`freshet uninstall --yes` would remove:",
            Self::Removed => "removed:",
        }
    }
}

impl Inventory {
    /// `None` where there is no schema. It refuses whatever would stop the removal halfway.
    async fn take(app: &App) -> Result<Option<Self>> {
        let delivery = app.delivery();
        let session = delivery.session().await?;
        if !removal::has_schema(&session).await? {
            return Ok(None);
        }
        if !is_usable_without_rows(&session).await? {
            app.require_schema().await?;
        }
        removal::check_only_ours(&session).await?;
        caches_in_use::require(&session, &delivery.variables, CacheService::Redis).await?;
        let installed = Installed::find(&IndexClients::of(&delivery)?).await?;
        let redis_keys = match delivery.cache()? {
            Some(cache) => OwnKeys::of(&cache, &installed.collections).count().await?,
            None => 0,
        };
        Ok(Some(Self {
            installed,
            scoring_triggers: ScoringTrigger::all(&session).await?,
            slot: ChangeLog::slot_name(&session).await?,
            redis_keys,
            state_folder: app.state_folder(),
        }))
    }

    fn print(&self, app: &App, fate: Fate) -> Result<()> {
        let Installed {
            tables_with_triggers,
            indices,
            indices_left,
            ..
        } = &self.installed;
        let scored_tables =
            Vec::from_iter(self.scoring_triggers.iter().map(|trigger| &trigger.table));
        let mut lines = vec![fate.heading().to_owned()];
        lines.extend(
            self.slot
                .iter()
                .map(|slot| format!("  the replication slot {slot}")),
        );
        lines.extend(
            tables_with_triggers
                .iter()
                .map(|table| format!("  the triggers on {table}")),
        );
        lines.extend(
            scored_tables
                .iter()
                .map(|table| format!("  the scoring trigger on {table}")),
        );
        lines.extend(
            indices
                .iter()
                .map(|index| format!("  the index {index}, with its aliases")),
        );
        lines.push(format!("  {} Redis keys", self.redis_keys));
        lines.extend(
            self.state_folder
                .iter()
                .map(|folder| format!("  the folder {}", folder.display())),
        );
        lines.push("  schema freshet, with its moderation decisions, rules and reviews".into());
        lines.extend(
            indices_left
                .iter()
                .map(|index| format!("{index} stays, since it may be somebody else's")),
        );
        lines.push(
            "the settings file stays, and so do popularity's column, metrics table and function"
                .into(),
        );
        let for_programs = json!({
            "removed": fate == Fate::Removed,
            "schema": "freshet",
            "triggers": tables_with_triggers,
            "scoring_triggers": scored_tables,
            "slot": self.slot,
            "indices": indices,
            "indices_left": indices_left,
            "redis_keys": self.redis_keys,
            "folder": self.state_folder,
        });
        app.output.lines(for_programs, lines, "")
    }
}
