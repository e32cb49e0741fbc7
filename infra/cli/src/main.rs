//! The `freshet` command. It sets up logging and the runtime, and turns an error into an exit
//! status.

#![recursion_limit = "256"]

mod app;
mod arguments;
mod commands;
mod embedded;
mod output;
mod sample;
mod signals;
mod stack;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::Parser;
use freshet_shared::fault::Fault;
use tokio::runtime::{Builder, Runtime};
use tracing_subscriber::EnvFilter;

use crate::arguments::Command;

fn main() -> ExitCode {
    let arguments = arguments::Arguments::parse();
    let filter = EnvFilter::try_from_env("FRESHET_LOG").unwrap_or_else(|_| EnvFilter::new("warn"));
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .without_time();
    logger
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        .init();

    let mut outcome = run(arguments);
    while outcome
        .as_ref()
        .is_err_and(anyhow::Error::is::<commands::SettingsChanged>)
    {
        outcome = run(arguments::Arguments::parse().for_restart());
    }
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<output::Closed>() => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(if matches!(Fault::of(&error), Some(Fault::Usage(_))) {
                2
            } else {
                1
            })
        }
    }
}

/// Every task that the command has started ends with it.
fn run(arguments: arguments::Arguments) -> anyhow::Result<()> {
    runtime_for(&arguments.command)?.block_on(commands::run(arguments))
}

/// A refresh and a popularity run mostly wait for servers. A spare thread would be woken for each
/// reply, to no purpose.
fn runtime_for(command: &Command) -> std::io::Result<Runtime> {
    let mut builder = Builder::new_multi_thread();
    let is_set_by_user = std::env::var_os("TOKIO_WORKER_THREADS").is_some();
    if matches!(command, Command::Refresh(_) | Command::Popularity(_)) && !is_set_by_user {
        builder.worker_threads(
            std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2)),
        );
    }
    builder.enable_all().build()
}
