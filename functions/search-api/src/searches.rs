//! Answers a search. It touches the search engine, Redis and any model.

use anyhow::{Result, bail};
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;
use serde_json::{Value, json};

use crate::access::Grant;
use crate::cursor::Walk;
use crate::live_index::LiveIndex;
use crate::matching::{self, Marker, Matched, Reading};
use crate::meaning::{self, Mode, Outcome};
use crate::order::Ties;
use crate::query::Search;
use crate::request::{Highlighter, PageRequest};
use crate::response_cache::{ApiResult, Entry, Lifetime};
use crate::result_page::ResultPage;
use crate::scope::{Needs, Scope};
use crate::{distinct, highlights};

/// A walk asks for its page again each time that writes have changed the scores meanwhile.
const MAX_ATTEMPTS_OF_A_WALK: usize = 20;

/// The engine's answer.
struct Found {
    answer: Value,
    /// How the words were read, if a `search` table did that.
    reading: Option<Reading>,
    /// The one that was used.
    mode: Mode,
    /// It went by words only because the model failed.
    is_makeshift: bool,
}

impl Found {
    fn by_words(answer: Value, reading: Option<Reading>) -> Self {
        Self {
            answer,
            reading,
            mode: Mode::Words,
            is_makeshift: false,
        }
    }

    /// The same for two searches that ask the engine for the same rows.
    fn step(&self) -> String {
        let of_words = self.reading.as_ref().map(Reading::step).unwrap_or_default();
        format!("{of_words} {:?}", self.mode)
    }
}

/// One page of results, from the cache where that has it. It keeps to no `access` table.
pub async fn search(
    delivery: &Delivery,
    collection: &Collection,
    search: &Search,
) -> Result<ApiResult> {
    search_as(delivery, collection, &Grant::everything(), search).await
}

pub(crate) async fn search_as(
    delivery: &Delivery,
    collection: &Collection,
    grant: &Grant,
    search: &Search,
) -> Result<ApiResult> {
    let mut scope = Scope::widest(delivery, collection, grant, &search.filters)
        .searching_only(&search.searched_fields);
    if search.include_sensitive {
        grant.require_sensitive()?;
    } else {
        scope = scope.without_sensitive()?;
    }
    let name = scope.cache_name_of_search(search)?;
    let mut entry = Entry::new(delivery, collection, "search", &name);
    if !search.may_be_cached() || !grant.may_be_cached(collection) {
        entry.bypass();
    }
    if let Some(cached) = entry.get_page(collection, None).await {
        return Ok(cached);
    }
    let page = match &search.cursor {
        Some(cursor) => page_of_a_walk(delivery, &scope, search, cursor).await?,
        None => {
            let request = PageRequest {
                search,
                cursor: None,
            };
            let found = find(delivery, &scope, request).await?;
            if found.is_makeshift {
                entry.bypass();
            }
            page_of(&scope, search, found)
        }
    };
    // A row that has left a token's rows must leave its counts too.
    let counts_a_tenants_rows = grant.has_conditions() && page.counts_other_rows();
    let lifetime = if search.counts_values() || counts_a_tenants_rows {
        Lifetime::UntilAnyRowChanges
    } else {
        Lifetime::UntilOneOfItsRowsChanges
    };
    Ok(entry.store_page(page, lifetime).await)
}

async fn page_of_a_walk(
    delivery: &Delivery,
    scope: &Scope<'_>,
    search: &Search,
    cursor: &str,
) -> Result<ResultPage> {
    let index = scope.live_index(Needs::Mapping).await?;
    let name = scope.cache_name(&search.name_of_results());
    let sort = search.order.sort(&index, Ties::ByKey)?;
    let walk = Walk::new(
        &index,
        &name,
        &sort,
        search.has_relative_scores(scope.collection),
    );
    let mut cursor = walk.read(cursor)?;
    for _ in 0..MAX_ATTEMPTS_OF_A_WALK {
        let request = PageRequest {
            search,
            cursor: Some(&cursor),
        };
        let mut found = find(delivery, scope, request).await?;
        if let Some(corrected) = walk.corrected(&cursor, &found.answer) {
            cursor = corrected;
            continue;
        }
        let step = found.step();
        let next = walk.next(&cursor, &mut found.answer, search.page_size, &step)?;
        let mut page = page_of(scope, search, found);
        page.body["next_cursor"] = next.into();
        return Ok(page);
    }
    bail!("the scores changed during each attempt at a cursor's page")
}

