//! Starts the pool-refresher in Lambda. It only wires the library to the runtime.

fn main() -> anyhow::Result<()> {
    freshet_shared::lambda::serve(&pool_refresher::PoolRefresher)
}
