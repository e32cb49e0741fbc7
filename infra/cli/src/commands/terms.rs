//! `freshet terms check`.

use anyhow::Result;
use freshet_shared::terms::Matcher;

use super::input;
use crate::app::App;
use crate::output;

pub async fn check(app: &App) -> Result<()> {
    let matcher = Matcher::new(&terms_fetcher::fetch(&app.services).await?)?;
    input::each_block(|lines| {
        let verdicts: String =
            lines.lines().map(|line| if matcher.occurs_in(line) { "true\n" } else { "false\n" }).collect();
        output::write(verdicts.as_bytes())
    })
}
