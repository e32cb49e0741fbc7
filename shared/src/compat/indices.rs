//! Released paths of `indices`.

use anyhow::Result;

use crate::document::Pin;
use crate::document::version::Version;
use crate::indices::{Index, IndexClients, IndexWriter, Readers};
use crate::postgres::{Param, Session};
use crate::runtime::Delivery;
use crate::search::{WriteMode, Written};
use crate::settings::Collection;
use crate::source::{Page, Reader};

#[doc(hidden)]
impl Index {
    #[deprecated(note = "use one of the named queries, such as `targets`")]
    pub async fn select(
        session: &Session,
        rest: &str,
        params: &[&dyn Param],
    ) -> Result<Vec<Index>> {
        crate::store::indices::select(session, rest, params).await
    }

    #[deprecated(note = "use `Readers::try_with_pin`")]
    pub async fn try_reader(
        &self,
        delivery: &Delivery,
        collection: &Collection,
        pin: Option<&Pin>,
    ) -> Result<Option<Reader>> {
        Readers::of(delivery)?
            .try_with_pin(collection, self, pin)
            .await
    }

    #[deprecated(note = "use `Readers::with_pin`")]
    pub async fn reader(
        &self,
        delivery: &Delivery,
        collection: &Collection,
        pin: Option<&Pin>,
    ) -> Result<Reader> {
        Readers::of(delivery)?.with_pin(collection, self, pin).await
    }
}

#[deprecated(note = "use `PendingStamp::add_features`")]
pub async fn store_features(
    transaction: &Session,
    _reader: &Reader,
    stamp: i64,
    page: &Page,
) -> Result<usize> {
    crate::indices::stamps::store_features(transaction, stamp, None, page).await
}

#[deprecated(note = "use `IndexWriter::rewrite_keys`")]
pub async fn write_keys(
    delivery: &Delivery,
    index: &Index,
    reader: &mut Reader,
    version: Version,
    keys: &[String],
) -> Result<Written> {
    let clients = IndexClients::of(delivery)?;
    IndexWriter::new(&clients, index)
        .rewrite_keys(reader, version, keys, WriteMode::Change)
        .await
}

#[deprecated(note = "use `IndexWriter::rewrite_keys`")]
pub async fn write_keys_at(
    mode: WriteMode,
    delivery: &Delivery,
    index: &Index,
    reader: &mut Reader,
    version: Version,
    keys: &[String],
) -> Result<Written> {
    let clients = IndexClients::of(delivery)?;
    IndexWriter::new(&clients, index)
        .rewrite_keys(reader, version, keys, mode)
        .await
}

#[deprecated(note = "use `IndexWriter::record_refusals` and `delete_refused`")]
pub async fn record_refusals(
    delivery: &Delivery,
    session: &Session,
    index: &Index,
    version: Option<Version>,
    keys: &[String],
    written: &Written,
) -> Result<()> {
    let clients = IndexClients::of(delivery)?;
    let writer = IndexWriter::new(&clients, index);
    writer
        .record_refusals(session, keys, written, Vec::new())
        .await?;
    match version {
        Some(version) => writer.delete_refused(version, written).await,
        None => Ok(()),
    }
}

pub mod compare {
    use anyhow::Result;

    use crate::indices::Index;
    use crate::indices::compare::{Difference, IndexComparer};
    use crate::key::KeyRange;
    use crate::ledger::Run;
    use crate::runtime::Delivery;
    use crate::source::{Reader, SourceQuery};

    #[deprecated(note = "use `IndexComparer::differences`")]
    pub async fn differences(
        delivery: &Delivery,
        index: &Index,
        reader: &mut Reader,
        keys: &[String],
    ) -> Result<Vec<Difference>> {
        IndexComparer::new(&*delivery.engine()?, index)
            .differences(reader, keys)
            .await
    }

    #[deprecated(note = "use `IndexComparer::unexplained`")]
    pub async fn unexplained(
        delivery: &Delivery,
        index: &Index,
        reader: &mut Reader,
        keys: &[String],
    ) -> Result<Vec<Difference>> {
        IndexComparer::new(&*delivery.engine()?, index)
            .unexplained(reader, keys)
            .await
    }

    #[deprecated(note = "use `IndexComparer::orphaned_ids`")]
    pub async fn strays(
        delivery: &Delivery,
        run: &Run,
        index: &Index,
        reader: &Reader,
        range: &KeyRange,
    ) -> Result<Vec<String>> {
        IndexComparer::new(&*delivery.engine()?, index)
            .orphaned_ids(reader, run, range)
            .await
    }

    #[deprecated(note = "use `IndexComparer::check_mapping`")]
    pub async fn check_mapping(
        delivery: &Delivery,
        index: &Index,
        source: &SourceQuery,
    ) -> Result<()> {
        IndexComparer::new(&*delivery.engine()?, index)
            .check_mapping(source)
            .await
    }
}

pub mod rules {
    use anyhow::Result;

    use crate::document::{CompiledRules, Pin};
    use crate::indices::{Readers, rules};
    use crate::postgres::Session;
    use crate::runtime::Delivery;

    #[deprecated(note = "use `refuse_halved_list` and `pin_current`")]
    pub async fn pin(
        delivery: &Delivery,
        session: &Session,
        collection: &str,
        terms: &str,
        allow_shorter: bool,
    ) -> Result<Pin> {
        let list = delivery.stored_terms(terms).await?;
        if !allow_shorter {
            rules::refuse_halved_list(session, collection, &list).await?;
        }
        rules::pin_current(session, collection, &list).await
    }

    #[deprecated(note = "use `Readers::compile`")]
    pub async fn load(delivery: &Delivery, pin: &Pin) -> Result<CompiledRules> {
        Readers::of(delivery)?.compile(pin).await
    }
}

pub mod stamps {
    use anyhow::Result;

    use crate::indices::stamps::{self, BuildInputs, PendingStamp, Stamp};
    use crate::key::KeyRange;
    use crate::postgres::Session;
    use crate::source::{Checksum, Checksums};
    use crate::store::text_features;

    #[deprecated(note = "use `BuildInputs`")]
    pub type Recipe = BuildInputs;
    #[deprecated(note = "use `PendingStamp`")]
    pub type Draft = PendingStamp;

    #[deprecated(note = "use `mark_current`")]
    pub async fn move_ahead(session: &Session, stamp: &Stamp, inputs: &BuildInputs) -> Result<()> {
        stamps::mark_current(session, stamp, inputs).await
    }

    #[doc(hidden)]
    impl PendingStamp {
        #[deprecated(note = "use `delete_older_features`")]
        pub async fn clear_features(&self, session: &Session) -> Result<()> {
            text_features::delete_of_stamps(session, &[self.id]).await
        }

        #[deprecated(note = "use `finish_with`")]
        pub async fn finish(
            &self,
            session: &Session,
            range: &KeyRange,
            inputs: &BuildInputs,
            checksum: Checksum,
        ) -> Result<()> {
            self.finish_with(
                session,
                range,
                inputs,
                Checksums {
                    whole: checksum,
                    head: None,
                },
            )
            .await
        }
    }
}
