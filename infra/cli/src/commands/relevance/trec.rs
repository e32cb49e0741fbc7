//! Reads judgements from TREC's qrels, and the queries that they refer to. Pure.

use std::collections::HashMap;

use anyhow::Result;
use freshet_shared::usage;

use super::judgements::{JudgedQuery, Judgements, parse_grade};

/// Each query's text, by its number or name.
pub struct Topics(HashMap<String, String>);

impl Topics {
    /// Takes TREC's topics, or a number and a text on each line.
    pub fn parse(text: &str) -> Result<Self> {
        let mut topics = Self(HashMap::new());
        if text.contains("<top>") {
            for topic in text.split("<top>").skip(1) {
                let number = tagged_text(topic, "<num>", "Number:");
                topics.add(number, tagged_text(topic, "<title>", "Topic:"))?;
            }
            return Ok(topics);
        }
        for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let is_separator =
                |character: char| character.is_whitespace() || ",:".contains(character);
            let (number, query) = line.split_once(is_separator).unwrap_or((line, ""));
            topics.add(number, query.trim())?;
        }
        Ok(topics)
    }

    fn add(&mut self, number: &str, query: &str) -> Result<()> {
        if query.is_empty() {
            return Err(usage!(
                "the query {number:?} has no text; write it after its number, or in <title>"
            ));
        }
        match self
            .0
            .insert(without_leading_zeros(number), query.to_owned())
        {
            Some(earlier) if earlier != query => Err(usage!(
                "two queries have the number {number:?}; keep one of them"
            )),
            _ => Ok(()),
        }
    }
}

/// Whether the first line has a query's number, an unused field, an identifier and a grade.
pub fn looks_like_qrels(text: &str) -> bool {
    let first = text.lines().find(|line| !line.trim().is_empty());
    let fields = Vec::from_iter(first.unwrap_or_default().split_whitespace());
    matches!(fields[..], [_, _, _, grade] if parse_grade(grade).is_ok())
}

pub fn read(qrels: &str, topics: &Topics) -> Result<Vec<JudgedQuery>> {
    let mut judgements = Judgements::default();
    for (line, number) in qrels.lines().zip(1..) {
        let added = add_line(line, topics, &mut judgements);
        added.map_err(|error| usage!("line {number}: {error}"))?;
    }
    Ok(judgements.into_queries())
}

fn add_line(line: &str, topics: &Topics, judgements: &mut Judgements) -> Result<()> {
    let fields = Vec::from_iter(line.split_whitespace());
    match fields[..] {
        [] => Ok(()),
        [number, _, identifier, grade] => {
            let Some(query) = topics.0.get(&without_leading_zeros(number)) else {
                return Err(usage!(
                    "there is no query {number:?}; add it to the file of --queries"
                ));
            };
            judgements
                .query(query)?
                .judge(identifier, parse_grade(grade)?)
        }
        _ => Err(usage!(
            "it has {} fields; write the query's number, 0, the identifier and the grade",
            fields.len()
        )),
    }
}

/// What stands between `tag` and the next tag, without `label`.
fn tagged_text<'a>(topic: &'a str, tag: &str, label: &str) -> &'a str {
    let (_, rest) = topic.split_once(tag).unwrap_or_default();
    let text = rest.split('<').next().unwrap_or_default().trim();
    text.strip_prefix(label).unwrap_or(text).trim()
}

/// TREC's topic 051 is 51 in its qrels.
fn without_leading_zeros(number: &str) -> String {
    match number.parse::<u64>() {
        Ok(number) => number.to_string(),
        Err(_) => number.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_queries_give_the_same_judgements() {
        let qrels = "51 0 a 2\n\n51\tQ0\tb\t-2\n52 0 c 1\n";
        assert!(looks_like_qrels(qrels) && !looks_like_qrels("a red pan lid,3\n"));
        for topics in [
            "51\tred pan\n52 lid\n53:unjudged\n",
            "<top>\n<num> Number: 051\n<title> Topic: red\n pan\n<desc> More\n</top>\n\
             <top><num>52</num><title>lid</title></top>",
        ] {
            let queries = read(qrels, &Topics::parse(topics).unwrap()).unwrap();
            let shown = queries
                .iter()
                .map(|query| format!("{} {:?}", query.text, query.grades));
            assert_eq!(
                Vec::from_iter(shown),
                [r#"red pan {"a": 2.0, "b": 0.0}"#, r#"lid {"c": 1.0}"#]
            );
        }
    }

    #[test]
    fn a_wrong_line_is_named() {
        for (qrels, topics, expected) in [
            (
                "1 0 a 1\n2 0 a 1",
                "1 pan",
                "line 2: there is no query \"2\"",
            ),
            ("1 a 1", "1 pan", "line 1: it has 3 fields"),
            ("1 0 a 1", "1", "the query \"1\" has no text"),
            (
                "1 0 a 1",
                "1 pan\n01 lid",
                "two queries have the number \"01\"",
            ),
        ] {
            let outcome = Topics::parse(topics).and_then(|topics| read(qrels, &topics));
            let error = outcome.unwrap_err().to_string();
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
