//! Runs the functions in this process: channels in place of SQS, and a folder in place of S3. Of
//! Postgres it touches only the outbox and the record of caches in use.

mod channels;
mod folder;
mod functions;
mod queued;
mod worker;

pub use self::channels::Channels;
pub use self::folder::FolderStore;
