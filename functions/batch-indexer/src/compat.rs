//! Paths and signatures that were released, and have since been renamed or replaced.
//!
//! Each module here is re-exported, hidden, from the module of the same name. Nothing of ours may
//! use any of it, and nothing may be removed.

#![allow(missing_docs, reason = "each note names the replacement")]

pub mod aliases {
    use anyhow::Result;
    use freshet_shared::indices::{Index, IndexClients};
    use freshet_shared::runtime::Delivery;
    use freshet_shared::settings::Collection;

    #[deprecated(note = "use `rollback::rollback`")]
    pub async fn rollback(delivery: &Delivery, collection: &Collection) -> Result<Index> {
        crate::rollback::rollback(delivery, collection).await
    }

    #[deprecated(note = "a refresh, a cancel and the tick do this")]
    pub async fn delete_retired(delivery: &Delivery) -> Result<()> {
        crate::aliases::delete_retired_indices(&IndexClients::of(delivery)?).await
    }
}

pub mod changes {
    use anyhow::Result;
    use freshet_shared::message::Urgency;
    use freshet_shared::runtime::Delivery;

    #[deprecated(note = "use `ModerationCounts`")]
    pub type Recorded = crate::changes::ModerationCounts;

    #[deprecated(note = "use `drain_all`")]
    pub async fn drain(delivery: &Delivery, urgent: bool) -> Result<()> {
        crate::changes::drain_all(delivery, Urgency::from_flag(urgent)).await
    }

    pub mod triggers {
        use anyhow::Result;
        use freshet_shared::capture::Capture;
        use freshet_shared::postgres::Session;
        use freshet_shared::runtime::Delivery;
        use freshet_shared::settings::Collection;

        #[deprecated(note = "use `Capture::install`")]
        pub async fn install(delivery: &Delivery, collection: &Collection) -> Result<Vec<String>> {
            Capture::of(collection).install(&delivery.postgres()?).await
        }

        #[deprecated(note = "use `Capture::remove`")]
        pub async fn remove(delivery: &Delivery, collection: &Collection) -> Result<Vec<String>> {
            Capture::of(collection).remove(&delivery.postgres()?).await
        }

        #[deprecated(note = "use `Capture::gaps`")]
        pub async fn gaps(
            session: &Session,
            collection: &Collection,
        ) -> Result<Option<Vec<String>>> {
            Capture::of(collection).gaps(session).await
        }
    }
}
