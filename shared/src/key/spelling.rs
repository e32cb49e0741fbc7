//! How Postgres prints dates, times and decimals, in the ISO style and in UTC. Pure.

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime, Timelike};

const INFINITIES: [&str; 2] = ["infinity", "-infinity"];
/// Postgres has no earlier whole year.
const EARLIEST_YEAR: i32 = -4712;
const MAX_DECIMAL_BYTES: usize = 1000;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Zone {
    None,
    Utc,
}

pub(super) fn date(text: &str) -> Option<String> {
    if INFINITIES.contains(&text) {
        return Some(text.to_owned());
    }
    let (day, era) = split_era(text);
    let day = parse_day(day, era)?;
    Some(print(day, ""))
}

/// It also takes RFC 3339, as documents and `to_json` spell a time.
pub(super) fn timestamp(text: &str, zone: Zone) -> Option<String> {
    if INFINITIES.contains(&text) {
        return Some(text.to_owned());
    }
    let time = match DateTime::parse_from_rfc3339(text) {
        Ok(time) if zone == Zone::Utc => time.naive_utc(),
        _ => parse_timestamp(text, zone)?,
    };
    // Postgres would round a finer time, and has no leap second.
    if time.nanosecond() % 1000 != 0 || time.nanosecond() >= 1_000_000_000 {
        return None;
    }
    let fraction = format!(".{:06}", time.nanosecond() / 1000);
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    let offset = if zone == Zone::Utc { "+00" } else { "" };
    let (hour, minute, second) = (time.hour(), time.minute(), time.second());
    Some(print(
        time.date(),
        &format!(" {hour:02}:{minute:02}:{second:02}{fraction}{offset}"),
    ))
}

/// The digits after the point stay as they are, since Postgres prints them as they were stored.
pub(super) fn decimal(text: &str) -> Option<String> {
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let is_number = unsigned.splitn(2, '.').all(is_digits) && text.len() <= MAX_DECIMAL_BYTES;
    (is_number || text == "NaN" || unsigned == "Infinity").then(|| text.to_owned())
}

fn split_era(text: &str) -> (&str, &str) {
    text.strip_suffix(" BC")
        .map_or((text, ""), |rest| (rest, " BC"))
}

fn parse_day(text: &str, era: &str) -> Option<NaiveDate> {
    let mut parts = text.splitn(3, '-');
    let year: i32 = parts.next()?.parse().ok().filter(|year| *year > 0)?;
    let year = if era.is_empty() { year } else { 1 - year };
    let day = NaiveDate::from_ymd_opt(
        year,
        parts.next()?.parse().ok()?,
        parts.next()?.parse().ok()?,
    );
    day.filter(|_| year >= EARLIEST_YEAR)
}

fn parse_timestamp(text: &str, zone: Zone) -> Option<NaiveDateTime> {
    let (text, era) = split_era(text);
    let text = if zone == Zone::Utc {
        text.strip_suffix("+00")?
    } else {
        text
    };
    let (day, time) = text.split_once([' ', 'T'])?;
    let time = NaiveTime::parse_from_str(time, "%H:%M:%S%.f").ok()?;
    Some(parse_day(day, era)?.and_time(time))
}

fn print(day: NaiveDate, time: &str) -> String {
    let (is_common_era, year) = day.year_ce();
    let era = if is_common_era { "" } else { " BC" };
    format!("{year:04}-{:02}-{:02}{time}{era}", day.month(), day.day())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_postgres_can_read_is_spelled() {
        for same in ["2024-02-29", "0044-03-15 BC", "12345-01-01", "-infinity"] {
            assert_eq!(date(same).as_deref(), Some(same));
        }
        assert_eq!(date("2024-2-9").as_deref(), Some("2024-02-09"));
        for wrong in ["2023-02-29", "0000-01-01", "5000-01-01 BC", "today", ""] {
            assert_eq!(date(wrong), None, "{wrong}");
        }
        let in_utc = "2020-01-02 01:04:05.5+00";
        for given in [in_utc, "2020-01-02T03:04:05.500+02:00"] {
            assert_eq!(timestamp(given, Zone::Utc).as_deref(), Some(in_utc));
        }
        assert_eq!(
            timestamp("2020-01-02T03:04:10", Zone::None).as_deref(),
            Some("2020-01-02 03:04:10")
        );
        assert_eq!(timestamp(in_utc, Zone::None), None);
        assert_eq!(
            ["-1.50", "1.", "1e3"].map(decimal),
            [Some("-1.50".into()), None, None]
        );
    }
}
