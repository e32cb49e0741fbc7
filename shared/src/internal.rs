//! What only freshet's own crates use. None of it is promised: any release may change or remove it.

pub use crate::document::columns::json_paths::field_of_copy;
pub use crate::document::path::is_within;
pub use crate::duration::parse as parse_duration;
pub use crate::settings::secrets::looks_like_a_secret;
pub use crate::without_aws::needs_aws;

/// What the name of a request starts with if a schedule made it.
pub const SCHEDULED_PREFIX: &str = "scheduled ";

/// What a `search` table makes of text, in documents and in queries.
pub mod words {
    pub use crate::document::search_fields::{
        ALL_FIELDS, CHILDREN_FIELD, MAX_CHILD_WORDS, MAX_SHORT_WORDS, TEXT_END, TEXT_START,
        WORDS_FIELD, has_a_term, searched_text, stems_field,
    };
    pub use crate::settings::search::{Matching, SearchSettings};
    pub use crate::words::{
        Language, Synonyms, Word, WordKind, compounds, joined, sections, spaced, split,
    };
}

/// Conditions, and what they need to know of an index.
pub mod condition {
    pub use crate::condition::{
        Comparison, Condition, Literal, LiteralKind, MAX_BRACKETS, Mistake, Name, Parsed, Place,
        WrittenCondition,
    };
    pub use crate::document::columns::facts::{Collation, FACTS_KEY, FieldFacts};
    pub use crate::document::columns::unindexed::{UNINDEXED_FIELD, Unindexed};
    pub use crate::settings::boost::{Boost, BoostKind};

    /// The fields that are lists in every collection of the shape.
    pub fn fixed_lists(shape: crate::document::DocumentShape) -> &'static [&'static str] {
        shape.fixed_lists()
    }
}

/// The `access` table.
pub mod access {
    pub use crate::settings::access::{ANY_ORIGIN, AccessSettings, check_hidden_fields};

    /// The columns of a collection's key.
    pub fn key_columns(collection: &crate::settings::Collection) -> Vec<String> {
        crate::key::composite::split(&collection.key).unwrap_or_default()
    }
}

/// Vectors, and the model that makes them.
pub mod embedding {
    pub use crate::document::embedding::{
        Model, ModelInput, RECIPE_KEY, Recipe, TextHash, VECTOR_FIELD, add_vector_mapping,
        defect_of,
    };
    #[cfg(feature = "http")]
    pub use crate::model::{ModelClient, ModelError, PLAIN_TEXT, URL_VARIABLE};
    pub use crate::settings::embedding::{EmbeddingSettings, MAX_DIMENSIONS};

    /// The settings' recipe, if that sends texts to a model.
    pub fn text_recipe(collection: &crate::settings::Collection) -> Option<Recipe> {
        collection.text_recipe()
    }

    /// The process's one client for `EMBEDDING_URL`.
    #[cfg(feature = "http")]
    pub fn model_client(
        services: &crate::runtime::Services,
    ) -> anyhow::Result<std::sync::Arc<ModelClient>> {
        services.keep(|| ModelClient::new(&services.variables))
    }
}

/// What schema `freshet` holds of vectors.
#[cfg(all(feature = "postgres", feature = "search"))]
pub mod stored_vectors {
    use crate::indices::compare::{Difference, IndexComparer};
    pub use crate::indices::vectors::{PageTexts, VectorUses, use_model_of};
    use crate::source::Reader;

    /// `freshet.index_models`.
    pub mod index_models {
        pub use crate::store::index_models::*;
    }
    /// `freshet.model_turns`.
    pub mod model_turns {
        pub use crate::store::model_turns::*;
    }
    /// `freshet.vector_uses`.
    pub mod vector_uses {
        pub use crate::store::vector_uses::*;
    }
    /// `freshet.vectors`.
    pub mod vectors {
        pub use crate::store::vectors::*;
    }

    /// `IndexComparer::differences`, for a caller that writes them and then records `uses`.
    pub async fn differences_and_uses(
        comparer: IndexComparer<'_>,
        reader: &mut Reader,
        keys: &[String],
        uses: &mut VectorUses,
    ) -> anyhow::Result<Vec<Difference>> {
        comparer.differences_and_uses(reader, keys, uses).await
    }
}

