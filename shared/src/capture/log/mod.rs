//! Capture from the write-ahead log, through one logical slot for the whole database. It touches only
//! Postgres, and changes nothing of the application's.
//!
//! `setup` turns a collection's settings into `watch`es, which are stored. `reader` makes one `pass`
//! after another. A pass peeks at the `slot`, parses each `line`, finds its `effect`, queues what it
//! has `found`, and only then advances the slot.
//!
//! What the log does not show is a *gap*. `tables` finds those in the catalog, and `gaps` records
//! them, after which each index counts as outdated until it has been reprocessed.

mod effect;
mod found;
mod gaps;
pub(crate) mod line;
mod pass;
pub(crate) mod reader;
mod requirements;
pub(super) mod setup;
pub(crate) mod slot;
mod tables;
mod visibility;
pub(crate) mod watch;
