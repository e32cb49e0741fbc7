//! `freshet terms check`. It touches only the source of the list.

use anyhow::Result;
use freshet_shared::terms::Matcher;

use super::input;
use crate::app::App;
use crate::output;

pub async fn check(app: &App) -> Result<()> {
    let matcher = Matcher::new(&terms_fetcher::fetch(&app.services).await?)?;
    input::each_block(|lines| {
        let mut verdicts = String::new();
        let mut start = 0;
        let unended = (!lines.is_empty() && !lines.ends_with('\n')).then_some(lines.len());
        // `str::lines` would take a quarter of the time.
        for end in memchr::memchr_iter(b'\n', lines.as_bytes()).chain(unended) {
            verdicts += if matcher.occurs_in(&lines[start..end]) {
                "true\n"
            } else {
                "false\n"
            };
            start = end + 1;
        }
        output::write(verdicts.as_bytes())
    })
}
