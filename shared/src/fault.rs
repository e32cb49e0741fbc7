//! Errors that trying again cannot mend. Every other error is worth a retry.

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
    pub fn of(error: &anyhow::Error) -> Option<&Fault> {
        error.downcast_ref()
    }
}

#[macro_export]
macro_rules! usage {
    ($($text:tt)*) => { anyhow::Error::from($crate::fault::Fault::Usage(format!($($text)*))) };
}

#[macro_export]
macro_rules! refused {
    ($($text:tt)*) => { anyhow::Error::from($crate::fault::Fault::Refused(format!($($text)*))) };
}

#[macro_export]
macro_rules! not_found {
    ($($text:tt)*) => { anyhow::Error::from($crate::fault::Fault::NotFound(format!($($text)*))) };
}
