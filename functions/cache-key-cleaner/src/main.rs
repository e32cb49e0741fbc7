//! Starts the cache-key-cleaner in Lambda. It only wires the library to the runtime.

fn main() -> anyhow::Result<()> {
    freshet_shared::lambda::serve(&cache_key_cleaner::CacheKeyCleaner)
}
