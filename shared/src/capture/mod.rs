//! How the application's own writes get into the queue of changes: by triggers, or from the
//! write-ahead log.
//!
//! Our own crates ask `ChangeCapture`, in `operations`. `plan` says which tables to follow either way,
//! `log` reads the log, and all else here is about triggers. This is the only module that changes the
//! application's tables' definitions, and it only adds and drops triggers. Each change gives way to
//! the application's locks, and is tried again.

mod alterations;
mod by_triggers;
mod catalog;
mod function;
mod installed;
pub(crate) mod log;
pub(crate) mod operations;
mod partitions;
mod plan;
mod renewal;
mod triggers;

use std::time::Duration;

pub use self::alterations::Alterations;
pub use self::by_triggers::Capture;
pub(crate) use self::by_triggers::silence;
pub use self::catalog::owner_without_grants;

/// How long a command tries again while the application holds a table.
pub const LOCK_PATIENCE: Duration = Duration::from_secs(20);
