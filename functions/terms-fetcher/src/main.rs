fn main() -> anyhow::Result<()> {
    freshet_shared::lambda::serve(&terms_fetcher::TermsFetcher)
}
