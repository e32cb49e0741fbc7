//! The `freshet` command.

#![recursion_limit = "256"]

mod app;
mod arguments;
mod commands;
mod embedded;
mod output;
mod sample;
mod stack;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::Parser;
use freshet_shared::fault::Fault;
use tracing_subscriber::EnvFilter;

#[tokio::main]
async fn main() -> ExitCode {
    let arguments = arguments::Arguments::parse();
    let filter = EnvFilter::try_from_env("FRESHET_LOG").unwrap_or_else(|_| EnvFilter::new("warn"));
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).without_time();
    logger.with_ansi(std::io::stderr().is_terminal()).with_writer(std::io::stderr).init();

    match commands::run(arguments).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<output::Closed>() => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(if matches!(Fault::of(&error), Some(Fault::Usage(_))) { 2 } else { 1 })
        }
    }
}
