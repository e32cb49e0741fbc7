//! A search request, and the query that it becomes. Pure.

use std::collections::BTreeMap;

use anyhow::Result;
use freshet_shared::document::{DocumentShape, SearchProfile, TASK_TAG};
use freshet_shared::internal::words::Matching;
use freshet_shared::settings::Collection;
use freshet_shared::usage;
use serde_json::{Value, json};

use crate::filters::Filters;
use crate::matching::Steps;
use crate::refinement::Refinement;
use crate::scope::Clauses;

/// The longest text that a search takes.
pub const MAX_QUERY_CHARACTERS: usize = 200;
const MAX_PAGE_SIZE: usize = 500;
const MAX_DEPTH: usize = 10_000;

const TASK_KEYWORD: &str = "hasrecommendation:";

/// A search whose parameters have been checked.
#[derive(Clone, Debug, Default)]
pub struct Search {
    pub(crate) text: String,
    has_task: Option<bool>,
    /// Searches of single fields, which apply where there is no `text`.
    fields: BTreeMap<String, String>,
    pub(crate) filters: Filters,
    by_authority: bool,
    pub(crate) last_word_is_unfinished: bool,
    pub(crate) steps: Steps,
    pub(crate) refinement: Refinement,
    pub(crate) wants_highlights: bool,
    pub(crate) include_sensitive: bool,
    pub(crate) page: usize,
    pub(crate) page_size: usize,
}

impl Search {
    /// Parameters that it does not know are ignored, as Openverse ignores them.
    pub fn from_parameters(
        collection: &Collection,
        parameters: &[(String, String)],
    ) -> Result<Search> {
        let mut search = Search {
            page: 1,
            page_size: 20,
            ..Search::default()
        };
        let profile = collection.shape.search_profile(collection);
        let mut fields: Vec<&str> = collection.text_fields.iter().map(String::as_str).collect();
        fields.extend(profile.single_fields);
        let given = |wanted: &str| parameters.iter().any(|(name, _)| name == wanted);
        if given("mature") && given("unstable__include_sensitive_results") {
            return Err(usage!(
                "mature is the old name of unstable__include_sensitive_results; \
                 send only one of them"
            ));
        }
        for (name, value) in parameters {
            let name = name.as_str();
            match name {
                _ if Filters::is_listed(collection, name) => {
                    search.filters.add_listed(collection, name, value)?
                }
                _ if value.trim().is_empty() => {}
                "q" => search.set_text(bounded(name, value)?)?,
                "page" => search.page = number(name, value, MAX_DEPTH)?,
                "page_size" => search.page_size = number(name, value, MAX_PAGE_SIZE)?,
                "mature" | "unstable__include_sensitive_results" => {
                    search.include_sensitive = flag(name, value)?
                }
                "unstable__authority" => search.by_authority = flag(name, value)?,
                _ if fields.contains(&name) => {
                    let field = collection.shape.searched_field(name);
                    search
                        .fields
                        .insert(field.into(), bounded(name, value)?.into());
                }
                // These come last, so that a collection's own field of such a name keeps its meaning.
                "filter" | "_filter" => search.add_filter(value)?,
                "sort" | "_sort" => search.add_sort(value)?,
                "facet" | "_facet" => search.add_facets(value)?,
                "highlight" | "_highlight" => search.wants_highlights = flag(name, value)?,
                "prefix" | "_prefix" => search.last_word_is_unfinished = flag(name, value)?,
                "match" | "_match" if collection.search.is_some() => {
                    search.steps.matching = Some(matching(name, value)?)
                }
                "typos" | "_typos" if collection.search.is_some() => {
                    search.steps.typos = Some(flag(name, value)?)
                }
                _ => {}
            }
        }
        if search.page * search.page_size > MAX_DEPTH {
            return Err(usage!(
                "page {} lies past the first {MAX_DEPTH} results; narrow the search",
                search.page
            ));
        }
        Ok(search)
    }

    /// As the parameter `filter`, even if the collection has a field of that name.
    pub fn add_filter(&mut self, filter: &str) -> Result<()> {
        self.filters.add_condition(filter)
    }

    /// As the parameter `sort`, even if the collection has a field of that name.
    pub fn add_sort(&mut self, fields: &str) -> Result<()> {
        self.refinement.add_sort(fields)
    }

    /// As the parameter `facet`, even if the collection has a field of that name.
    pub fn add_facets(&mut self, fields: &str) -> Result<()> {
        self.refinement.add_facets(fields)
    }

    /// As the parameter `highlight`, even if the collection has a field of that name.
    pub fn add_highlights(&mut self) {
        self.wants_highlights = true;
    }

    /// The end of a task invalidates nothing. Nor does the moderation of a document that is counted
    /// in a facet and is not on the page.
    pub(crate) fn may_be_cached(&self) -> bool {
        self.has_task.is_none() && !self.refinement.has_facets()
    }

    fn set_text(&mut self, text: &str) -> Result<()> {
        let mut words = Vec::new();
        let mut is_quoted = false;
        for word in text.split_whitespace() {
            match word
                .strip_prefix('-')
                .unwrap_or(word)
                .strip_prefix(TASK_KEYWORD)
                .filter(|_| !is_quoted)
            {
                Some("tag") => self.has_task = Some(!word.starts_with('-')),
                Some(other) => {
                    return Err(usage!(
                        "there are no recommendations of kind {other:?}; use {TASK_KEYWORD}tag"
                    ));
                }
                None => words.push(word),
            }
            is_quoted ^= word.matches('"').count() % 2 == 1;
        }
        self.text = words.join(" ");
        Ok(())
    }

