//! Turns one of Algolia's requests into a search. Pure.

use anyhow::Result;
use freshet_shared::internal::words::Matching;
use freshet_shared::settings::Collection;
use freshet_shared::usage;

use super::facet_values::FacetSearch;
use super::filters;
use super::hits::{HitForm, Tags};
use super::options::Options;
use crate::access::Grant;
use crate::facets::MAX_FACET_SIZE;
use crate::fields::FieldKind;
use crate::live_index::LiveIndex;
use crate::parameters::choice;
use crate::place::{self, Centre, Circle, DISTANCE};
use crate::query::{DEFAULT_PAGE_SIZE, MAX_DEPTH, MAX_PAGE_SIZE, Search};

const MAX_FACETS: usize = 30;
const DEFAULT_FACET_VALUES: usize = 100;
const MAX_SEARCHED_ATTRIBUTES: usize = 100;
/// In a list of attributes, it stands for all.
pub(super) const EVERY_ATTRIBUTE: &str = "*";

pub(super) struct Query<'a> {
    pub collection: &'a Collection,
    pub grant: &'a Grant,
    pub index_name: String,
    /// As it was sent.
    pub text: String,
    pub search: Search,
    /// It may be 0, which the search's own cannot.
    pub hits_per_page: usize,
    pub tags: Tags,
    pub form: HitForm,
    pub facet_search: Option<FacetSearch>,
}

impl<'a> Query<'a> {
    pub fn read(
        collection: &'a Collection,
        grant: &'a Grant,
        mut options: Options,
    ) -> Result<Self> {
        let index_name = options.text("indexName")?.unwrap_or_default();
        let text = options.text("query")?.unwrap_or_default();
        let mut search = Search {
            counts_every_row: true,
            // The route has no parameter for it, so the token alone decides.
            include_sensitive: grant.allows_sensitive && collection.access.is_some(),
            ..Search::of(collection)
        };
        read_sort(&mut search, &index_name)?;
        read_words(&mut search, &text, &mut options)?;
        read_filters(&mut search, &mut options)?;
        read_place(&mut search, &mut options)?;
        read_facets(&mut search, &mut options)?;
        let mut hits_per_page = read_page(&mut search, &mut options)?;
        let facet_search = FacetSearch::read(&mut options)?;
        if let Some(facet_search) = &facet_search {
            facet_search.fit(&mut search);
            hits_per_page = 0;
        }
        if hits_per_page == 0 {
            search.page = 1;
            search.page_size = 1;
        }
        let query = Self {
            collection,
            grant,
            index_name,
            text,
            search,
            hits_per_page,
            tags: Tags::read(&mut options)?,
            form: HitForm::read(&mut options)?,
            facet_search,
        };
        options.finish()?;
        Ok(query)
    }

    /// `*` stands for the `filter_fields`. A facet of numbers also has its bounds, for a range widget.
    pub fn complete_facets(&mut self, index: &LiveIndex<'_>) {
        let facets = &mut self.search.facets;
        if facets.fields.iter().any(|name| name == EVERY_ATTRIBUTE) {
            facets.fields.retain(|name| name != EVERY_ATTRIBUTE);
            let can_be_counted = |name: &&String| {
                index
                    .find(name)
                    .is_some_and(|field| field.kind != FieldKind::Range)
            };
            let listed = self.collection.filter_fields.iter().filter(can_be_counted);
            facets.fields.extend(listed.take(MAX_FACETS).cloned());
        }
        facets.fields.sort();
        facets.fields.dedup();
        if self.facet_search.is_none() {
            let has_numbers = |name: &&String| {
                index
                    .find(name)
                    .is_some_and(|field| field.kind == FieldKind::Number)
            };
            facets.stats = facets.fields.iter().filter(has_numbers).cloned().collect();
        }
    }
}

