//! Starts the search-api in Lambda. It only wires the library to the runtime.

fn main() -> anyhow::Result<()> {
    search_api::function_url::serve()
}
