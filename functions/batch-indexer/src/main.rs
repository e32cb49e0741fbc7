//! Starts the batch-indexer in Lambda. It only wires the library to the runtime.

fn main() -> anyhow::Result<()> {
    freshet_shared::lambda::serve(&batch_indexer::BatchIndexer)
}
