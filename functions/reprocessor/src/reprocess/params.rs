//! What a reprocess remembers from its start. Pure.

use freshet_shared::document::Pin;
use freshet_shared::key::KeyRange;
use freshet_shared::message::ReprocessOptions;
use serde::{Deserialize, Serialize};

/// Stored with the run.
#[derive(Serialize, Deserialize)]
pub(super) struct Params {
    pub options: ReprocessOptions,
    pub pin: Pin,
    /// Of the `BuildInputs`, as they were at the start.
    pub signature: String,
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
