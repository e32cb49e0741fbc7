//! Search by meaning, in a collection that has an `embedding` table. It touches the search engine,
//! Redis and the model.
//!
//! `query_vector` gets the text's vector, and `nearest` the rows next to it. `fusion` turns those rows
//! into clauses beside the query for the words. The page is then asked for like any other, so sorts,
//! facets, groups and cursors need not know of vectors.

mod fusion;
mod nearest;
mod query_vector;

use anyhow::Result;
use freshet_shared::internal::embedding::EmbeddingSettings;
use freshet_shared::runtime::Delivery;
use serde::Serialize;
use serde_json::Value;

use self::fusion::Fusion;
use self::nearest::Neighbour;
pub(crate) use self::nearest::VectorField;
use crate::clauses::Clauses;
use crate::facets::FacetMode;
use crate::live_index::{LiveIndex, SearchedTexts};
use crate::matching::{self, BesideMeaning, Matched, Reading, Strength, WordsFound};

use crate::request::{Highlighter, PageRequest};
use crate::scope::{Needs, Scope};
use crate::{every_word, highlights};

/// How many rows a search finds by their meaning, at most. It is the same for every page.
const NEAREST_ROWS: usize = 200;

/// How a search looks for its text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Mode {
    #[default]
    Words,
    Meaning,
    Both,
}

/// What came of trying to search by meaning.
pub(crate) enum Outcome {
    Found {
        /// The engine's.
        answer: Value,
        reading: Reading,
    },
    /// The index has no vectors that this search may use.
    NoVectors,
    /// The model gave none for the text just now.
    ModelFailed,
}

/// The filters on a field that `facet_mode=multi` counts.
#[derive(Clone, Copy, PartialEq)]
enum FacetFilters {
    Apply,
    LeaveOut,
}

struct Finder<'a> {
    delivery: &'a Delivery,
    scope: &'a Scope<'a>,
    index: &'a LiveIndex<'a>,
    settings: &'a EmbeddingSettings,
    request: PageRequest<'a>,
}

/// If the alias has moved meanwhile, all is done again, with the new index's own model.
pub(crate) async fn find(
    delivery: &Delivery,
    scope: &Scope<'_>,
    settings: &EmbeddingSettings,
    request: PageRequest<'_>,
) -> Result<Outcome> {
    let mut index = scope.live_index(Needs::Mapping).await?;
    let mut attempts = 1;
    loop {
        let finder = Finder {
            delivery,
            scope,
            index: &index,
            settings,
            request,
        };
        let outcome = finder.find().await;
        let answer = match &outcome {
            Ok(Outcome::Found { answer, .. }) => Ok(answer),
            Ok(_) => Ok(&Value::Null),
            Err(error) => Err(error),
        };
        match scope.newer_index(&index, answer, attempts).await {
            Some(newer) => index = newer,
            None => return outcome,
        }
        attempts += 1;
    }
}

/// The request for the rows nearest to a stored document. `None` where that has no vector that the
/// caller may use.
pub(crate) fn related_request(
    index: &LiveIndex<'_>,
    subject: &Value,
    clauses: &Clauses,
    size: usize,
) -> Option<Value> {
    let field = VectorField::visible_in(index)?;
    let vector = field.vector_of(subject)?;
    Some(field.request(&vector, clauses, size))
}

