//! Scores a phrase by how often works with it in their text also carry it as a tag.

use std::collections::{HashMap, HashSet};

use super::Suggestion;
use crate::candidates::Work;

const MAX_WORDS: usize = 3;

/// A phrase seen in fewer works than this tells nothing.
const MIN_WORKS: u32 = 3;

pub(crate) struct TagModel(HashMap<String, f64>);

impl TagModel {
    pub const VERSION: u32 = 1;

    pub fn learn(sample: &[Work]) -> Self {
        let tags_of = |work: &Work| work.tags.iter().map(|tag| normalise(tag)).collect::<HashSet<_>>();
        let mut tallies: HashMap<String, (u32, u32)> =
            sample.iter().flat_map(tags_of).map(|tag| (tag, (0, 0))).collect();
        for work in sample {
            let tags = tags_of(work);
            for phrase in phrases(work) {
                if let Some((in_text, also_as_tag)) = tallies.get_mut(&phrase) {
                    *in_text += 1;
                    *also_as_tag += u32::from(tags.contains(&phrase));
                }
            }
        }
        let known = tallies.into_iter().filter(|(_, (in_text, _))| *in_text >= MIN_WORKS);
        Self(
            known
                .map(|(phrase, (in_text, also_as_tag))| (phrase, f64::from(also_as_tag) / f64::from(in_text)))
                .collect(),
        )
    }

    pub fn suggest(&self, work: &Work) -> Vec<Suggestion> {
        phrases(work).into_iter().filter_map(|tag| Some(Suggestion { score: *self.0.get(&tag)?, tag })).collect()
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

fn phrases(work: &Work) -> HashSet<String> {
    let mut phrases = HashSet::new();
    for text in work.texts.iter().map(|text| normalise(text)).filter(|text| !text.is_empty()) {
        let words: Vec<_> = text.split(' ').collect();
        phrases.extend((1..=MAX_WORDS).flat_map(|length| words.windows(length)).map(|window| window.join(" ")));
    }
    phrases
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_score_is_the_share_of_works_with_the_phrase_that_carry_it() {
        let work = |text: &str, tag: &str| Work { texts: vec![text.into()], tags: vec![tag.into()], ..Work::default() };
        let sample = [
            work("Red barn", "red barn"),
            work("a red barn.", "Red Barn"),
            work("red barn", "rare"),
            work("RED BARN rare", "red-barn"),
        ];
        let suggestions = TagModel::learn(&sample).suggest(&work("A rare red barn", "farm"));
        assert_eq!(
            suggestions.iter().map(|each| (each.tag.as_str(), each.score)).collect::<Vec<_>>(),
            [("red barn", 0.75)]
        );
    }
}