    /// The bool query, without the clauses of its scope. `text_query` stands for the text.
    pub(crate) fn clauses(&self, collection: &Collection, text_query: Option<Value>) -> Clauses {
        let mut clauses = Clauses::default();
        let has_task = json!({"term": {"weighted_tags": TASK_TAG}});
        match self.has_task {
            Some(true) => clauses.filter.push(has_task),
            Some(false) => clauses.must_not.push(has_task),
            None => {}
        }
        let profile = collection.shape.search_profile(collection);
        match text_query {
            Some(query) => clauses.must.push(query),
            None => self.add_text_clauses(collection, &profile, &mut clauses),
        }

        let authority = profile.authority_field.filter(|_| self.by_authority);
        for field in [profile.popularity_field.as_deref(), authority]
            .into_iter()
            .flatten()
        {
            clauses
                .should
                .push(json!({"rank_feature": {"field": field, "boost": profile.boost}}));
        }
        clauses
    }

    /// The text with any ending to its last word. `None` where that word is quoted or excluded.
    fn unfinished_query(&self, profile: &SearchProfile, fields: &[&str]) -> Option<Value> {
        let (finished, last) = self.text.rsplit_once(' ').unwrap_or(("", &self.text));
        if !self.last_word_is_unfinished || last.starts_with('-') || last.contains('"') {
            return None;
        }
        let ending =
            json!({"query": last, "fields": fields, "type": "bool_prefix", "operator": "and"});
        // A stemmer would make "kei" of "key", which "keyboard" does not begin with.
        let mut unstemmed = ending.clone();
        unstemmed["analyzer"] = json!("standard");
        let either = json!([{"multi_match": ending}, {"multi_match": unstemmed}]);
        let mut must = vec![json!({"dis_max": {"queries": either}})];
        if !finished.is_empty() {
            must.push(text_query(profile, finished, fields));
        }
        Some(json!({"bool": {"must": must}}))
    }

    fn add_text_clauses(
        &self,
        collection: &Collection,
        profile: &SearchProfile,
        clauses: &mut Clauses,
    ) {
        if self.text.is_empty() {
            for (field, text) in &self.fields {
                let mut query = text_query(profile, text, &[field]);
                // The live index may still have it as a number or a date.
                if collection.shape == DocumentShape::Columns
                    && !collection.text_fields.contains(field)
                {
                    query["simple_query_string"]["lenient"] = true.into();
                }
                clauses.must.push(query);
            }
            clauses.must.push(json!({"match_all": {}}));
            return;
        }
        let fields: Vec<&str> = collection
            .text_fields
            .iter()
            .map(|name| collection.shape.searched_field(name))
            .collect();
        let as_typed = text_query(profile, &self.text, &fields);
        clauses
            .must
            .push(match self.unfinished_query(profile, &fields) {
                Some(unfinished) => json!({"bool": {"should": [as_typed, unfinished]}}),
                None => as_typed,
            });
        if let Some(field) = profile.boosted_field {
            let mut boosted = text_query(profile, &self.text.replace('"', ""), &[field]);
            boosted["simple_query_string"]["boost"] = profile.boost.into();
            clauses.should.push(boosted);
        }
    }
}

fn text_query(profile: &SearchProfile, text: &str, fields: &[&str]) -> Value {
    let mut query = json!({
        "query": text,
        "fields": fields,
        "default_operator": "AND",
        "flags": "AND|NOT|PHRASE|WHITESPACE",
    });
    if let Some(suffix) = profile.phrase_suffix
        && text.contains('"')
    {
        query["quote_field_suffix"] = suffix.into();
    }
    json!({"simple_query_string": query})
}

fn bounded<'a>(name: &str, value: &'a str) -> Result<&'a str> {
    if value.chars().count() > MAX_QUERY_CHARACTERS {
        return Err(usage!(
            "{name} is longer than {MAX_QUERY_CHARACTERS} characters; shorten it"
        ));
    }
    Ok(value)
}

fn number(name: &str, value: &str, most: usize) -> Result<usize> {
    let parsed = value
        .parse()
        .ok()
        .filter(|number| (1..=most).contains(number));
    parsed.ok_or_else(|| usage!("{name} is {value:?}; use a whole number from 1 to {most}"))
}

fn flag(name: &str, value: &str) -> Result<bool> {
    match value.to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err(usage!("{name} is {value:?}; use true or false")),
    }
}

fn matching(name: &str, value: &str) -> Result<Matching> {
    match value {
        "all" => Ok(Matching::All),
        "best" => Ok(Matching::Best),
        _ => Err(usage!("{name} is {value:?}; use all or best")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_task_keyword_counts_only_outside_quotes() {
        let mut search = Search::default();
        search
            .set_text("\"a hasrecommendation:tag b\" -hasrecommendation:tag c")
            .unwrap();
        assert_eq!(
            (search.text.as_str(), search.has_task),
            ("\"a hasrecommendation:tag b\" c", Some(false))
        );
        assert!(search.set_text("hasrecommendation:link").is_err());
    }
}
