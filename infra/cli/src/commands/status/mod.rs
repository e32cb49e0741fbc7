//! `freshet status`. It touches Postgres, and asks the search engine only which indices it has.

mod checked;
mod reading;
mod text;

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use freshet_shared::refused;
use serde_json::json;
use tokio::time::timeout;

pub use self::checked::Checked;
pub use self::reading::{Installation, Overview, refused_rows};
pub use self::text::{OWED_INVALIDATIONS, describe_slot};
use super::unrecorded::unrecorded_indices;
use crate::app::App;
use crate::output;

/// The status is shown without the search engine too.
const ENGINE_PATIENCE: Duration = Duration::from_secs(2);

/// It fails while a cache may hold what it should not.
pub async fn status(app: &App, watch: bool) -> Result<()> {
    let unrecorded = timeout(ENGINE_PATIENCE, unrecorded_indices(&app.delivery())).await;
    let unrecorded = unrecorded.ok().and_then(Result::ok).unwrap_or_default();
    loop {
        let mut status = read(app).await?;
        status.unrecorded_indices.clone_from(&unrecorded);
        if watch {
            output::write(separator(app))?;
        }
        app.output.lines(json!(status), text::lines(&status), "")?;
        if !watch && status.owes_invalidations {
            return Err(refused!("{OWED_INVALIDATIONS}"));
        }
        if !watch {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn read(app: &App) -> Result<Installation> {
    let settings = &app.services.settings;
    let session = app.delivery().session().await?;
    let mut status = Installation::read(&session, settings).await?;
    if status.is_usable {
        for (name, overview) in &mut status.collections {
            let collection = settings.collection(name)?;
            overview.add(&Checked::read(&session, settings, collection).await?);
        }
    }
    Ok(status)
}

/// What stands between two showings of `--watch`.
fn separator(app: &App) -> &'static [u8] {
    const CLEAR_SCREEN: &[u8] = b"\x1b[H\x1b[2J";
    match std::io::stdout().is_terminal() {
        _ if app.output.json => b"",
        true => CLEAR_SCREEN,
        false => b"\n",
    }
}
