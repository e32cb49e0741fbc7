//! Measures the built-in recommender on tags hidden from rows that it did not learn from. It reads
//! Postgres and the search engine, and writes neither.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use serde::Serialize;
use xxhash_rust::xxh3::xxh3_64;

use crate::candidates::{Candidate, CandidateSource};
use crate::recommender::{TagModel, normalise};
use crate::suggestions::best_suggestions;

const COMMONEST: usize = 3;

#[derive(Default, Serialize)]
pub struct Evaluation {
    pub learned_from: usize,
    pub tested_on: usize,
    pub hidden_tags: usize,
    pub recommender: Score,
    /// Always suggesting the three commonest tags that a row lacks.
    pub commonest_tags: Score,
}

#[derive(Default, Serialize)]
pub struct Score {
    pub suggested: usize,
    pub correct: usize,
    pub precision: f64,
    pub recall: f64,
}

/// A fifth of the sample is held out, and half of each such row's tags are hidden.
pub async fn evaluate(delivery: &Delivery, collection: &Collection) -> Result<Evaluation> {
    let rows = CandidateSource::open(delivery, collection)
        .await?
        .sample()
        .await?;
    let (held_out, sample): (Vec<Candidate>, Vec<Candidate>) = rows
        .into_iter()
        .partition(|candidate| xxh3_64(candidate.identifier.as_bytes()).is_multiple_of(5));
    let model = TagModel::learn(&sample);
    let mut uses: BTreeMap<String, usize> = BTreeMap::new();
    sample
        .iter()
        .flat_map(|candidate| &candidate.tags)
        .for_each(|tag| *uses.entry(normalise(tag)).or_default() += 1);
    let mut commonest: Vec<&String> = uses.keys().collect();
    commonest.sort_by_key(|tag| std::cmp::Reverse(uses[*tag]));

    let mut evaluation = Evaluation {
        learned_from: sample.len(),
        ..Evaluation::default()
    };
    for candidate in held_out
        .iter()
        .filter(|candidate| !candidate.tags.is_empty())
    {
        let is_hidden = |tag: &String| {
            xxh3_64(format!("{}{tag}", candidate.identifier).as_bytes()).is_multiple_of(2)
        };
        let (hidden, shown): (BTreeSet<String>, BTreeSet<String>) = candidate
            .tags
            .iter()
            .map(|tag| normalise(tag))
            .partition(is_hidden);
        evaluation.tested_on += 1;
        evaluation.hidden_tags += hidden.len();
        let ours = best_suggestions(
            &collection.pool,
            model.suggest(candidate),
            shown.iter().map(String::as_str),
        );
        evaluation
            .recommender
            .count(ours.iter().map(|suggestion| &suggestion.tag), &hidden);
        evaluation.commonest_tags.count(
            commonest
                .iter()
                .copied()
                .filter(|tag| !shown.contains(*tag))
                .take(COMMONEST),
            &hidden,
        );
    }
    for score in [&mut evaluation.recommender, &mut evaluation.commonest_tags] {
        score.precision = score.correct as f64 / score.suggested.max(1) as f64;
        score.recall = score.correct as f64 / evaluation.hidden_tags.max(1) as f64;
    }
    Ok(evaluation)
}

impl Score {
    fn count<'a>(
        &mut self,
        suggested: impl Iterator<Item = &'a String>,
        hidden: &BTreeSet<String>,
    ) {
        for tag in suggested {
            self.suggested += 1;
            self.correct += usize::from(hidden.contains(tag));
        }
    }
}
