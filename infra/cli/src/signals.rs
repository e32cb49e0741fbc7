//! SIGTERM and SIGINT, for the commands that run until they are stopped. It touches no service.

use std::sync::LazyLock;

use anyhow::Result;
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

/// Whether one has come. It outlasts the runtime, which is made anew when the settings change.
static IS_STOPPED: LazyLock<watch::Sender<bool>> = LazyLock::new(|| watch::Sender::new(false));

/// They no longer end the process once this has existed.
pub struct StopSignals(watch::Receiver<bool>);

impl StopSignals {
    pub fn catch() -> Result<Self> {
        static LISTENING: LazyLock<std::io::Result<()>> = LazyLock::new(listen_in_a_thread);
        LISTENING.as_ref()?;
        Ok(Self(IS_STOPPED.subscribe()))
    }

    pub async fn received(&mut self) {
        // The sender is never dropped.
        let _ = self.0.wait_for(|is_stopped| *is_stopped).await;
    }
}

fn listen_in_a_thread() -> std::io::Result<()> {
    let runtime = Builder::new_current_thread().enable_io().build()?;
    let entered = runtime.enter();
    let mut terminated = signal(SignalKind::terminate())?;
    let mut interrupted = signal(SignalKind::interrupt())?;
    drop(entered);
    std::thread::spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                _ = terminated.recv() => {}
                _ = interrupted.recv() => {}
            }
        });
        IS_STOPPED.send_replace(true);
    });
    Ok(())
}
