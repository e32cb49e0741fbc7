//! Reads the small files that settings name, and refuses a large one before it is in memory. It
//! touches nothing else.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::Result;

use crate::usage;

/// For a settings file, an index definition or a certificate.
pub const MAX_FILE_BYTES: usize = 4 << 20;

/// Fails for a file of over 4 MiB, without reading the rest of it.
pub fn read_file(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MAX_FILE_BYTES as u64 + 1)
        .read_to_end(&mut bytes)?;
    check_file_size(bytes)
}

pub fn check_file_size(bytes: Vec<u8>) -> Result<Vec<u8>> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(usage!(
            "the file is over 4 MiB; check that it is the right one"
        ));
    }
    Ok(bytes)
}
