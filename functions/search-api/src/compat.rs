//! Paths that were released, and have since been renamed. The crate's root re-exports them, hidden.
//! Nothing of ours may use any of it, and nothing may be removed.

#![allow(missing_docs, reason = "each note names the replacement")]

#[deprecated(note = "use `ApiResult`")]
pub type Answer = crate::ApiResult;
