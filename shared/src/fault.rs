//! Errors that trying again cannot fix. Every other error is worth a retry. Pure.

/// An error that ends a run or a command at once, since another attempt would meet it again.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// Wrong usage or settings: exit status 2.
    #[error("{0}")]
    Usage(String),
    /// The request is well formed, but must not or cannot be carried out: exit status 1.
    #[error("{0}")]
    Refused(String),
    /// The request named something that does not exist: exit status 1.
    #[error("{0}")]
    NotFound(String),
}

impl Fault {
    /// The fault inside an error, under any context.
    pub fn of(error: &anyhow::Error) -> Option<&Fault> {
        error.downcast_ref()
    }
}

/// An `anyhow::Error` with `Fault::Usage`. Name the wrong value, and how to fix it.
#[macro_export]
macro_rules! usage {
    ($($text:tt)*) => { anyhow::Error::from($crate::fault::Fault::Usage(format!($($text)*))) };
}

/// An `anyhow::Error` with `Fault::Refused`. Say what would let it go ahead.
#[macro_export]
macro_rules! refused {
    ($($text:tt)*) => { anyhow::Error::from($crate::fault::Fault::Refused(format!($($text)*))) };
}

/// An `anyhow::Error` with `Fault::NotFound`.
#[macro_export]
macro_rules! not_found {
    ($($text:tt)*) => { anyhow::Error::from($crate::fault::Fault::NotFound(format!($($text)*))) };
}
