fn main() -> anyhow::Result<()> {
    freshet_shared::lambda::serve(&popularity_updater::PopularityUpdater)
}
