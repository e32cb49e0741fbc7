//! How good one page of results is, by its judgements. Pure.

use std::collections::BTreeMap;

/// Only so many results count.
pub const DEPTH: usize = 10;

/// By identifier. A row that is not listed has the grade 0, which is "not relevant".
pub type Grades = BTreeMap<String, f64>;

/// The normalised discounted cumulative gain, with the grade as the gain, as `trec_eval` has it.
pub fn ndcg(results: &[String], grades: &Grades) -> f64 {
    let mut best_order = Vec::from_iter(grades.values().copied());
    best_order.sort_by(|one, other| other.total_cmp(one));
    let best = discounted_gain(best_order.into_iter());
    if best == 0.0 {
        return 0.0;
    }
    let found = results.iter().map(|result| grade_of(result, grades));
    discounted_gain(found) / best
}

/// The place of the first relevant result, from 1.
pub fn first_relevant_rank(results: &[String], grades: &Grades) -> Option<usize> {
    let mut counted = results.iter().take(DEPTH);
    let position = counted.position(|result| grade_of(result, grades) > 0.0)?;
    Some(position + 1)
}

fn grade_of(identifier: &str, grades: &Grades) -> f64 {
    // A data frame with gaps saves the whole number 28 as 28.0.
    let as_decimal = || grades.get(&format!("{}.0", identifier.parse::<i64>().ok()?));
    let grade = grades.get(identifier).or_else(as_decimal);
    grade.copied().unwrap_or(0.0)
}

fn discounted_gain(grades: impl Iterator<Item = f64>) -> f64 {
    let mut gain = 0.0;
    for (position, grade) in grades.take(DEPTH).enumerate() {
        gain += grade / (position as f64 + 2.0).log2();
    }
    gain
}

#[cfg(test)]
mod tests {
    use super::*;

    fn results(letters: &str) -> Vec<String> {
        letters.chars().map(String::from).collect()
    }

    #[test]
    fn a_page_scores_by_where_its_relevant_rows_stand() {
        let grades = Grades::from([("a".into(), 3.0), ("b".into(), 1.0), ("z".into(), 0.0)]);
        // The best order gains 3 + 1 / log2(3) = 3.6309.
        for (page, expected, rank) in [
            ("ab", 1.0, Some(1)),
            ("ba", 0.7967, Some(1)),
            ("zxa", 0.4131, Some(3)),
            ("123456789b", 0.0796, Some(10)),
            ("0123456789a", 0.0, None),
            ("", 0.0, None),
        ] {
            let score = ndcg(&results(page), &grades);
            assert!((score - expected).abs() < 0.0001, "{page}: {score}");
            assert_eq!(first_relevant_rank(&results(page), &grades), rank, "{page}");
        }
    }

    #[test]
    fn a_whole_number_may_be_listed_with_a_point() {
        let grades = Grades::from([("7.0".into(), 1.0), ("v.0".into(), 1.0)]);
        assert_eq!(first_relevant_rank(&results("v7"), &grades), Some(2));
    }

    #[test]
    fn any_order_scores_from_0_to_1_and_the_best_scores_1() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut page = results("abcdefghijklmnop");
            let mut grades =
                Grades::from_iter(page.iter().map(|row| (row.clone(), random.u8(..4).into())));
            grades.insert("a".into(), 1.0);
            random.shuffle(&mut page);
            assert!((0.0..=1.0).contains(&ndcg(&page, &grades)));
            page.sort_by(|one, other| grades[other].total_cmp(&grades[one]));
            assert_eq!(ndcg(&page, &grades), 1.0);
        }
    }
}
