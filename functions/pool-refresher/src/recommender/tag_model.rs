//! Scores a phrase by how often rows with it in their text also carry it as a tag. Pure.

use std::collections::{HashMap, HashSet};

use super::Suggestion;
use crate::candidates::Candidate;

const MAX_WORDS: usize = 3;

/// A phrase seen in fewer rows than this tells nothing.
const MIN_ROWS: u32 = 3;

/// Of one phrase, counted in rows.
#[derive(Default)]
struct Uses {
    in_text: u32,
    also_as_tag: u32,
}

pub(crate) struct TagModel(HashMap<String, f64>);

impl TagModel {
    pub const VERSION: u32 = 1;

    pub fn learn(sample: &[Candidate]) -> Self {
        let tags_of = |candidate: &Candidate| {
            candidate
                .tags
                .iter()
                .map(|tag| normalise(tag))
                .collect::<HashSet<_>>()
        };
        let mut uses: HashMap<String, Uses> = sample
            .iter()
            .flat_map(tags_of)
            .map(|tag| (tag, Uses::default()))
            .collect();
        for candidate in sample {
            let tags = tags_of(candidate);
            for phrase in phrases(candidate) {
                if let Some(uses) = uses.get_mut(&phrase) {
                    uses.in_text += 1;
                    uses.also_as_tag += u32::from(tags.contains(&phrase));
                }
            }
        }
        uses.retain(|_, uses| uses.in_text >= MIN_ROWS);
        let score = |uses: Uses| f64::from(uses.also_as_tag) / f64::from(uses.in_text);
        Self(
            uses.into_iter()
                .map(|(phrase, uses)| (phrase, score(uses)))
                .collect(),
        )
    }
    pub fn suggest(&self, candidate: &Candidate) -> Vec<Suggestion> {
        phrases(candidate)
            .into_iter()
            .filter_map(|tag| {
                Some(Suggestion {
                    score: *self.0.get(&tag)?,
                    tag,
                })
            })
            .collect()
    }
}

/// Lower-case words with one space between them.
pub(crate) fn normalise(text: &str) -> String {
    let lower = text.to_lowercase();
    lower
        .split(|character: char| !character.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
}

fn phrases(candidate: &Candidate) -> HashSet<String> {
    let mut phrases = HashSet::new();
    for text in candidate
        .texts
        .iter()
        .map(|text| normalise(text))
        .filter(|text| !text.is_empty())
    {
        let words: Vec<_> = text.split(' ').collect();
        phrases.extend(
            (1..=MAX_WORDS)
                .flat_map(|length| words.windows(length))
                .map(|window| window.join(" ")),
        );
    }
    phrases
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_score_is_the_share_of_works_with_the_phrase_that_carry_it() {
        let candidate = |text: &str, tag: &str| Candidate {
            texts: vec![text.into()],
            tags: vec![tag.into()],
            ..Candidate::default()
        };
        let sample = [
            candidate("Red barn", "red barn"),
            candidate("a red barn.", "Red Barn"),
            candidate("red barn", "rare"),
            candidate("RED BARN rare", "red-barn"),
        ];
        let suggestions = TagModel::learn(&sample).suggest(&candidate("A rare red barn", "farm"));
        assert_eq!(
            suggestions
                .iter()
                .map(|each| (each.tag.as_str(), each.score))
                .collect::<Vec<_>>(),
            [("red barn", 0.75)]
        );
    }
}
