//! A search request, and the query that it becomes.

use std::collections::BTreeMap;

use anyhow::Result;
use freshet_shared::document::TASK_TAG;
use freshet_shared::settings::{Collection, Shape};
use freshet_shared::usage;
use serde_json::{Value, json};

const MAX_QUERY_CHARACTERS: usize = 200;
const MAX_PAGE_SIZE: usize = 500;
const MAX_DEPTH: usize = 10_000;
const MAX_FILTER_VALUES: usize = 100;
const BOOST: u32 = 10_000;
const TASK_KEYWORD: &str = "hasrecommendation:";

#[derive(Clone, Debug, Default)]
pub struct Search {
    text: String,
    has_task: Option<bool>,
    /// Searches of single fields, which apply where there is no `text`.
    fields: BTreeMap<String, String>,
    filters: BTreeMap<String, Vec<String>>,
    exclusions: BTreeMap<String, Vec<String>>,
    by_authority: bool,
    pub(crate) include_sensitive: bool,
    pub(crate) page: usize,
    pub(crate) page_size: usize,
}

impl Search {
    /// Parameters that it does not know are ignored, as Openverse ignores them.
    pub fn from_parameters(collection: &Collection, parameters: &[(String, String)]) -> Result<Search> {
        let mut search = Search { page: 1, page_size: 20, ..Search::default() };
        let mut filters: Vec<&str> =
            collection.source_field.iter().chain(&collection.pool.topic_field).map(String::as_str).collect();
        let mut fields: Vec<&str> = collection.text_fields.iter().map(String::as_str).chain(["creator"]).collect();
        filters.push("fingerprints");
        match collection.shape {
            Shape::Openverse(medium) => filters.extend(medium.filters()),
            Shape::Columns => drop(fields.pop()),
        }
        let given = |wanted: &str| parameters.iter().any(|(name, _)| name == wanted);
        if given("mature") && given("unstable__include_sensitive_results") {
            return Err(usage!("mature is the old name of unstable__include_sensitive_results; send only one of them"));
        }
        for (name, value) in parameters.iter().filter(|(_, value)| !value.trim().is_empty()) {
            let name = name.as_str();
            match (name, name.strip_prefix("excluded_")) {
                ("q", _) => search.set_text(bounded(name, value)?)?,
                ("page", _) => search.page = number(name, value, MAX_DEPTH)?,
                ("page_size", _) => search.page_size = number(name, value, MAX_PAGE_SIZE)?,
                ("mature" | "unstable__include_sensitive_results", _) => search.include_sensitive = flag(name, value)?,
                ("unstable__authority", _) => search.by_authority = flag(name, value)?,
                _ if filters.contains(&name) => {
                    drop(search.filters.insert(collection.exact_field(name), list(name, value)?))
                }
                (_, Some(field)) if filters.contains(&field) => {
                    drop(search.exclusions.insert(collection.exact_field(field), list(name, value)?))
                }
                _ if fields.contains(&name) => {
                    drop(search.fields.insert(searched_field(collection, name), bounded(name, value)?.into()))
                }
                _ => {}
            }
        }
        if search.page * search.page_size > MAX_DEPTH {
            return Err(usage!("page {} lies past the first {MAX_DEPTH} results; narrow the search", search.page));
        }
        Ok(search)
    }

    /// The end of a task invalidates nothing, so such a search is never cached.
    pub(crate) fn is_about_tasks(&self) -> bool {
        self.has_task.is_some()
    }

    fn set_text(&mut self, text: &str) -> Result<()> {
        let (mut words, mut is_quoted) = (Vec::new(), false);
        for word in text.split_whitespace() {
            match word.strip_prefix('-').unwrap_or(word).strip_prefix(TASK_KEYWORD).filter(|_| !is_quoted) {
                Some("tag") => self.has_task = Some(!word.starts_with('-')),
                Some(other) => {
                    return Err(usage!("there are no recommendations of kind {other:?}; use {TASK_KEYWORD}tag"));
                }
                None => words.push(word),
            }
            is_quoted ^= word.matches('"').count() % 2 == 1;
        }
        self.text = words.join(" ");
        Ok(())
    }

