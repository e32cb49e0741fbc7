//! Records moderation decisions, and drains the queue of changes into every index. It touches
//! Postgres, the search engine and the queues.
//!
//! A drain claims a batch (`drain`), writes it to the searched index, asks for the caches to be
//! emptied, writes it to the other indices (`apply`, `write`), and only then deletes it. Where no
//! row can be read, a decision is carried out on the stored documents (`stored`). A write to an
//! included table is first turned into keys (`related`).

mod apply;
mod catch_up;
mod drain;
mod moderation;
mod related;
mod stored;
mod write;

use std::time::Duration;

pub(crate) use self::catch_up::catch_up;
pub use self::drain::{collections_with_changes, drain_all, drain_collection, lanes_of};
pub use self::moderation::{MAX_IDENTIFIERS, ModerationCounts, moderate};
pub(crate) use self::moderation::{describe_unsettled, settle_decisions};
pub use self::stored::check_adoptable;
#[doc(hidden)]
pub use crate::compat::changes::*;

/// How long a batch waits for a lock before it lets go of its claim, and how long a decision waits
/// before it goes ahead without the locked table.
const LOCK_PATIENCE: Duration = Duration::from_millis(400);
