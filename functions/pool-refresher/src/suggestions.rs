//! Which of a recommender's suggestions a task offers. Pure.

use std::collections::HashSet;

use freshet_shared::settings::Pool;

use crate::recommender::{Suggestion, normalise};

/// The best that reach the lowest score, each once, and none of `unwanted`.
pub(crate) fn best_suggestions<'a>(
    pool: &Pool,
    mut suggestions: Vec<Suggestion>,
    unwanted: impl Iterator<Item = &'a str>,
) -> Vec<Suggestion> {
    let mut seen: HashSet<String> = unwanted.map(normalise).chain([String::new()]).collect();
    suggestions.sort_by(|one, other| {
        other
            .score
            .total_cmp(&one.score)
            .then_with(|| one.tag.cmp(&other.tag))
    });
    suggestions.retain(|suggestion| {
        suggestion.score >= pool.min_score && seen.insert(normalise(&suggestion.tag))
    });
    suggestions.truncate(pool.max_suggestions);
    suggestions
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fractional_threshold_is_kept_and_known_tags_are_dropped() {
        let offered = [
            ("Fog", 0.9),
            ("lake", 0.59),
            ("hill", 0.6),
            ("HILL", 0.6),
            ("!", 1.0),
        ];
        let offered = offered
            .map(|(tag, score)| Suggestion {
                tag: tag.into(),
                score,
            })
            .into();
        let kept = best_suggestions(&Pool::default(), offered, ["fog"].into_iter());
        assert_eq!(
            kept.iter()
                .map(|suggestion| suggestion.tag.as_str())
                .collect::<Vec<_>>(),
            ["HILL"]
        );
    }
}
