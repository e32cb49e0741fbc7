//! The live index's source as it was and as it is. It touches only Postgres.

use anyhow::Result;
use freshet_shared::indices::{Index, IndexState, stamps};
use freshet_shared::ledger::Run;
use freshet_shared::message::RefreshOptions;
use freshet_shared::postgres::Session;
use freshet_shared::settings::{Collection, Settings};
use freshet_shared::source::{SourceQuery, Table};
use freshet_shared::source_state::{SourceState, StoredState};
use freshet_shared::store::source_states;
use freshet_shared::usage;

use super::is_wrong_setting;

/// The source when the index was built, and now.
pub(super) struct SourceComparison {
    pub live: Index,
    /// For the table that the index should be made from now.
    pub source: SourceQuery,
    pub then: StoredState,
    pub now: SourceState,
    /// Read before all else. While it stays the same, no run has made this comparison obsolete.
    pub latest_rewrite_id: i64,
    /// False where `then` is only assumed.
    is_stored: bool,
}

/// For an index that an older release built: takes the source as it is now for what the index was
/// made from, so that any later migration is noticed.
pub async fn record_first_state(
    session: &Session,
    settings: &Settings,
    collection: &Collection,
) -> Result<()> {
    match SourceComparison::take(session, settings, collection).await? {
        Some(comparison) => comparison.store_what_is_known(session).await,
        None => Ok(()),
    }
}

impl SourceComparison {
    /// `None` where the collection has no live index of its own. A setting that names what is gone
    /// is a `Fault` that gives its line. It writes nothing.
    pub async fn take(
        session: &Session,
        settings: &Settings,
        collection: &Collection,
    ) -> Result<Option<Self>> {
        let name = &collection.name;
        let latest_rewrite_id = Run::latest_rewrite_id(session, name).await?;
        let live = Index::in_state(session, name, IndexState::Live).await?;
        let Some(live) =
            live.filter(|index| index.pin.is_some() && index.is_for_alias_of(collection))
        else {
            return Ok(None);
        };
        let stored = source_states::find(session, live.id).await?;

        let source = match read_source(session, collection, &live, stored.as_ref()).await {
            Err(error) if is_wrong_setting(&error) => {
                let advice = settings.lines.advice(name, &error.to_string());
                return Err(usage!("collections.{name}: {error}; {advice}"));
            }
            other => other?,
        };
        let now = source.state(session).await?;
        let is_stored = stored.is_some();
        let then = match stored {
            Some(stored) => stored,
            None => assume(session, &live, &source, &now).await?,
        };
        Ok(Some(Self {
            live,
            source,
            then,
            now,
            latest_rewrite_id,
            is_stored,
        }))
    }

    /// Stores an assumed state. Replaces a stored one that differs only in what no document shows,
    /// so that two such differences are not taken for one that matters.
    pub async fn store_what_is_known(&self, session: &Session) -> Result<()> {
        let then = &self.then.state;
        if !self.is_stored {
            source_states::add(session, self.live.id, then).await
        } else if *then != self.now && self.then.changes_until(&self.now).is_empty() {
            source_states::replace(session, self.live.id, then, &self.now).await
        } else {
            Ok(())
        }
    }
}

async fn read_source(
    session: &Session,
    collection: &Collection,
    live: &Index,
    stored: Option<&StoredState>,
) -> Result<SourceQuery> {
    let own = Table::by_oid(session, live.table.unwrap_or_default()).await?;
    let was_asked_for = match stored {
        Some(stored) => !stored.state.is_named_table(),
        None => {
            let refresh = Run::refresh_of_index(session, live.id).await?;
            refresh.is_some_and(|run| {
                run.params()
                    .is_ok_and(|options: RefreshOptions| options.table.is_some())
            })
        }
    };
    let table = match (own, Table::find_oid(session, &collection.table).await?) {
        (Some(own), named) if was_asked_for || named == Some(own.oid) => own,
        (Some(own), None) => {
            return Err(usage!(
                "there is no table or view {:?}; it is now called {}",
                collection.table,
                own.name
            ));
        }
        _ => Table::require(session, &collection.table).await?,
    };
    let source = SourceQuery::bind(session, collection, table).await?;
    source.check_names(session).await?;
    Ok(source)
}

/// The index's table and its stamps are all that tells of its past.
async fn assume(
    session: &Session,
    live: &Index,
    source: &SourceQuery,
    now: &SourceState,
) -> Result<StoredState> {
    let mut state = now.assumed_for(live.table.unwrap_or_default());
    if stamps::has_other_settings(session, live.id, &source.settings_hash()).await? {
        state = state.with_unknown_settings();
    }
    Ok(StoredState::new(state))
}
