//! Reads a condition's dates and times as Postgres would in UTC. Pure.

use chrono::{Datelike, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Timelike};
use freshet_shared::internal::condition::{Literal, LiteralKind, Mistake, Parsed};

use super::comparison::Position;

/// That in which they are sent, whichever the field has.
pub(super) const FORMAT: &str = "strict_date_optional_time";

const NANOSECONDS_PER_MILLISECOND: u32 = 1_000_000;

struct Written {
    local: NaiveDateTime,
    zone: FixedOffset,
}

/// Unlike in a `filter`, a day stands for its first moment.
pub(super) fn position(value: &Literal, sql_type: &str, field: &str) -> Parsed<Position> {
    let misfit = || {
        let advice = "write one like '2030-01-31' or '2030-01-31 09:30:00+01'";
        Mistake::at(value.place, format!("{field:?} holds dates; {advice}"))
    };
    let Written { local, zone } = parse(value.text.trim()).ok_or_else(misfit)?;
    let in_utc = match (value.kind, sql_type) {
        (LiteralKind::Date, _) | (LiteralKind::Text, "date") => local.date().into(),
        (LiteralKind::Timestamp, _) | (LiteralKind::Text, "timestamp") => local,
        _ => local - zone,
    };
    if !(1..=9999).contains(&in_utc.year()) {
        return Err(misfit());
    }
    if in_utc.nanosecond() % NANOSECONDS_PER_MILLISECOND != 0 {
        let message =
            format!("{field:?} is indexed to the millisecond; give at most three decimals");
        return Err(Mistake::at(value.place, message));
    }
    Ok(Position::exactly(
        in_utc.format("%Y-%m-%dT%H:%M:%S%.3fZ").to_string(),
    ))
}

fn parse(text: &str) -> Option<Written> {
    let (day, rest) = text.split_once(['T', 't', ' ']).unwrap_or((text, "00:00"));
    // Postgres would not read 30-01-02 as of the year 30.
    let day = Some(day).filter(|day| day.find('-') == Some(4))?;
    let is_in_clock = |letter: char| letter.is_ascii_digit() || [':', '.'].contains(&letter);
    let rest = rest.trim_start();
    let (clock, zone) = rest.split_at(
        rest.find(|letter| !is_in_clock(letter))
            .unwrap_or(rest.len()),
    );
    let zone = match zone.trim().to_ascii_uppercase().as_str() {
        "" | "Z" | "UTC" => "+00:00".into(),
        hours if hours.len() == 3 => format!("{hours}:00"),
        other => other.to_owned(),
    };
    Some(Written {
        local: day.parse::<NaiveDate>().ok()?.and_time(clock.parse().ok()?),
        zone: Some(zone).filter(|zone| zone.len() <= 6)?.parse().ok()?,
    })
}

/// As Postgres prints a value of the type `time`.
pub(super) fn time_of_day(text: &str) -> Option<String> {
    let time: NaiveTime = text.trim().parse().ok()?;
    let printed = time.format("%H:%M:%S%.6f").to_string();
    Some(printed.trim_end_matches('0').trim_end_matches('.').into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_takes_its_fields_type() {
        for (sql_type, text, wanted) in [
            ("timestamptz", "2030-1-2", "2030-01-02T00:00:00.000Z"),
            (
                "timestamptz",
                "2030-01-02 00:30+01",
                "2030-01-01T23:30:00.000Z",
            ),
            (
                "timestamptz",
                "2030-01-02T03:04:05.6-0530",
                "2030-01-02T08:34:05.600Z",
            ),
            (
                "timestamp",
                "2030-01-02 00:30+01",
                "2030-01-02T00:30:00.000Z",
            ),
            ("date", "2030-01-02 12:00Z", "2030-01-02T00:00:00.000Z"),
            ("date", "2030-01", ""),
            ("date", "30-01-02", ""),
            ("date", "2030-02-30", ""),
            ("date", "now-1d", ""),
            ("date", "2030-01-02||+1d", ""),
            ("timestamptz", "2030-01-02 03:04 CET", ""),
            ("timestamptz", "2030-01-02 03:04:05.0001", ""),
        ] {
            let found = position(&Literal::new(LiteralKind::Text, text), sql_type, "f");
            let found = found.ok().and_then(|position| position.below);
            assert_eq!(found.unwrap_or("".into()), wanted, "{text}");
        }
        assert_eq!(time_of_day("9:30").unwrap(), "09:30:00");
        assert_eq!(time_of_day("10:00:00.50").unwrap(), "10:00:00.5");
    }
}
