//! Results go to standard output, as text or as JSON. It touches nothing else.

use std::fmt;
use std::io::{ErrorKind, Write};

use anyhow::Result;
use serde::Serialize;

/// The reader has left, as `head` does. That is no failure.
#[derive(Debug)]
pub struct Closed;

impl fmt::Display for Closed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("standard output was closed")
    }
}

impl std::error::Error for Closed {}

pub fn write(bytes: &[u8]) -> Result<()> {
    match std::io::stdout().write_all(bytes) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(Closed.into()),
        other => Ok(other?),
    }
}

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    pub fn result(self, for_programs: impl Serialize, for_people: impl AsRef<str>) -> Result<()> {
        // Users' text must not steer the terminal.
        let harmless = || {
            for_people.as_ref().replace(
                |character: char| character.is_control() && character != '\n',
                " ",
            )
        };
        let text = if self.json {
            serde_json::to_string(&for_programs)?
        } else {
            harmless()
        };
        match write(format!("{text}\n").as_bytes()) {
            // The command may still have work to finish, or a difference to report in its status.
            Err(error) if error.is::<Closed>() => Ok(()),
            other => other,
        }
    }

    pub fn lines(
        self,
        for_programs: impl Serialize,
        lines: impl IntoIterator<Item = String>,
        if_none: &str,
    ) -> Result<()> {
        let text = Vec::from_iter(lines).join("\n");
        self.result(for_programs, if text.is_empty() { if_none } else { &text })
    }
}