fn read_sort(search: &mut Search, index_name: &str) -> Result<()> {
    let Some((collection, rest)) = index_name.split_once(':') else {
        return Ok(());
    };
    match rest.strip_prefix("sort:") {
        Some(fields) => search.add_sort(fields),
        None => Err(usage!(
            "indexName is \"{index_name:.100}\"; write a sort as {collection}:sort:-FIELD"
        )),
    }
}

fn read_words(search: &mut Search, text: &str, options: &mut Options) -> Result<()> {
    search.set_text("query", text)?;
    let query_type = options.text("queryType")?.unwrap_or("prefixLast".into());
    let may_be_unfinished = choice(
        "queryType",
        &query_type,
        &[("prefixLast", true), ("prefixNone", false)],
    )?;
    search.last_word_is_unfinished = may_be_unfinished && !text.ends_with(char::is_whitespace);
    if let Some(value) = options.text("typoTolerance")? {
        // Corrections are made only where nothing else matches, which is what `min` asks for.
        let choices = [("true", true), ("min", true), ("false", false)];
        search.steps.typos = Some(choice("typoTolerance", &value, &choices)?);
    }
    if let Some(value) = options.text("removeWordsIfNoResults")? {
        let choices = [("none", Matching::All), ("allOptional", Matching::Best)];
        search.steps.matching = Some(choice("removeWordsIfNoResults", &value, &choices)?);
    }
    let searched = options.names("restrictSearchableAttributes", MAX_SEARCHED_ATTRIBUTES)?;
    search.searched_fields = searched.unwrap_or_default();
    Ok(())
}

fn read_filters(search: &mut Search, options: &mut Options) -> Result<()> {
    if let Some(text) = options
        .text("filters")?
        .filter(|text| !text.trim().is_empty())
    {
        search.filters.add_where(filters::of_filters(&text)?)?;
    }
    if let Some(lists) = options.take("facetFilters") {
        search
            .filters
            .add_where(filters::of_facet_filters(&lists)?)?;
    }
    if let Some(lists) = options.take("numericFilters") {
        search
            .filters
            .add_where(filters::of_numeric_filters(&lists)?)?;
    }
    Ok(())
}

/// The nearest come first, unless the index name has a sort.
fn read_place(search: &mut Search, options: &mut Options) -> Result<()> {
    let Some(text) = options
        .text("aroundLatLng")?
        .filter(|text| !text.is_empty())
    else {
        return Ok(());
    };
    let centre = Centre::parse("aroundLatLng", &text)?;
    search.order.centre = Some(centre.clone());
    if !search.order.has_sort() {
        search.add_sort(DISTANCE)?;
    }
    if let Some(radius) = options
        .text("aroundRadius")?
        .filter(|radius| radius != "all")
    {
        let metres = place::parse_metres("aroundRadius", &radius)?;
        search.filters.circle = Some(Circle { centre, metres });
    }
    Ok(())
}

fn read_facets(search: &mut Search, options: &mut Options) -> Result<()> {
    search.facets.fields = options.names("facets", MAX_FACETS)?.unwrap_or_default();
    let size = options.number("maxValuesPerFacet", MAX_FACET_SIZE)?;
    search.facets.size = Some(size.unwrap_or(DEFAULT_FACET_VALUES).max(1));
    if let Some(order) = options.text("sortFacetValuesBy")? {
        choice("sortFacetValuesBy", &order, &[("count", ())])?;
    }
    Ok(())
}

/// Returns `hitsPerPage`. Algolia's pages count from 0.
fn read_page(search: &mut Search, options: &mut Options) -> Result<usize> {
    search.page = options.number("page", MAX_DEPTH)?.unwrap_or(0) + 1;
    search.page_size = options
        .number("hitsPerPage", MAX_PAGE_SIZE)?
        .unwrap_or(DEFAULT_PAGE_SIZE);
    if search.page * search.page_size > MAX_DEPTH {
        return Err(usage!(
            "page {} lies past the first {MAX_DEPTH} hits; narrow the search",
            search.page - 1
        ));
    }
    Ok(search.page_size)
}
