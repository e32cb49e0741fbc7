fn main() -> anyhow::Result<()> {
    freshet_shared::lambda::serve(&reprocessor::Reprocessor)
}
