fn main() -> anyhow::Result<()> {
    freshet_shared::lambda::serve(&pool_refresher::PoolRefresher)
}
