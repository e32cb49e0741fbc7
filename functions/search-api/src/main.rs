fn main() -> anyhow::Result<()> {
    search_api::function_url::serve()
}
