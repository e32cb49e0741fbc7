//! Which rows a reader has still to read. Pure.

use crate::key::KeyRange;

/// The rows that are left to read. `Reader::next` moves it on. The default is the whole table.
#[derive(Default)]
pub struct ReadCursor<'a> {
    /// Its start moves up as pages are read.
    pub range: KeyRange,
    /// Only the rows with these keys.
    pub keys: Option<&'a [String]>,
    /// Only the rows of this provider.
    pub provider: Option<&'a str>,
    /// Set once the last page has been read.
    pub is_exhausted: bool,
}

impl<'a> ReadCursor<'a> {
    /// Every row in the range.
    pub fn range(range: &KeyRange) -> Self {
        Self {
            range: range.clone(),
            ..Self::default()
        }
    }

    /// The rows with these keys. A malformed key matches no row.
    pub fn keys(keys: &'a [String]) -> Self {
        Self {
            keys: Some(keys),
            is_exhausted: keys.is_empty(),
            ..Self::default()
        }
    }

    /// The last key read, unless all have been.
    pub fn stopped_after(&self) -> Option<String> {
        if self.is_exhausted {
            None
        } else {
            self.range.after.clone()
        }
    }
}
