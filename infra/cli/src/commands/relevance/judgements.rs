//! The user's queries, each with the grades of its rows. Pure.

use std::collections::HashMap;

use anyhow::Result;
use freshet_shared::usage;

use super::measures::Grades;

const MAX_QUERIES: usize = 10_000;

#[derive(Debug, PartialEq)]
pub struct JudgedQuery {
    pub text: String,
    pub grades: Grades,
}

/// In the order in which the queries first appear.
#[derive(Default)]
pub struct Judgements {
    queries: Vec<JudgedQuery>,
    positions: HashMap<String, usize>,
}

impl Judgements {
    /// Adds the query, with no row judged yet, unless it is there already.
    pub fn query(&mut self, text: &str) -> Result<&mut JudgedQuery> {
        let text = Vec::from_iter(text.split_whitespace()).join(" ");
        if text.is_empty() {
            return Err(usage!("the query is empty; write it on each of its lines"));
        }
        let position = *self
            .positions
            .entry(text.clone())
            .or_insert(self.queries.len());
        if position == MAX_QUERIES {
            return Err(usage!(
                "there are over {MAX_QUERIES} queries; split the file"
            ));
        }
        if position == self.queries.len() {
            let grades = Grades::new();
            self.queries.push(JudgedQuery { text, grades });
        }
        Ok(&mut self.queries[position])
    }

    pub fn into_queries(self) -> Vec<JudgedQuery> {
        self.queries
    }
}

impl JudgedQuery {
    pub fn judge(&mut self, identifier: &str, grade: f64) -> Result<()> {
        match self.grades.insert(identifier.to_owned(), grade) {
            Some(earlier) if earlier != grade => Err(usage!(
                "{identifier:?} has the grades {earlier} and {grade} for {:?}; keep one of them",
                self.text
            )),
            _ => Ok(()),
        }
    }

    pub fn relevant_rows(&self) -> usize {
        self.grades.values().filter(|grade| **grade > 0.0).count()
    }
}

/// A grade below 0, which TREC gives to spam, counts as 0.
pub fn parse_grade(text: &str) -> Result<f64> {
    let grade = match text.to_lowercase().as_str() {
        "true" | "yes" => Some(1.0),
        "false" | "no" => Some(0.0),
        number => number.parse::<f64>().ok(),
    };
    match grade.filter(|grade| grade.abs() <= 1000.0) {
        Some(grade) => Ok(grade.max(0.0)),
        None => Err(usage!(
            "the grade is {text:?}; write a number up to 1000, such as 0 for not relevant, 1 or 2.5"
        )),
    }
}
