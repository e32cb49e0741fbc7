//! A command that runs beside the test, with its log read as it comes.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Child;

use super::{Site, in_time, until};

pub struct Watched {
    child: Child,
    log: Arc<Mutex<String>>,
}

impl Site {
    pub fn watch(&self, arguments: &str) -> Watched {
        let mut child = self.spawn(arguments);
        let (mut lines, mut results) = (
            BufReader::new(child.stderr.take().unwrap()).lines(),
            child.stdout.take().unwrap(),
        );
        let log = Arc::new(Mutex::new(String::new()));
        let written = log.clone();
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                eprintln!("{line}");
                *written.lock().unwrap() += &line;
            }
        });
        tokio::spawn(async move { tokio::io::copy(&mut results, &mut tokio::io::sink()).await });
        Watched { child, log }
    }
}

impl Watched {
    pub async fn until_it_says(&mut self, text: &str) {
        until(&format!("it says {text:?}"), async || {
            self.log.lock().unwrap().contains(text)
        })
        .await;
    }

    pub async fn succeeds(&mut self) -> bool {
        in_time("the command ends", self.child.wait())
            .await
            .unwrap()
            .success()
    }

    pub async fn kill(mut self) {
        self.child.kill().await.unwrap();
    }
}
