//! Starts the popularity-updater in Lambda. It only wires the library to the runtime.

fn main() -> anyhow::Result<()> {
    freshet_shared::lambda::serve(&popularity_updater::PopularityUpdater)
}
