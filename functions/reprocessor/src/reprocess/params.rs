//! What a reprocess remembers from its start. Pure.

use freshet_shared::document::Pin;
use freshet_shared::key::KeyRange;
use freshet_shared::message::ReprocessOptions;
use freshet_shared::source_state::SourceState;
use serde::{Deserialize, Serialize};

/// Stored with the run.
#[derive(Serialize, Deserialize)]
pub(super) struct Params {
    pub options: ReprocessOptions,
    pub pin: Pin,
    /// Of the `BuildInputs`, as they were at the start.
    pub signature: String,
    /// As it was at the start, for a run that covers everything.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<SourceState>,
    #[serde(default)]
    pub purges: Purges,
}

/// Which cached responses a run takes away.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Purges {
    /// Those of each document that appears, disappears or changes its sensitivity.
    #[default]
    OfVisibility,
    /// Also all of the collection's, as after a promotion. A migration may change every document.
    AndFlush,
    /// Also those of each document that it writes, as the edits that it makes up for would have.
    AndEveryWrite,
}

impl Params {
    /// Whether every document follows the pin once the run is done.
    pub fn covers_everything(&self) -> bool {
        let ReprocessOptions {
            dry_run,
            stamp_ahead,
            keys,
            provider,
            ..
        } = &self.options;
        !dry_run && !stamp_ahead && *keys == KeyRange::default() && provider.is_none()
    }

    /// Leaves out the options that matter only at the start.
    pub fn does_the_same_as(&self, other: &Params) -> bool {
        let essentials = |options: &ReprocessOptions| ReprocessOptions {
            only_if_outdated: false,
            allow_shorter_terms: false,
            ..options.clone()
        };
        essentials(&self.options) == essentials(&other.options)
    }
}
