//! Runs the functions in this process: channels in place of SQS, and a folder in place of S3.

mod channels;
mod folder;
mod worker;

pub use self::channels::Channels;
pub use self::folder::Folder;
