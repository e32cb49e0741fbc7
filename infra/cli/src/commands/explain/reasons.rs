//! Puts the facts about a row into words, each with its remedy. Pure.

use freshet_shared::document::Sensitivity;
use freshet_shared::internal::stored_vectors::vector_uses::Absence;
use freshet_shared::settings::Collection;
use freshet_shared::store::changes::Lane;
use search_api::internal::Visibility;
use serde::Serialize;

use super::facts::Facts;
use crate::commands::vectors::VectorStatus;

#[derive(Serialize)]
pub struct Reason {
    /// For programs.
    pub code: &'static str,
    pub text: String,
}

#[derive(Default)]
struct Reasons(Vec<Reason>);

impl Reasons {
    fn add(&mut self, code: &'static str, text: String) {
        self.0.push(Reason { code, text });
    }
}

pub fn of(collection: &Collection, facts: &Facts, is_outdated: bool) -> Vec<Reason> {
    let name = &collection.name;
    let mut reasons = Reasons::default();
    if let Some(cause) = &facts.engine_failure {
        reasons.add(
            "engine",
            format!("The search engine does not answer: {cause}"),
        );
    } else if facts.live.as_ref().is_none_or(|index| index.pin.is_none()) {
        reasons.add(
            "no_index",
            format!("freshet has built no index for {name} yet; run `freshet refresh {name}`."),
        );
    } else if is_outdated && facts.refusal.is_none() {
        reasons.0.extend(why_outdated(name, facts));
    }
    add_missing_vector(&mut reasons, facts);
    add_absence(&mut reasons, collection, facts);
    add_sensitivity(&mut reasons, collection, facts);
    if facts.values_left_out > 0 {
        let count = facts.values_left_out;
        reasons.add(
            "values_left_out",
            format!(
                "{count} of its values are left out, since the search engine cannot take them."
            ),
        );
    }
    if let Some(seconds) = facts.cache_seconds.filter(|_| reasons.0.is_empty()) {
        reasons.add("cache", format!("A search that was cached before the row matched it lacks the row for up to {seconds} s."));
    }
    for problem in &facts.problems {
        reasons.add(
            "problem",
            format!("The collection has a problem: {problem}"),
        );
    }
    reasons.0
}

pub fn of_token(visibility: Visibility) -> Option<Reason> {
    let (code, text) = match visibility {
        Visibility::Shown => return None,
        Visibility::OutsideItsRows => (
            "token_filter",
            "Its document does not meet the token's filter or where.",
        ),
        Visibility::Sensitive => (
            "token_sensitive",
            "It is sensitive, and the token does not allow sensitive results.",
        ),
    };
    let text = text.into();
    Some(Reason { code, text })
}

pub fn queued(facts: &Facts) -> Vec<String> {
    let mut lines = Vec::new();
    for queued in &facts.queued {
        let what = match queued.lane {
            Lane::Urgent => "a decision",
            Lane::Edits => "a write",
            Lane::Bulk => "a bulk change",
            Lane::Deferred => "a change that an index could not take yet",
        };
        lines.push(format!(
            "{what}, since {}",
            queued.since.format("%F %T UTC")
        ));
    }
    if facts.has_queued_related {
        lines.push("writes to related tables, which may reach it".into());
    }
    lines
}

fn add_missing_vector(reasons: &mut Reasons, facts: &Facts) {
    match &facts.missing_vector {
        Some(Absence::Owed(since)) => {
            let since = since.format("%F %T UTC");
            let of_all = facts.vectors.as_ref().and_then(VectorStatus::describe_owed);
            let of_all = of_all
                .map(|owed| format!(" In all, {owed}."))
                .unwrap_or_default();
            let text = format!(
                "It has waited for its vector since {since}, and is found only by its words.{of_all}"
            );
            reasons.add("vector_owed", text);
        }
        Some(Absence::Refused(reason)) => reasons.add(
            "vector_refused",
            format!("It has no vector, and is found only by its words: {reason}."),
        ),
        None => {}
    }
}

/// `None` where the coming of its vector will write it.
fn why_outdated(name: &str, facts: &Facts) -> Option<Reason> {
    let is_owed = matches!(facts.missing_vector, Some(Absence::Owed(_)));
    (!is_owed || !facts.queued.is_empty()).then(|| why_it_differs(name, facts))
}

fn why_it_differs(name: &str, facts: &Facts) -> Reason {
    if !facts.queued.is_empty() || facts.has_queued_related {
        let text = "A change waits for `freshet serve` or `freshet sync` to write it.".into();
        return Reason {
            code: "waiting",
            text,
        };
    }
    if !facts.has_triggers {
        let text = format!(
            "Writes are not followed, by triggers or from the log; run `freshet capture start {name}`, \
             then `freshet verify {name} --repair`."
        );
        return Reason {
            code: "no_triggers",
            text,
        };
    }
    let text = format!(
        "The index differs from Postgres, and nothing is queued; run `freshet verify {name} --repair`."
    );
    Reason {
        code: "differs",
        text,
    }
}

/// Why Postgres gives no document, or the index takes none.
fn add_absence(reasons: &mut Reasons, collection: &Collection, facts: &Facts) {
    let Collection { name, table, .. } = collection;
    let identifier = &facts.identifier;
    if facts.is_deindexed {
        reasons.add("deindexed", format!("A moderator has deindexed it; `freshet moderate {name} restore {identifier}` undoes that."));
    }
    if let Some(cause) = &facts.unreadable {
        return reasons.add("unreadable", format!("Its row cannot be read: {cause}"));
    }
    if let Some(refusal) = &facts.refusal {
        reasons.add(
            "refused",
            format!(
                "Its {}: {}. Correct the row, and it is tried again.",
                refusal.headline(),
                refusal.reason
            ),
        );
    }
    if facts.key.is_none() {
        let visible = if collection.row_security {
            " that freshet's role may see"
        } else {
            ""
        };
        reasons.add(
            "no_row",
            format!(
                "{table} has no row{visible} whose {} is {identifier:?}.",
                if facts.is_only_a_key {
                    &collection.key
                } else {
                    &collection.identifier
                }
            ),
        );
    } else if facts.built.is_none()
        && reasons
            .0
            .iter()
            .all(|reason| !["deindexed", "refused"].contains(&reason.code))
    {
        let filter = collection.filter.as_deref().unwrap_or_default();
        reasons.add(
            "filtered",
            format!("Its row does not meet the collection's filter: {filter}"),
        );
    }
}

fn add_sensitivity(reasons: &mut Reasons, collection: &Collection, facts: &Facts) {
    let document = facts.built.as_ref().or(facts.stored.as_ref());
    let flags = document.and_then(Sensitivity::of).unwrap_or_default();
    if flags.sensitive_text {
        let place = match facts.fields_with_terms.as_slice() {
            [] => "its text".to_owned(),
            fields => fields.join(" and "),
        };
        reasons.add(
            "sensitive_text",
            format!("A term of the sensitive list occurs in {place}."),
        );
    }
    if facts.is_marked {
        let command = format!(
            "freshet moderate {} unmark {}",
            collection.name, facts.identifier
        );
        reasons.add(
            "marked",
            format!("A moderator has marked it as sensitive; `{command}` undoes that."),
        );
    }
    if flags.provider_supplied_sensitivity {
        reasons.add(
            "provider_flag",
            "The row's own data says that it is sensitive.".into(),
        );
    }
}
