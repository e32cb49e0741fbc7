fn main() -> anyhow::Result<()> {
    freshet_shared::lambda::serve(&cloudflare_purger::CloudflarePurger)
}
