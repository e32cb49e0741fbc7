//! Starts the cloudflare-purger in Lambda. It only wires the library to the runtime.

fn main() -> anyhow::Result<()> {
    freshet_shared::lambda::serve(&cloudflare_purger::CloudflarePurger)
}
