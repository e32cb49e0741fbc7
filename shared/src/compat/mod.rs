//! Paths and signatures that were released, and have since been renamed or replaced.
//!
//! Each module here is re-exported, hidden, from the module of the same name. Nothing of ours may
//! use any of it, and nothing may be removed.

#![allow(missing_docs, reason = "each note names the replacement")]

#[cfg(feature = "postgres")]
pub mod changes;
#[cfg(all(feature = "postgres", feature = "search"))]
pub mod indices;
#[cfg(feature = "postgres")]
pub mod ledger;
#[cfg(feature = "postgres")]
pub mod source;

pub mod document {
    #[deprecated(note = "use `JsonWriter`")]
    pub type Object<'a> = crate::document::JsonWriter<'a>;
    #[deprecated(note = "use `CompiledRules`")]
    pub type Rules = crate::document::CompiledRules;
    #[deprecated(note = "use `RowFacts`")]
    pub type Subject<'a> = crate::document::RowFacts<'a>;
    #[deprecated(note = "use `ShapeOutput`")]
    pub type Findings<'a> = crate::document::ShapeOutput<'a>;
}

pub mod fingerprint {
    #[deprecated(note = "use `TextHashes`")]
    pub type Probe<'a> = crate::fingerprint::TextHashes<'a>;
}

#[cfg(feature = "postgres")]
impl crate::runtime::Services {
    #[doc(hidden)]
    #[deprecated(note = "use `session_without_deadline`")]
    pub async fn session(&self) -> anyhow::Result<crate::postgres::Session> {
        self.session_without_deadline().await
    }
}

pub mod settings {
    pub use crate::document::DocumentShape as Shape;
}

#[cfg(feature = "search")]
pub mod search {
    pub use crate::search::WriteMode as Pace;
}

#[cfg(feature = "aws")]
pub mod lambda {
    use crate::lambda::LambdaState;
    use crate::runtime::{Access, Delivery};

    #[deprecated(note = "use `LambdaState`")]
    pub type Host = LambdaState;

    impl LambdaState {
        #[doc(hidden)]
        #[deprecated(note = "use `delivery`")]
        pub async fn call(
            &self,
            access: Access,
            context: &lambda_runtime::Context,
        ) -> anyhow::Result<Delivery> {
            self.delivery(access, context).await
        }
    }
}

pub mod runtime {
    use std::time::Duration;

    use anyhow::Result;

    use crate::message::{Request, Urgency};
    use crate::runtime::Delivery;
    use crate::settings::Collection;
    pub use crate::transport::{MessageSender as Bus, ObjectStore as Store};

    #[deprecated(note = "use `Delivery`")]
    pub type Call = Delivery;

    #[deprecated(note = "use `waiting::backoff`")]
    pub fn pauses(patience: Duration) -> impl Iterator<Item = Duration> + Send {
        crate::waiting::backoff(patience)
    }

    #[doc(hidden)]
    impl Delivery {
        #[deprecated(note = "use `Queues::invalidate`")]
        pub async fn invalidate(
            &self,
            collection: &str,
            identifiers: &[String],
            urgent: bool,
        ) -> Result<()> {
            self.queues()
                .invalidate(collection, identifiers, Urgency::from_flag(urgent))
                .await
        }

        #[deprecated(note = "use `requested_collections` and `request_name`")]
        pub fn addressees<Options>(
            &self,
            request: &Request<Options>,
        ) -> Result<(Vec<&Collection>, String)> {
            Ok((
                self.requested_collections(request)?,
                self.request_name(request),
            ))
        }

        #[cfg(feature = "postgres")]
        #[deprecated(note = "use `Postgres::begin_short` or `Postgres::begin_on_source`")]
        pub async fn begin(&self) -> Result<crate::postgres::Transaction> {
            self.database()?
                .session()
                .await?
                .begin(self.time_left())
                .await
        }
    }
}
