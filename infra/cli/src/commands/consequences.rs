//! What a refresh, a promotion, a rollback or a verify would do now. The commands print its warnings,
//! and the console shows all of it before it asks. It only reads Postgres.

use anyhow::Result;
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::ledger::{Run, State};
use freshet_shared::message::RunKind;
use freshet_shared::postgres::Session;
use freshet_shared::refused;
use freshet_shared::settings::Collection;
use freshet_shared::store::{refusals, skipped_changes};
use serde::Serialize;

#[derive(Serialize)]
pub struct Consequences {
    pub effect: String,
    /// What a person would not expect, and cannot undo or may not notice.
    pub warnings: Vec<String>,
    /// What the words rest on. An action that is sent with it is refused once it has changed.
    pub state: String,
}

/// One collection's indices, at one moment.
pub struct Indices<'a> {
    session: &'a Session,
    collection: &'a Collection,
    all: Vec<Index>,
}

impl Consequences {
    pub fn log_warnings(&self) {
        for warning in &self.warnings {
            tracing::warn!("{warning}");
        }
    }
}

impl<'a> Indices<'a> {
    pub async fn read(session: &'a Session, collection: &'a Collection) -> Result<Self> {
        let all = Index::targets(session, &collection.name).await?;
        Ok(Self {
            session,
            collection,
            all,
        })
    }

    pub fn in_state(&self, state: IndexState) -> Option<&Index> {
        self.all.iter().find(|index| index.state == state)
    }

    pub async fn of_refresh(&self, hold: bool) -> Result<Consequences> {
        if let Some(run) =
            Run::active(self.session, &self.collection.name, RunKind::Refresh).await?
        {
            let effect = format!(
                "the {} is under way, and goes on if it has the same options",
                run.title()
            );
            return Ok(self.with(effect, Vec::new()));
        }
        let moment = if hold {
            "you promote the new index"
        } else {
            "the new index is complete and has passed its checks"
        };
        let effect = match self.in_state(IndexState::Live) {
            Some(live) => format!("searches use {} until {moment}", live.name),
            None => format!("searches work once {moment}"),
        };
        let fate = if hold {
            "is held in its place"
        } else {
            "goes live without being held"
        };
        let held = self.in_state(IndexState::Held);
        let mut warnings = Vec::from_iter(held.map(|index| {
            format!(
                "the held index {} is discarded, and the new one {fate}",
                index.name
            )
        }));
        warnings.extend(self.takeover_warning());
        Ok(self.with(effect + &self.fate_of_former(), warnings))
    }

    pub async fn of_promotion(&self) -> Result<Consequences> {
        let name = &self.collection.name;
        let Some(held) = self.in_state(IndexState::Held) else {
            return Err(refused!(
                "{name} has no held index; build one with `freshet refresh {name} --hold`"
            ));
        };
        let mut warnings = Vec::from_iter(self.takeover_warning());
        let run = Run::refresh_of_index(self.session, held.id).await?;
        let failed = run.filter(|run| run.state == State::Failed);
        if let Some(cause) = failed.and_then(|run| run.report?.cause) {
            warnings.push(format!("its last check failed: {cause}"));
        }
        let refused = refusals::count(self.session, held.id).await?;
        if refused > 0 {
            warnings.push(format!(
                "{} lacks {refused} rows that it refused",
                held.name
            ));
        }
        let effect = format!(
            "searches move to {} once it has passed its checks",
            held.name
        );
        Ok(self.with(effect + &self.fate_of_former(), warnings))
    }

    pub async fn of_rollback(&self, to: &str) -> Result<Consequences> {
        let Some(former) = self
            .in_state(IndexState::Former)
            .filter(|index| index.name == to)
        else {
            return Err(refused!(
                "{to} is not the former index of {}",
                self.collection.name
            ));
        };
        let live = self.in_state(IndexState::Live);
        let skipped = skipped_changes::count(self.session, former.id).await?;
        let mut warnings = Vec::new();
        if former.foreign_aliases.is_some() {
            warnings.push(format!(
                "freshet did not make {to}, so it gets no edits and has missed {skipped} so far: searches will show \
                 old and deleted rows. It may also lack `sensitivity`; search it with USE_INDEX_BASED_SENSITIVITY=false"
            ));
        } else if skipped > 0 {
            warnings.push(format!(
                "{to} was built from another table, and has missed {skipped} edits: searches will show old and deleted rows"
            ));
        }
        let mut effect = format!("searches move to {to}");
        if warnings.is_empty() {
            effect += ", which has taken every change meanwhile";
        }
        if let Some(live) = live {
            effect += &format!("; {} is kept as the former index", live.name);
            if live.id < former.id && live.foreign_aliases.is_none() {
                warnings.push(format!(
                    "{to} is newer than the live index, so this undoes a rollback"
                ));
            }
        }
        Ok(self.with(effect, warnings))
    }

    pub async fn of_verify(&self, repair: bool) -> Result<Consequences> {
        let name = &self.collection.name;
        let live = Index::live(self.session, name).await?;
        let outcome = if repair {
            "writes again each that differs"
        } else {
            "changes nothing"
        };
        let effect = format!(
            "it reads the whole table, compares each document of {}, and {outcome}",
            live.name
        );
        let active = Run::active(self.session, name, RunKind::Verify).await?;
        let warning = active.map(|run| {
            format!(
                "the {} is under way, and is cancelled if it does otherwise",
                run.title()
            )
        });
        Ok(self.with(effect, Vec::from_iter(warning)))
    }

    fn takeover_warning(&self) -> Option<String> {
        let foreign = self
            .in_state(IndexState::Live)
            .filter(|index| index.foreign_aliases.is_some())?;
        Some(format!(
            "the promotion takes the alias {} from {}, which freshet did not make",
            self.collection.alias, foreign.name
        ))
    }

    fn fate_of_former(&self) -> String {
        match self.in_state(IndexState::Former) {
            Some(former) => format!("; after that, no rollback leads to {}", former.name),
            None => String::new(),
        }
    }

    fn with(&self, effect: String, warnings: Vec<String>) -> Consequences {
        let indices = Vec::from_iter(
            self.all
                .iter()
                .map(|index| format!("{} {:?}", index.id, index.state)),
        );
        Consequences {
            effect,
            state: format!("{}; {} warnings", indices.join(", "), warnings.len()),
            warnings,
        }
    }
}
