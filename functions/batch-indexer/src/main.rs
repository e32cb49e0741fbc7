fn main() -> anyhow::Result<()> {
    freshet_shared::lambda::serve(&batch_indexer::BatchIndexer)
}
