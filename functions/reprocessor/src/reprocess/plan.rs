//! Decides what one range of a reprocess needs. It only reads Postgres.

use anyhow::Result;
use freshet_shared::document::version::Feature;
use freshet_shared::fingerprint::Rule;
use freshet_shared::indices::rules;
use freshet_shared::indices::stamps::{BuildInputs, Stamp};
use freshet_shared::internal::source::cuts_of;
use freshet_shared::key::KeyRange;
use freshet_shared::source::{Checksums, Reader};
use freshet_shared::store::text_features;

use super::outdated::{Outdated, refuse_newer_code};
use super::params::Params;

pub(super) enum RangePlan {
    /// Its documents are right as they are.
    Current {
        rows: i64,
    },
    /// The user vouches for its documents, and its rows are as stamped.
    StampAhead {
        stamp: Stamp,
        rows: i64,
    },
    /// The user vouches for its documents, but its rows have changed.
    LeaveUnstamped,
    /// It is too large to read at once.
    Cut(Vec<String>),
    Redo(Redo),
}

/// What to write again.
pub(super) struct Redo {
    pub outdated: Outdated,
    /// The stamp that covers exactly this range.
    pub stamp: Option<Stamp>,
    /// The stamp's checksums, if the rows were found to have them still.
    pub unchanged: Option<Checksums>,
    /// Set where only fingerprint rules changed, and the stored features tell which keys they
    /// match. No other row is then read.
    pub only_keys: Option<Vec<String>>,
}

impl Redo {
    /// For when another write has reached the range after the plan was made.
    pub fn distrust_the_stamp(&mut self) {
        self.outdated = Outdated::everything("other_writes");
        self.only_keys = None;
    }
}

pub(super) struct Planner<'a> {
    pub reader: &'a Reader,
    pub params: &'a Params,
    pub inputs: &'a BuildInputs,
    pub range_rows: i64,
}

impl Planner<'_> {
    pub async fn plan(&self, keys: &KeyRange, stamp: Option<Stamp>) -> Result<RangePlan> {
        let options = &self.params.options;
        let mut redo = self.assess(stamp).await?;
        let rows = redo.unchanged.map(|checksums| checksums.whole.rows);
        if redo.outdated.is_nothing() {
            return Ok(RangePlan::Current {
                rows: rows.unwrap_or(0),
            });
        }
        if options.stamp_ahead {
            return Ok(match (redo.stamp, rows) {
                (Some(stamp), Some(rows)) => RangePlan::StampAhead { stamp, rows },
                _ => RangePlan::LeaveUnstamped,
            });
        }
        if let Some(stamp) = &redo.stamp
            && redo.outdated.is_only_rules()
            && options.provider.is_none()
        {
            redo.only_keys = self.keys_that_changed_rules_match(stamp).await?;
        }
        if redo.only_keys.is_none() {
            let cuts = cuts_of(self.reader, keys, self.range_rows).await?;
            if !cuts.is_empty() {
                return Ok(RangePlan::Cut(cuts));
            }
        }
        Ok(RangePlan::Redo(redo))
    }

    /// What is outdated, going by the stamp and, where that could save work, by the rows' checksum.
    async fn assess(&self, stamp: Option<Stamp>) -> Result<Redo> {
        let options = &self.params.options;
        let mut redo = Redo {
            outdated: Outdated::everything("no_stamp"),
            stamp,
            unchanged: None,
            only_keys: None,
        };
        let Some(stamp) = &redo.stamp else {
            return Ok(redo);
        };
        refuse_newer_code(stamp.code_version)?;
        if stamp.void || options.force {
            redo.outdated = Outdated::everything(if stamp.void { "other_writes" } else { "force" });
            return Ok(redo);
        }

        redo.outdated = Outdated::by_stamp(stamp, self.inputs, Feature::lowest_compatible_version);
        let reads_every_row_anyway = redo.outdated.documents()
            && self.inputs.feature_fields().is_empty()
            && !options.stamp_ahead;
        if reads_every_row_anyway {
            return Ok(redo);
        }
        match Checksums::parse(&stamp.checksum) {
            Some(stamped) if self.reader.is_unchanged(&stamp.range, &stamped).await? => {
                redo.unchanged = Some(stamped)
            }
            _ => redo.outdated = Outdated::everything("rows"),
        }
        Ok(redo)
    }

    /// The keys that a rule added or removed since the stamp matches. `None` if such a rule needs
    /// the text.
    async fn keys_that_changed_rules_match(&self, stamp: &Stamp) -> Result<Option<Vec<String>>> {
        let session = self.reader.session();
        let now = &self.params.pin.fingerprints;
        let then = rules::rule_set(session, &stamp.recipe.fingerprints).await?;
        let added = now.iter().filter(|rule| !then.contains(rule));
        let removed = then.iter().filter(|rule| !now.contains(rule));
        let changed: Vec<&Rule> = added.chain(removed).collect();
        if changed
            .iter()
            .any(|rule| rule.needs_text() || !stamp.recipe.feature_fields().contains(&rule.field))
        {
            return Ok(None);
        }
        text_features::keys_matching(session, stamp.id, &changed)
            .await
            .map(Some)
    }
}
