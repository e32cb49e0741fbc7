//! When `freshet serve` starts each job, written as EventBridge writes it. Pure.

use chrono::{DateTime, Utc};
use croner::Cron;
use croner::parser::CronParser;
use serde::Deserialize;

/// The defaults are those of `template.yaml`, where a stack sets its own.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Schedules {
    /// Builds each scheduled collection anew.
    pub refresh: Schedule,
    /// Reprocesses if the terms, the rules or the code have changed.
    pub terms_check: Schedule,
    /// Clears expired response keys.
    pub cache_clean: Schedule,
    /// Recomputes the scores.
    pub popularity: Schedule,
    /// Compares each index with Postgres.
    pub verify: Schedule,
    /// Fills the pools that ask for it.
    pub pool: Schedule,
}

impl Default for Schedules {
    fn default() -> Self {
        let written = |text: &str| Schedule(text.to_owned());
        Self {
            refresh: written("cron(0 0 ? * MON *)"),
            terms_check: written("cron(0 3 * * ? *)"),
            cache_clean: written("cron(0 4 * * ? *)"),
            popularity: written("cron(0 0 1 * ? *)"),
            verify: written("cron(0 0 ? * SAT *)"),
            pool: written("rate(1 hour)"),
        }
    }
}

/// `cron(...)` in UTC, `rate(...)` or `off`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Schedule(String);

enum Times {
    Never,
    /// Counted from 1970, so that all processes agree.
    Every {
        seconds: i64,
    },
    Matching(Box<Cron>),
}

impl Schedule {
    /// The latest of its times that is not after `now`.
    pub fn latest_due(&self, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
        let whole_seconds = now.timestamp();
        match parse(&self.0)? {
            Times::Never => None,
            Times::Every { seconds } => {
                DateTime::from_timestamp(whole_seconds - whole_seconds % seconds, 0)
            }
            Times::Matching(cron) => {
                let now = DateTime::from_timestamp(whole_seconds, 0)?;
                cron.find_previous_occurrence(&now, true).ok()
            }
        }
    }
}

impl TryFrom<String> for Schedule {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match parse(&text) {
            Some(_) => Ok(Self(text)),
            None => Err(format!(
                "{text:?} is no schedule; write it like \"cron(0 3 ? * MON *)\", \"rate(6 hours)\" or \"off\""
            )),
        }
    }
}

fn parse(text: &str) -> Option<Times> {
    if text == "off" {
        return Some(Times::Never);
    }
    let (kind, inside) = text.strip_suffix(')')?.split_once('(')?;
    let words = Vec::from_iter(inside.split_whitespace());
    match (kind, words.as_slice()) {
        ("rate", [amount, unit]) => {
            let amount = amount.parse::<u32>().ok().filter(|amount| *amount > 0)?;
            let unit_seconds = match unit.strip_suffix('s').unwrap_or(unit) {
                "minute" => 60,
                "hour" => 3600,
                "day" => 86_400,
                _ => return None,
            };
            Some(Times::Every {
                seconds: i64::from(amount) * unit_seconds,
            })
        }
        ("cron", [_, _, _, _, _, _]) => {
            // EventBridge has no seconds, and counts Sunday as 1.
            let parser = CronParser::builder()
                .alternative_weekdays(true)
                .sloppy_ranges(true)
                .build();
            let cron = parser.parse(&format!("0 {inside}")).ok()?;
            Some(Times::Matching(Box::new(cron)))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_gives_its_latest_time() {
        let thursday = "2026-12-24T14:37:10.5Z".parse().unwrap();
        for (text, wanted) in [
            ("cron(0 0 ? * MON *)", Some("2026-12-21 00:00")),
            ("cron(0 0 ? * 1 *)", Some("2026-12-20 00:00")),
            ("cron(0 0 ? * SAT *)", Some("2026-12-19 00:00")),
            ("cron(0 0 1 * ? *)", Some("2026-12-01 00:00")),
            ("cron(0/15 * * * ? *)", Some("2026-12-24 14:30")),
            ("cron(0 0 1 1 ? 2030)", None),
            ("rate(1 hour)", Some("2026-12-24 14:00")),
            ("rate(5 minutes)", Some("2026-12-24 14:35")),
            ("off", None),
        ] {
            let due = Schedule::try_from(text.to_owned())
                .unwrap()
                .latest_due(thursday);
            assert_eq!(
                due.map(|due| due.format("%F %R").to_string()).as_deref(),
                wanted,
                "{text}"
            );
        }
        for text in [
            "",
            "0 0 * * *",
            "cron(0 0 * * *)",
            "cron(61 0 * * ? *)",
            "rate(0 hours)",
            "rate(1 week)",
        ] {
            assert!(Schedule::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