async fn find(delivery: &Delivery, scope: &Scope<'_>, request: PageRequest<'_>) -> Result<Found> {
    let Search { mode, text, .. } = request.search;
    let mut is_makeshift = false;
    if let Some(settings) = &scope.collection.embedding
        && *mode != Mode::Words
        && !text.is_empty()
    {
        match meaning::find(delivery, scope, settings, request).await? {
            Outcome::Found { answer, reading } => {
                return Ok(Found {
                    mode: *mode,
                    ..Found::by_words(answer, Some(reading))
                });
            }
            Outcome::ModelFailed => is_makeshift = true,
            Outcome::NoVectors => {}
        }
    }
    Ok(Found {
        is_makeshift,
        ..find_by_words(scope, request).await?
    })
}

async fn find_by_words(scope: &Scope<'_>, request: PageRequest<'_>) -> Result<Found> {
    let search = request.search;
    if let Some(settings) = &scope.collection.search
        && !search.text.is_empty()
        && let Some(found) = matching::find(scope, settings, request).await?
    {
        return Ok(Found::by_words(found.answer, Some(found.reading)));
    }
    let ask = |highlighter| {
        scope.ask(
            search.needs(scope.collection),
            move |index: &LiveIndex<'_>, of_scope| {
                request.build(index, None, highlighter, of_scope)
            },
        )
    };
    let answer = match ask(Highlighter::IfAsked).await {
        Err(error) if highlights::met_a_long_text(&error) => ask(Highlighter::Never).await?,
        other => other?,
    };
    Ok(Found::by_words(answer, None))
}

fn page_of(scope: &Scope<'_>, search: &Search, found: Found) -> ResultPage {
    let Found {
        mut answer,
        reading,
        mode,
        ..
    } = found;
    let collection = scope.collection;
    let mut page = ResultPage::new(
        collection,
        &scope.grant.hidden,
        &mut answer,
        search.page,
        search.page_size,
    );
    let mut marker = None;
    if let (true, Some(reading), Some(settings)) =
        (search.wants_highlights, &reading, &collection.search)
    {
        marker = Some(Marker::new(
            &reading.question,
            collection,
            settings,
            &reading.text_fields,
        ));
    }
    for (position, result) in page.results().enumerate() {
        let hit = &answer["hits"]["hits"][position];
        if search.wants_highlights {
            result["_highlights"] = match &mut marker {
                Some(marker) => marker.highlights(result),
                None => highlights::of_hit(hit),
            };
        }
        if let Some(metres) = search.order.distance_of(hit) {
            result[crate::place::DISTANCE] = metres;
        }
        search.projection.apply(result);
    }
    if !search.projection.is_empty() {
        // Its results may no longer say which rows they are.
        page.sources.append(&mut page.identifiers);
    }
    if search.distinct.is_some() {
        page.set_count(distinct::count(&answer));
    }
    search.facets.add_to_page(&answer, &mut page.body);
    if collection.embedding.is_some() {
        page.body["mode"] = json!(mode);
    }
    if collection.search.is_some() {
        page.body["matched"] = json!(
            reading
                .as_ref()
                .map_or(Matched::All, |reading| reading.matched)
        );
    }
    if let Some(reading) = reading {
        page.sources.extend(reading.sources);
        if let Some(text) = reading.corrected_query {
            page.body["corrected_query"] = text.into();
        }
    }
    page
}
