//! The scores of all queries together, for people and for programs. Pure.

use serde::Serialize;

/// How one query fared.
#[derive(Serialize)]
pub struct ScoredQuery {
    /// As it was searched.
    pub query: String,
    pub ndcg_at_10: f64,
    pub first_relevant_rank: Option<usize>,
    pub relevant_rows: usize,
    /// The identifiers of the first page.
    pub results: Vec<String>,
    /// It was longer than a search may be.
    pub was_shortened: bool,
    /// Why the search refused it, which scores 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refusal: Option<String>,
}

#[derive(Serialize)]
pub struct Report {
    ndcg_at_10: f64,
    mean_reciprocal_rank: f64,
    /// They are in neither mean.
    queries_with_no_relevant_row: usize,
    /// The worst comes first.
    queries: Vec<ScoredQuery>,
}

impl Report {
    /// `queries` must not be empty.
    pub fn new(mut queries: Vec<ScoredQuery>, queries_with_no_relevant_row: usize) -> Self {
        queries.sort_by(|one, other| one.ndcg_at_10.total_cmp(&other.ndcg_at_10));
        let mean = |score: fn(&ScoredQuery) -> f64| {
            queries.iter().map(score).sum::<f64>() / queries.len() as f64
        };
        Self {
            ndcg_at_10: mean(|query| query.ndcg_at_10),
            mean_reciprocal_rank: mean(ScoredQuery::reciprocal_rank),
            queries_with_no_relevant_row,
            queries,
        }
    }

    pub fn lines(&self, most_queries: usize) -> Vec<String> {
        let mut lines = vec![
            format!("nDCG@10               {:.3}", self.ndcg_at_10),
            format!("mean reciprocal rank  {:.3}", self.mean_reciprocal_rank),
            format!("queries               {}", self.queries.len()),
        ];
        lines.extend(self.notes());
        let imperfect = self.queries.iter().filter(|query| query.ndcg_at_10 < 1.0);
        let worst = Vec::from_iter(imperfect.take(most_queries).map(ScoredQuery::line));
        if !worst.is_empty() {
            lines.push("\nthe worst queries:".into());
            lines.extend(worst);
        }
        lines
    }

    fn notes(&self) -> Vec<String> {
        let count = |holds: fn(&&ScoredQuery) -> bool| self.queries.iter().filter(holds).count();
        let counted = [
            (
                count(|query| query.was_shortened),
                "shortened, to the longest that a search takes",
            ),
            (
                count(|query| query.refusal.is_some()),
                "refused by the search, and scored 0",
            ),
            (
                self.queries_with_no_relevant_row,
                "more left out, for having no relevant row",
            ),
        ];
        let mut notes = Vec::new();
        for (queries, what) in counted.into_iter().filter(|(queries, _)| *queries > 0) {
            notes.push(format!("  {queries} {what}"));
        }
        let example = self.queries.iter().find_map(|query| query.results.first());
        if let Some(example) = example.filter(|_| self.ndcg_at_10 == 0.0) {
            notes.push(format!(
                "no result is a relevant row; check that the file has identifiers like {example:?}"
            ));
        }
        notes
    }
}

impl ScoredQuery {
    fn reciprocal_rank(&self) -> f64 {
        self.first_relevant_rank
            .map_or(0.0, |rank| 1.0 / rank as f64)
    }

    fn line(&self) -> String {
        let finding = match (&self.refusal, self.first_relevant_rank) {
            (Some(refusal), _) => refusal.clone(),
            (None, Some(rank)) => format!("first relevant result: {rank}"),
            (None, None) if self.results.is_empty() => "no results".into(),
            (None, None) => "no relevant result".into(),
        };
        format!("  {:.3}  {}  ({finding})", self.ndcg_at_10, self.query)
    }
}
