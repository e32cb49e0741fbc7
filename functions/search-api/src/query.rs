//! A search request, read from its parameters. Pure.

use std::collections::BTreeMap;

use anyhow::Result;
use freshet_shared::document::TASK_TAG;
use freshet_shared::internal::condition::WrittenCondition;
use freshet_shared::internal::words::Matching;
use freshet_shared::settings::Collection;
use freshet_shared::usage;
use serde_json::{Value, json};

use crate::clauses::Clauses;
use crate::facets::{FacetMode, Facets, MAX_FACET_SIZE};
use crate::filters::Filters;
use crate::live_index::LiveIndex;
use crate::matching::Steps;
use crate::meaning::Mode;
use crate::order::Order;
use crate::parameters::{add_names, choice, flag, number};
use crate::place::{self, Centre, Circle};
use crate::projection::Projection;
use crate::scope::Needs;
use crate::{boosts, every_word};

/// The longest text that a search takes.
pub const MAX_QUERY_CHARACTERS: usize = 200;
pub(crate) const DEFAULT_PAGE_SIZE: usize = 20;
pub(crate) const MAX_PAGE_SIZE: usize = 500;
/// How many results `page` can reach, and how many are counted.
pub(crate) const MAX_DEPTH: usize = 10_000;
const MAX_SEARCHED_FIELDS: usize = 100;

const TASK_KEYWORD: &str = "hasrecommendation:";

/// A search whose parameters have been checked.
#[derive(Clone, Debug, Default)]
pub struct Search {
    pub(crate) text: String,
    pub(crate) has_task: Option<bool>,
    /// Searches of single fields, which apply where there is no `text`.
    pub(crate) field_texts: BTreeMap<String, String>,
    /// What `in` names.
    pub(crate) searched_fields: Vec<String>,
    pub(crate) filters: Filters,
    pub(crate) by_authority: bool,
    pub(crate) last_word_is_unfinished: bool,
    pub(crate) steps: Steps,
    /// As it was asked for. The answer says which was used.
    pub(crate) mode: Mode,
    pub(crate) order: Order,
    pub(crate) facets: Facets,
    pub(crate) distinct: Option<String>,
    pub(crate) projection: Projection,
    /// Empty for the first page of a walk.
    pub(crate) cursor: Option<String>,
    /// Otherwise the count stops at `MAX_DEPTH`.
    pub(crate) counts_every_row: bool,
    pub(crate) wants_highlights: bool,
    pub(crate) include_sensitive: bool,
    pub(crate) page: usize,
    pub(crate) page_size: usize,
}

impl Search {
    /// With no parameter.
    pub(crate) fn of(collection: &Collection) -> Search {
        Search {
            page: 1,
            page_size: DEFAULT_PAGE_SIZE,
            mode: match collection.embedding {
                Some(_) => Mode::Both,
                None => Mode::Words,
            },
            ..Search::default()
        }
    }

    /// Parameters that it does not know are ignored, as Openverse ignores them.
    pub fn from_parameters(
        collection: &Collection,
        parameters: &[(String, String)],
    ) -> Result<Search> {
        let mut search = Search::of(collection);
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
        let mut metres = None;
        for (name, value) in parameters {
            let name = name.as_str();
            match name {
                _ if Filters::is_listed(collection, name) => {
                    search.filters.add_listed(collection, name, value)?
                }
                "cursor" | "_cursor" if !fields.contains(&name) => {
                    search.cursor = Some(value.trim().into())
                }
                _ if value.trim().is_empty() => {}
                "q" => search.set_text(name, value)?,
                "page" => search.page = number(name, value, MAX_DEPTH)?,
                "page_size" => search.page_size = number(name, value, MAX_PAGE_SIZE)?,
                "mature" | "unstable__include_sensitive_results" => {
                    search.include_sensitive = flag(name, value)?
                }
                "unstable__authority" => search.by_authority = flag(name, value)?,
                _ if fields.contains(&name) => {
                    let field = collection.shape.searched_field(name);
                    search
                        .field_texts
                        .insert(field.into(), bounded(name, value)?.into());
                }
                // These come last, so that a collection's own field of such a name keeps its meaning.
                "within" | "_within" => metres = Some(place::parse_metres(name, value)?),
                _ => search.set_option(collection, name, value)?,
            }
        }
        if let Some(metres) = metres {
            let centre = search.order.centre.clone();
            let centre = centre
                .ok_or_else(|| usage!("within needs a place to measure from; add near=LAT,LON"))?;
            search.filters.circle = Some(Circle { centre, metres });
        }
        search.check_paging()?;
        Ok(search)
    }

