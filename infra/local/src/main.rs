//! Runs the stand-ins until it is stopped. It listens only on loopback.

use anyhow::{Context, Result};

#[tokio::main]
async fn main() -> Result<()> {
    let port = std::env::args()
        .nth(1)
        .context("usage: freshet-stand-ins PORT")?
        .parse()?;
    let stand_ins = freshet_local::StandIns::start(port).await?;
    println!("listening on {}", stand_ins.url);
    std::future::pending().await
}
