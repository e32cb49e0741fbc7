//! A length of time as people write it, such as `30d`. Pure.

use std::time::Duration;

use anyhow::Result;

use crate::usage;

const SECONDS_BY_UNIT: [(char, u64); 6] = [
    ('s', 1),
    ('m', 60),
    ('h', 3600),
    ('d', 86_400),
    ('w', 7 * 86_400),
    ('y', 365 * 86_400),
];
const MAX_SECONDS: u64 = 100 * 365 * 86_400;

/// `name` is that of the setting or the flag, for the error.
pub fn parse(name: &str, text: &str) -> Result<Duration> {
    let in_unit = |(unit, seconds): &(char, u64)| {
        let amount: u64 = text.strip_suffix(*unit)?.trim().parse().ok()?;
        amount.checked_mul(*seconds)
    };
    match SECONDS_BY_UNIT.iter().find_map(in_unit) {
        Some(seconds @ 1..=MAX_SECONDS) => Ok(Duration::from_secs(seconds)),
        _ => Err(usage!(
            "{name} is {text:?}; write a whole number and one of s, m, h, d, w and y, from 1s to 100y"
        )),
    }
}