impl Finder<'_> {
    async fn find(&self) -> Result<Outcome> {
        let search = self.request.search;
        let field = VectorField::visible_in(self.index).filter(|field| self.is_searched(field));
        let Some((field, model)) =
            field.and_then(|field| Some((field, field.recipe.model.as_ref()?)))
        else {
            return Ok(Outcome::NoVectors);
        };
        let beside = BesideMeaning::new(self.index, search);
        let Some(text) = beside.text_for_the_model() else {
            return Ok(Outcome::NoVectors);
        };
        let input = model.input(format!("{}{text}", field.recipe.query_prefix));
        let collection = self.scope.collection;
        let vector = query_vector::of(self.delivery, collection, model, input, field.dimensions);
        let (vector, words) = futures::join!(vector, self.word_matches());
        let words = words?;
        let Some(vector) = vector else {
            return Ok(Outcome::ModelFailed);
        };

        let mut counted_only = Vec::new();
        if search.facets.mode == FacetMode::Multi && !search.filters.is_empty() {
            counted_only = self
                .neighbours(field, &vector, &beside, FacetFilters::LeaveOut)
                .await?;
        }
        let fusion = Fusion {
            neighbours: self
                .neighbours(field, &vector, &beside, FacetFilters::Apply)
                .await?,
            counted_only,
            lowest_similarity: self.settings.min_similarity,
            words: words.as_ref(),
            has_code: beside.code_query()?,
        };
        let answer = self.page(fusion.query()).await?;
        let reading = match words {
            Some(words) => words.reading,
            None => beside.reading(Matched::Meaning),
        };
        Ok(Outcome::Found { answer, reading })
    }

    async fn neighbours(
        &self,
        field: &VectorField,
        vector: &[f32],
        beside: &BesideMeaning<'_>,
        facet_filters: FacetFilters,
    ) -> Result<Vec<Neighbour>> {
        let search = self.request.search;
        let build = |mut clauses| {
            search.add_task_filter(&mut clauses);
            if facet_filters == FacetFilters::LeaveOut {
                search.facets.take_own_filters(self.index, &mut clauses);
            }
            beside.add_requirements(&mut clauses)?;
            let mut request = field.request(vector, &clauses, NEAREST_ROWS);
            request["_source"] = false.into();
            Ok(request)
        };
        let answer = self.scope.ask_once(self.index, build).await?;
        Ok(nearest::neighbours(&answer, self.settings.min_similarity))
    }

    /// `in` may have left out a field that the vectors were made from.
    fn is_searched(&self, field: &VectorField) -> bool {
        let searched = &self.index.collection.text_fields;
        let fields = &field.recipe.fields;
        let has_all = !fields.is_empty() && fields.iter().all(|name| searched.contains(name));
        self.request.search.searched_fields.is_empty()
            || self.index.searched_texts == SearchedTexts::All
            || has_all
    }

    /// What a search by words alone would find. `None` if it finds no row, or is not asked for.
    async fn word_matches(&self) -> Result<Option<WordsFound>> {
        let Self { scope, index, .. } = *self;
        let search = self.request.search;
        if search.mode == Mode::Meaning {
            return Ok(None);
        }
        let best_row = search.for_its_best_row();
        let request = PageRequest {
            search: &best_row,
            cursor: None,
        };
        let found = match matching::find_beside_meaning(scope, index, request).await? {
            Some(found) => found,
            None => self.with_every_word(request).await?,
        };
        Ok(found.best_score().is_some().then_some(found))
    }

    /// For an index with no `search` table.
    async fn with_every_word(&self, request: PageRequest<'_>) -> Result<WordsFound> {
        let Self { scope, index, .. } = *self;
        let mut of_words = Clauses::default();
        let profile = index.collection.shape.search_profile(&index.collection);
        every_word::add_clauses(request.search, index, &profile, &mut of_words)?;
        let query = serde_json::json!({"bool": of_words});
        let build =
            |clauses| request.build(index, Some(query.clone()), Highlighter::Never, clauses);
        Ok(WordsFound {
            answer: scope.ask_once(index, build).await?,
            query,
            strength: Strength::EveryWord,
            reading: BesideMeaning::new(index, request.search).reading(Matched::All),
        })
    }

    /// With a `search` table, freshet marks the words itself.
    async fn page(&self, query: Value) -> Result<Value> {
        let ask = |highlighter| {
            let query = Some(query.clone());
            let build = move |clauses| self.request.build(self.index, query, highlighter, clauses);
            self.scope.ask_once(self.index, build)
        };
        if self.scope.collection.search.is_some() {
            return ask(Highlighter::Never).await;
        }
        match ask(Highlighter::IfAsked).await {
            Err(error) if highlights::met_a_long_text(&error) => ask(Highlighter::Never).await,
            other => other,
        }
    }
}
