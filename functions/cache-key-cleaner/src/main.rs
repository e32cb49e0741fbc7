fn main() -> anyhow::Result<()> {
    freshet_shared::lambda::serve(&cache_key_cleaner::CacheKeyCleaner)
}