    /// Each may have `_` before its name.
    fn set_option(&mut self, collection: &Collection, name: &str, value: &str) -> Result<()> {
        const MATCHINGS: [(&str, Matching); 2] = [("all", Matching::All), ("best", Matching::Best)];
        const MODES: [(&str, Mode); 3] = [
            ("words", Mode::Words),
            ("meaning", Mode::Meaning),
            ("both", Mode::Both),
        ];
        const FACET_MODES: [(&str, FacetMode); 2] =
            [("single", FacetMode::Single), ("multi", FacetMode::Multi)];
        match name.strip_prefix('_').unwrap_or(name) {
            "filter" => self.add_filter(value)?,
            "where" => self
                .filters
                .add_where(WrittenCondition::parse("where", value)?)?,
            "in" => self.add_searched_fields(value)?,
            "fields" => self.projection.add(value)?,
            "sort" => self.add_sort(value)?,
            "near" => self.order.centre = Some(Centre::parse(name, value)?),
            "distinct" => self.distinct = Some(value.trim().into()),
            "facet" => self.add_facets(value)?,
            "facet_size" => self.facets.size = Some(number(name, value, MAX_FACET_SIZE)?),
            "facet_mode" => self.facets.mode = choice(name, value, &FACET_MODES)?,
            "mode" if collection.embedding.is_some() => self.mode = choice(name, value, &MODES)?,
            "stats" => self.facets.add_stats(value)?,
            "highlight" => self.wants_highlights = flag(name, value)?,
            "prefix" => self.last_word_is_unfinished = flag(name, value)?,
            "match" if collection.search.is_some() => {
                self.steps.matching = Some(choice(name, value, &MATCHINGS)?)
            }
            "typos" if collection.search.is_some() => self.steps.typos = Some(flag(name, value)?),
            _ => {}
        }
        Ok(())
    }

    fn check_paging(&self) -> Result<()> {
        if self.page * self.page_size > MAX_DEPTH {
            return Err(usage!(
                "page {} lies past the first {MAX_DEPTH} results; narrow the search, or walk them with cursor",
                self.page
            ));
        }
        match self.cursor {
            Some(_) if self.page > 1 => Err(usage!(
                "cursor and page both say where to start; leave out page"
            )),
            Some(_) if self.distinct.is_some() => Err(usage!(
                "a cursor cannot tell which values of distinct it has passed; use page, or leave out distinct"
            )),
            _ => Ok(()),
        }
    }

    pub(crate) fn add_searched_fields(&mut self, names: &str) -> Result<()> {
        add_names(
            &mut self.searched_fields,
            names,
            MAX_SEARCHED_FIELDS,
            "names in `in`",
        )
    }

    /// As the parameter `filter`, even if the collection has a field of that name.
    pub fn add_filter(&mut self, filter: &str) -> Result<()> {
        self.filters.add_filter(filter)
    }

    /// As the parameter `sort`, even if the collection has a field of that name.
    pub fn add_sort(&mut self, fields: &str) -> Result<()> {
        self.order.add_sort(fields)
    }

    /// As the parameter `facet`, even if the collection has a field of that name.
    pub fn add_facets(&mut self, fields: &str) -> Result<()> {
        self.facets.add_fields(fields)
    }

    /// As the parameter `highlight`, even if the collection has a field of that name.
    pub fn add_highlights(&mut self) {
        self.wants_highlights = true;
    }

    /// The end of a task invalidates nothing. A walk asks for each page once.
    pub(crate) fn may_be_cached(&self) -> bool {
        self.has_task.is_none() && self.cursor.is_none()
    }

    /// Whether its answer shows values of rows that are not on its page.
    pub(crate) fn counts_values(&self) -> bool {
        !self.facets.is_empty() || self.distinct.is_some()
    }

