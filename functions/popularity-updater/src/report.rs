//! What a run did, for each provider. Pure.

use std::collections::BTreeMap;

use freshet_shared::counts::Counts;
use freshet_shared::ledger::Report;
use serde_json::json;

use crate::params::Params;
use crate::write_order::StaleRow;

#[derive(Clone, Copy)]
pub(crate) enum RowOutcome {
    Changed,
    Unchanged,
    /// Still locked at the end.
    Skipped,
    /// These rows are also counted under one of the others.
    Unreadable,
}

impl RowOutcome {
    const NAMES: [&str; 4] = ["changed", "unchanged", "skipped", "unreadable"];

    pub fn add(self, counts: &mut Counts, provider: &str, amount: i64) {
        counts.add(
            &format!("{}:{provider}", Self::NAMES[self as usize]),
            amount,
        );
    }

    pub fn add_rows<'a>(self, counts: &mut Counts, rows: impl IntoIterator<Item = &'a StaleRow>) {
        let mut amounts = BTreeMap::new();
        rows.into_iter()
            .for_each(|row| *amounts.entry(&row.provider).or_insert(0) += 1);
        amounts
            .into_iter()
            .for_each(|(provider, amount)| self.add(counts, provider, amount));
    }

    pub fn rows(counts: &Counts) -> i64 {
        counts
            .0
            .iter()
            .filter(|(name, _)| !name.starts_with("unreadable:"))
            .map(|(_, amount)| amount)
            .sum()
    }
}

pub(crate) fn report(params: &Params, counts: &Counts) -> Report {
    let mut report = Report {
        details: json!({"providers": {}, "unusable": params.unusable}),
        ..Report::default()
    };
    for (name, provider) in &params.providers {
        let mut own = Counts::default();
        for outcome in RowOutcome::NAMES {
            own.add(outcome, counts.get(&format!("{outcome}:{name}")));
        }
        let shown =
            |constant: Option<f64>| constant.map_or("none".into(), |value| format!("{value:.4}"));
        report.notes.push(format!(
            "{name}: constant {} to {}; {own}",
            shown(provider.old_constant),
            shown(provider.constant)
        ));
        let mut details = json!(own);
        details["old_constant"] = json!(provider.old_constant);
        details["new_constant"] = json!(provider.constant);
        report.details["providers"][name] = details;
        report.counts.merge(&own);
    }
    report.notes.extend(
        params
            .unusable
            .iter()
            .map(|(name, reason)| format!("{name}: passed over, because {reason}")),
    );
    if report.counts.get("skipped") > 0 {
        report.notes.push(
            "skipped rows were still locked by another transaction; the next run scores them"
                .into(),
        );
    }
    report
}
