//! Checksums of the rows that documents are made from. Pure.

use std::fmt;

use super::Page;

/// The rows at the start of a range that get a checksum of their own.
pub(super) const HEAD_ROWS: i64 = 500;

/// The record hash is linear in its fields, so it is mixed again before rows are combined.
pub(super) const ROW_HASH: &str = "hashtextextended(hash_record_extended(r, 1)::text, 1)";

/// Stands for exactly the rows that were read, however they were paged.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Checksum {
    /// How many rows it covers.
    pub rows: i64,
    pub(super) hash: i64,
}

impl Checksum {
    /// Adds other rows. The order does not matter.
    pub fn add(&mut self, other: Checksum) {
        self.rows += other.rows;
        self.hash ^= other.hash;
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{:016x}", self.rows, self.hash)
    }
}

/// What a stamp keeps of a range. If the head differs, so does the range, and the rest need not be
/// hashed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Checksums {
    /// Of every row in the range.
    pub whole: Checksum,
    /// Of its first rows, unless those are all of them.
    pub head: Option<Checksum>,
}

impl Checksums {
    /// Takes a range's pages in order.
    pub fn add(&mut self, page: &Page) {
        self.head.get_or_insert(page.head);
        self.whole.add(page.checksum);
    }

    /// `None` for a stamp that is still being made.
    pub fn parse(stored: &str) -> Option<Self> {
        let mut parts = stored.split(' ').map(|part| {
            let (rows, hash) = part.split_once(':')?;
            Some(Checksum {
                rows: rows.parse().ok()?,
                hash: u64::from_str_radix(hash, 16).ok()?.cast_signed(),
            })
        });
        Some(Self {
            whole: parts.next()??,
            head: parts.next().flatten(),
        })
    }
}

impl fmt::Display for Checksums {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.head.filter(|head| head.rows < self.whole.rows) {
            Some(head) => write!(formatter, "{} {head}", self.whole),
            None => self.whole.fmt(formatter),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_checksums_are_read_with_or_without_a_head() {
        let (whole, head) = (
            Checksum {
                rows: 900,
                hash: -2,
            },
            Checksum { rows: 500, hash: 7 },
        );
        let both = Checksums {
            whole,
            head: Some(head),
        };
        assert_eq!(Checksums::parse(&both.to_string()), Some(both));
        assert_eq!(
            Checksums::parse("900:fffffffffffffffe"),
            Some(Checksums { whole, head: None })
        );
        assert_eq!(
            Checksums {
                whole,
                head: Some(whole)
            }
            .to_string(),
            "900:fffffffffffffffe"
        );
        assert_eq!(Checksums::parse(&uuid::Uuid::nil().to_string()), None);
    }
}
