//! The versions of the code, of its features, and of a read. It reads only the clock.

use std::time::{Duration, SystemTime};

use super::definition::GC_DELETES_MINUTES;

/// Raise it with any change to what the builder writes, and raise `lowest_compatible_version` for
/// each feature that changed.
pub const CODE_VERSION: i32 = 1;

/// A part of what a range is made into, which a reprocess can find outdated by itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Feature {
    /// The fields that the shape writes.
    CoreFields,
    /// The field `sensitivity`.
    Sensitivity,
    /// The field `fingerprints`.
    Fingerprints,
    /// The hashes that are stored in Postgres.
    TextFeatures,
}

impl Feature {
    /// A range stamped by an older `CODE_VERSION` has this feature done again.
    pub fn lowest_compatible_version(self) -> i32 {
        match self {
            Self::CoreFields | Self::Sensitivity | Self::Fingerprints | Self::TextFeatures => 1,
        }
    }
}

/// The external version of one read of Postgres. It must be taken before that read.
#[derive(Clone, Copy, Debug)]
pub struct Version {
    /// The engine keeps the write with the highest number.
    pub number: i64,
    /// By the wall clock, which runs on while a function is frozen or a laptop sleeps.
    expires_at: SystemTime,
}

impl Version {
    /// With a request's timeout added, this stays well inside `gc_deletes`.
    pub const LIFETIME: Duration = Duration::from_secs(GC_DELETES_MINUTES * 60 / 3);

    /// Jobs get theirs from `take_version`.
    pub fn new(number: i64, expires_at: SystemTime) -> Self {
        Self { number, expires_at }
    }

    /// Later, a newer delete might be forgotten, and this read would bring its document back.
    pub fn may_be_sent(&self) -> bool {
        SystemTime::now() < self.expires_at
    }
}
