//! Groups of words and phrases that stand for one another. Pure.

use std::collections::BTreeMap;

use anyhow::Result;

use super::{Language, Word, split};
use crate::usage;

const MAX_GROUPS: usize = 10_000;
const MAX_GROUP_SIZE: usize = 50;

/// The setting `synonyms`, ready to be looked up.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Synonyms {
    groups: Vec<Vec<Vec<Word>>>,
    /// The positions of the groups that have an entry with these stems.
    by_stems: BTreeMap<String, Vec<usize>>,
}

impl Synonyms {
    /// The most words in one entry.
    pub const MAX_WORDS: usize = 8;

    pub(crate) fn new(written: &[Vec<String>], language: Language<'_>) -> Result<Self> {
        if written.len() > MAX_GROUPS {
            return Err(usage!(
                "search.synonyms has {} groups; keep at most {MAX_GROUPS}",
                written.len()
            ));
        }
        let mut synonyms = Self::default();
        for (position, group) in written.iter().enumerate() {
            if !(2..=MAX_GROUP_SIZE).contains(&group.len()) {
                return Err(usage!(
                    "search.synonyms holds {group:?}; give each group 2 to {MAX_GROUP_SIZE} \
                     entries, as [\"sofa\", \"couch\"]"
                ));
            }
            let mut entries = Vec::new();
            for entry in group {
                let words = split(entry);
                if !(1..=Self::MAX_WORDS).contains(&words.len()) {
                    return Err(usage!(
                        "search.synonyms holds {entry:?}; write 1 to {} words in each entry",
                        Self::MAX_WORDS
                    ));
                }
                let positions = synonyms.by_stems.entry(language.stems(&words)).or_default();
                if positions.last() != Some(&position) {
                    positions.push(position);
                }
                entries.push(words);
            }
            synonyms.groups.push(entries);
        }
        Ok(synonyms)
    }

    /// The other entries of each group that has these words, in any of their forms.
    pub fn of(&self, words: &[Word], language: Language<'_>) -> impl Iterator<Item = &Vec<Word>> {
        let stems = language.stems(words);
        let positions = self.by_stems.get(&stems).into_iter().flatten();
        let entries = positions.flat_map(|position| &self.groups[*position]);
        entries.filter(move |entry| language.stems(*entry) != stems)
    }
}
