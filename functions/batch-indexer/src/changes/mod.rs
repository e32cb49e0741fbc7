//! The change feed: what fills `freshet.changes`, and what drains it.

mod apply;
mod catch_up;
mod claim;
mod drain;
mod moderate;
mod stored;
pub mod triggers;
pub(crate) mod unsettled;
mod write;

pub(crate) use self::catch_up::catch_up;
pub use self::drain::{Urgency, collections_with_changes, drain, drain_collection};
pub use self::moderate::{MAX_IDENTIFIERS, Recorded, moderate};
pub use self::stored::check_adoptable;
pub use self::write::skipped_changes;