    /// The bool query, without the clause that hides sensitive works.
    pub(crate) fn clauses(&self, collection: &Collection) -> Clauses {
        let terms = |(field, values): (&String, &Vec<String>)| json!({"terms": {field: values}});
        let mut clauses = Clauses {
            filter: self.filters.iter().map(terms).collect(),
            must_not: self.exclusions.iter().map(terms).collect(),
            ..Clauses::default()
        };
        if let Some(wanted) = self.has_task {
            (if wanted { &mut clauses.filter } else { &mut clauses.must_not })
                .push(json!({"term": {"weighted_tags": TASK_TAG}}));
        }
        let is_openverse = collection.shape != Shape::Columns;
        let simple = |text: &str, fields: &[String]| {
            let mut query = json!({"query": text, "fields": fields, "default_operator": "AND", "flags": "AND|NOT|PHRASE|WHITESPACE"});
            if text.contains('"') && is_openverse && collection.legacy_fields {
                query["quote_field_suffix"] = ".raw".into();
            }
            query
        };
        if self.text.is_empty() {
            let single = |(field, text): (&String, &String)| json!({"simple_query_string": simple(text, std::slice::from_ref(field))});
            clauses.must.extend(self.fields.iter().map(single).chain([json!({"match_all": {}})]));
        } else {
            let fields: Vec<_> = collection.text_fields.iter().map(|name| searched_field(collection, name)).collect();
            clauses.must.push(json!({"simple_query_string": simple(&self.text, &fields)}));
            if is_openverse {
                let mut in_title = simple(&self.text.replace('"', ""), &["title".into()]);
                in_title["boost"] = BOOST.into();
                clauses.should.push(json!({"simple_query_string": in_title}));
            }
        }
        let features = match (is_openverse, &collection.popularity) {
            (true, _) => [Some("standardized_popularity"), self.by_authority.then_some("authority_boost")],
            (false, popularity) => [popularity.as_ref().map(|popularity| popularity.score_column.as_str()), None],
        };
        let boost = if is_openverse { BOOST } else { 1 };
        clauses.should.extend(
            features.into_iter().flatten().map(|field| json!({"rank_feature": {"field": field, "boost": boost}})),
        );
        clauses
    }
}

#[derive(Default, serde::Serialize)]
pub(crate) struct Clauses {
    pub must: Vec<Value>,
    pub should: Vec<Value>,
    pub filter: Vec<Value>,
    pub must_not: Vec<Value>,
}

fn searched_field(collection: &Collection, name: &str) -> String {
    if collection.shape != Shape::Columns && name == "tags" { "tags.name".into() } else { name.into() }
}

fn bounded<'a>(name: &str, value: &'a str) -> Result<&'a str> {
    if value.chars().count() > MAX_QUERY_CHARACTERS {
        return Err(usage!("{name} is longer than {MAX_QUERY_CHARACTERS} characters; shorten it"));
    }
    Ok(value)
}

fn number(name: &str, value: &str, most: usize) -> Result<usize> {
    let parsed = value.parse().ok().filter(|number| (1..=most).contains(number));
    parsed.ok_or_else(|| usage!("{name} is {value:?}; use a whole number from 1 to {most}"))
}

fn flag(name: &str, value: &str) -> Result<bool> {
    match value.to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err(usage!("{name} is {value:?}; use true or false")),
    }
}

fn list(name: &str, value: &str) -> Result<Vec<String>> {
    let values: Vec<String> = value.split(',').map(|part| part.trim().to_owned()).collect();
    if values.len() > MAX_FILTER_VALUES {
        return Err(usage!("{name} has {} values; give at most {MAX_FILTER_VALUES}", values.len()));
    }
    Ok(values)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_task_keyword_counts_only_outside_quotes() {
        let mut search = Search::default();
        search.set_text("\"a hasrecommendation:tag b\" -hasrecommendation:tag c").unwrap();
        assert_eq!((search.text.as_str(), search.has_task), ("\"a hasrecommendation:tag b\" c", Some(false)));
        assert!(search.set_text("hasrecommendation:link").is_err());
    }
}