/// What an index records of its fields.
#[cfg(all(feature = "postgres", feature = "search"))]
pub mod field_facts {
    pub use crate::indices::field_facts::{add_to_definition, update};
}

/// Redis.
#[cfg(feature = "redis")]
pub mod cache {
    pub use crate::cache::own_keys::{expiring_responses, first_server, read_ticket};
    pub use crate::cache::server::{ServerFacts, current_facts, recent_facts};
}

/// HTTP.
#[cfg(feature = "http")]
pub mod http {
    /// A client that trusts the system's authorities, and takes a redirect for the answer.
    pub fn without_redirects() -> anyhow::Result<crate::http::Client> {
        let builder = crate::http::builder(crate::tls::roots("", None)?)?;
        let never = reqwest::redirect::Policy::none();
        Ok(builder.redirect(never).build()?)
    }
}

/// The search engine.
#[cfg(feature = "search")]
pub mod search {
    pub use crate::search::limited::{
        LARGE_ANSWER_BYTES, MAX_ANSWER_BYTES, UNREAD_BUCKETS, search_within_limits,
    };
    pub use crate::search::read::{SearchableFields, searchable_fields};
}

/// The connection and the schema.
#[cfg(feature = "postgres")]
pub mod postgres {
    pub use crate::postgres::connect::close_idle_connections;
    pub use crate::postgres::readiness::{check_servable, is_usable_without_rows};
    pub use crate::postgres::source_session::SourceSession;
    use crate::postgres::{Postgres, Transaction};

    /// One transaction for many reads. Each has its own snapshot, keeps no lock, and fails alone.
    pub async fn begin_reading(postgres: &Postgres) -> anyhow::Result<Transaction> {
        postgres.begin_reading().await
    }
}

/// The order of texts.
pub mod sorted_texts {
    pub use crate::document::sorted_texts::{SUBFIELD, add_to_definition, give_way_to};
}

/// How the application's writes get into the queue.
#[cfg(feature = "postgres")]
pub mod capture {
    pub use crate::capture::log::reader::{ChangeLog, LogReading};
    pub use crate::capture::log::slot::SlotState;
    pub use crate::capture::operations::{CaptureRenaming, ChangeCapture, GapKind, Upkeep};
    pub use crate::source_state::changes::UNSEEN_WRITES;

    /// What the log prints, for the tests against a real server.
    pub mod line {
        pub use crate::capture::log::line::{Cell, Line, Operation, Row, RowWrite, Value};
    }
}

/// Runs.
#[cfg(feature = "postgres")]
pub mod ledger {
    pub use crate::ledger::sweep::take_up_runs;
}

/// The application's tables.
#[cfg(feature = "postgres")]
pub mod source {
    use crate::key::KeyRange;
    use crate::source::{Reader, plan};

    /// `plan::cuts` on the reader's own table.
    pub async fn cuts_of(
        reader: &Reader,
        keys: &KeyRange,
        range_rows: i64,
    ) -> anyhow::Result<Vec<String>> {
        let source = &reader.source;
        plan::cuts(
            reader.session(),
            &source.table,
            &source.key,
            keys,
            range_rows,
        )
        .await
    }

    pub use crate::source::expression_tables::unfollowed_tables;
    pub use crate::source::extensions::refuse_extension_tables;
    pub use crate::source::partitions::{included_partitions, parent_of};
    pub use crate::source::withheld::withheld_columns;
}

/// Schema `freshet`.
#[cfg(feature = "postgres")]
pub mod store {
    /// Deletes the requests of which no repeat can arrive any more.
    pub async fn delete_old_requests(session: &crate::postgres::Session) -> anyhow::Result<()> {
        crate::store::requests::delete_old(session).await
    }

    pub use crate::store::indices::unrecorded_names;
    pub use crate::store::limits::MAX_IDENTIFIER_BYTES;
    pub use crate::store::pending::{
        PendingWork, oldest_changes, overdue_invalidations, pending_work,
    };
    pub use crate::store::refused_rows::{MOST_COUNTED_ROWS, RefusedRow, RefusedRows};
    pub use crate::store::runs::last_finished_verify;
}

/// A run's terms.
#[cfg(all(feature = "postgres", feature = "search"))]
pub mod terms {
    pub use crate::indices::mock_terms::{ShorterList, check_new_list};
}