    /// What tells its response from others in one scope. It is made from the settings alone, so a
    /// cached answer needs no word from the engine.
    pub(crate) fn cache_name(&self, collection: &Collection) -> String {
        let profile = collection.shape.search_profile(collection);
        let of_settings = (
            &collection.text_fields,
            profile.popularity_field,
            profile.phrase_suffix,
            collection.search.as_ref().map(|settings| settings.hash),
        );
        let Self {
            page,
            page_size,
            facets,
            distinct,
            projection,
            ..
        } = self;
        let options = [self.wants_highlights, self.counts_every_row];
        let of_page =
            format!("{page} {page_size} {facets:?} {distinct:?} {projection:?} {options:?}");
        let name = format!("{} {of_page} {of_settings:?}", self.name_of_results());
        match &collection.embedding {
            Some(embedding) => format!("{name} {:?} {embedding:?}", self.mode),
            None => name,
        }
    }

    /// What decides its results and their order in one scope.
    pub(crate) fn name_of_results(&self) -> String {
        let Self {
            text,
            has_task,
            field_texts,
            searched_fields,
            steps,
            order,
            ..
        } = self;
        let options = [self.by_authority, self.last_word_is_unfinished];
        format!(
            "{text:?} {has_task:?} {field_texts:?} {searched_fields:?} {steps:?} {order:?} {options:?}"
        )
    }

    /// Apart from its filters.
    pub(crate) fn needs(&self, collection: &Collection) -> Needs {
        let has_boosts = !boosts::of(collection).is_empty();
        let has_stats = !self.facets.stats.is_empty();
        let shapes_results = self.distinct.is_some() || !self.projection.is_empty();
        if has_boosts || has_stats || shapes_results || self.cursor.is_some() {
            Needs::Mapping
        } else if self.order.names_a_field() || !self.facets.is_empty() {
            Needs::Fields
        } else {
            Needs::Settings
        }
    }

    /// Whether a write to one row can change the scores of others.
    pub(crate) fn has_relative_scores(&self, collection: &Collection) -> bool {
        let profile = collection.shape.search_profile(collection);
        !self.text.is_empty() || !self.field_texts.is_empty() || profile.popularity_field.is_some()
    }

    /// `name` is that of the parameter.
    pub(crate) fn set_text(&mut self, name: &str, text: &str) -> Result<()> {
        let mut words = Vec::new();
        let mut is_quoted = false;
        for word in bounded(name, text)?.split_whitespace() {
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

    pub(crate) fn add_task_filter(&self, clauses: &mut Clauses) {
        let has_task = json!({"term": {"weighted_tags": TASK_TAG}});
        match self.has_task {
            Some(true) => clauses.filter.push(has_task),
            Some(false) => clauses.must_not.push(has_task),
            None => {}
        }
    }

    /// The same words and rows, for nothing but the best score.
    pub(crate) fn for_its_best_row(&self) -> Search {
        Search {
            page: 1,
            page_size: 1,
            order: Order::default(),
            facets: Facets::default(),
            distinct: None,
            projection: Projection::default(),
            cursor: None,
            counts_every_row: false,
            wants_highlights: false,
            ..self.clone()
        }
    }

    /// Adds to the clauses of its scope. `text_query` stands for the text.
    pub(crate) fn add_clauses(
        &self,
        index: &LiveIndex<'_>,
        text_query: Option<Value>,
        clauses: &mut Clauses,
    ) -> Result<()> {
        let collection = &index.collection;
        self.add_task_filter(clauses);
        let profile = collection.shape.search_profile(collection);
        match text_query {
            Some(query) => clauses.must.push(query),
            None => every_word::add_clauses(self, index, &profile, clauses)?,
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
        Ok(())
    }
}

fn bounded<'a>(name: &str, value: &'a str) -> Result<&'a str> {
    if value.chars().count() > MAX_QUERY_CHARACTERS {
        return Err(usage!(
            "{name} is longer than {MAX_QUERY_CHARACTERS} characters; shorten it"
        ));
    }
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_task_keyword_counts_only_outside_quotes() {
        let mut search = Search::default();
        search
            .set_text(
                "q",
                "\"a hasrecommendation:tag b\" -hasrecommendation:tag c",
            )
            .unwrap();
        assert_eq!(
            (search.text.as_str(), search.has_task),
            ("\"a hasrecommendation:tag b\" c", Some(false))
        );
        assert!(search.set_text("q", "hasrecommendation:link").is_err());
    }
}
