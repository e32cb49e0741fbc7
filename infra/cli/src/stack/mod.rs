//! A deployed stack. All of the command's own use of AWS is under this module, so that a build can
//! leave it out.

#[cfg(feature = "aws")]
mod dead_letters;
#[cfg(feature = "aws")]
mod outputs;
#[cfg(not(feature = "aws"))]
mod without_aws;

#[cfg(feature = "aws")]
pub use self::outputs::Stack;
#[cfg(not(feature = "aws"))]
pub use self::without_aws::Stack;

/// For each queue, in one command.
pub const MAX_DEAD_LETTERS: usize = 10_000;

/// A message that has been given up on.
#[derive(serde::Serialize)]
pub struct DeadLetter {
    pub queue: String,
    pub body: String,
    pub failure: Option<String>,
}
