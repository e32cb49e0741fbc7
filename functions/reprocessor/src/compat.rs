//! Paths that were released, and have since been renamed.
//!
//! Each module here is re-exported, hidden, from the module of the same name. Nothing of ours may
//! use any of it, and nothing may be removed.

#![allow(missing_docs, reason = "each note names the replacement")]

pub mod fingerprints {
    #[deprecated(note = "use `SimilarTexts`")]
    pub type Likeness = crate::fingerprints::SimilarTexts;
}
