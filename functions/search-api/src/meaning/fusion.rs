//! One query for the rows that match by their words and those that are near in meaning. Pure.
//!
//! A row's score is that of its words plus that of its meaning. The second is scaled to the best score
//! of the words, since neither has a unit. How much it counts goes by how well the words matched.

use serde_json::{Value, json};

use super::nearest::Neighbour;
use crate::matching::{Strength, WordsFound};

/// Stands for the best score of the words where there is none.
const SCORE_WITHOUT_WORDS: f64 = 10.0;
/// What even the farthest neighbour gets of the nearest one's score, so that it has an order.
const FARTHEST_SHARE: f64 = 0.01;
/// So many times the highest other score puts a row first, whatever the boosts do.
const FIRST_PLACE_FACTOR: f64 = 3.0;

pub(super) struct Fusion<'a> {
    /// The nearest first.
    pub neighbours: Vec<Neighbour>,
    /// The nearest rows without the facets' own filters, for the counts of the boxes that are not ticked.
    pub counted_only: Vec<Neighbour>,
    /// No neighbour is less similar.
    pub lowest_similarity: f64,
    pub words: Option<&'a WordsFound>,
    /// The query for the rows that have one of the text's codes.
    pub has_code: Option<Value>,
}

/// What the nearest row gets, as a share of the best score of the words.
fn share_of_meaning(strength: Strength) -> f64 {
    match strength {
        // Whoever types a few words that a row has is mostly looking for that row.
        Strength::EveryWord | Strength::AllButOneWord => 0.05,
        Strength::FewWords => 1.5,
        Strength::PartOfASubject => 1.0,
    }
}

impl Fusion<'_> {
    pub fn query(&self) -> Value {
        let best_score = self
            .words
            .and_then(WordsFound::best_score)
            .filter(|score| *score > 0.0);
        let best_score = best_score.unwrap_or(SCORE_WITHOUT_WORDS);
        let share = self
            .words
            .map_or(1.0, |words| share_of_meaning(words.strength));
        let nearest_score = best_score * share;
        let mut should = self.neighbour_clauses(nearest_score);
        match self.words {
            Some(words) if words.strength == Strength::EveryWord => {
                let added = FIRST_PLACE_FACTOR * nearest_score;
                should.push(json!({"function_score": {"query": words.query, "weight": added, "boost_mode": "sum"}}));
            }
            Some(words) => should.push(words.query.clone()),
            None => {}
        }
        // Where rows have every word, those are the ones with the code.
        let has_every_word = self
            .words
            .is_some_and(|words| words.strength == Strength::EveryWord);
        if let Some(has_code) = self.has_code.as_ref().filter(|_| !has_every_word) {
            let boost = FIRST_PLACE_FACTOR * (best_score + nearest_score);
            should.push(json!({"constant_score": {"filter": has_code, "boost": boost}}));
        }
        if !self.counted_only.is_empty() {
            let ids = Vec::from_iter(self.counted_only.iter().map(|each| &each.id));
            should.push(json!({"ids": {"values": ids, "boost": 0}}));
        }
        if should.is_empty() {
            return json!({"match_none": {}});
        }
        json!({"bool": {"should": should, "minimum_should_match": 1}})
    }

    /// Their scores fall evenly with their similarity, from the nearest to the farthest.
    fn neighbour_clauses(&self, nearest_score: f64) -> Vec<Value> {
        let (Some(nearest), Some(farthest)) = (self.neighbours.first(), self.neighbours.last())
        else {
            return Vec::new();
        };
        let is_cut_off = self.neighbours.len() == super::NEAREST_ROWS;
        let floor = if is_cut_off {
            farthest.similarity
        } else {
            self.lowest_similarity
        };
        let span = (nearest.similarity - floor).max(f64::EPSILON);
        let clause = |neighbour: &Neighbour| {
            let closeness = (neighbour.similarity - floor) / span;
            let share = FARTHEST_SHARE + (1.0 - FARTHEST_SHARE) * closeness;
            json!({"constant_score": {"filter": {"ids": {"values": [neighbour.id]}}, "boost": nearest_score * share}})
        };
        self.neighbours.iter().map(clause).collect()
    }
}
