//! Lines from standard input, in whatever encoding they were saved.

use std::io::{BufRead, BufReader, Read};

use anyhow::Result;
use freshet_shared::terms::decode_text;

/// Gives whole lines, each ending in a line feed, as soon as they arrive.
pub fn each_block(mut take: impl FnMut(&str) -> Result<()>) -> Result<()> {
    let mut input = BufReader::with_capacity(1 << 20, std::io::stdin());
    let mut is_first = true;
    loop {
        let mut block = input.fill_buf()?.to_vec();
        input.consume(block.len());
        if block.is_empty() {
            return Ok(());
        }
        // UTF-16 cannot be cut at a line feed's byte.
        let is_wide = std::mem::take(&mut is_first)
            && (block.iter().take(64).any(|byte| *byte == 0) || matches!(block[0], 0xfe | 0xff));
        if is_wide {
            input.read_to_end(&mut block)?;
        } else if !block.ends_with(b"\n") {
            input.read_until(b'\n', &mut block)?;
        }
        let text = match str::from_utf8(&block) {
            Ok(text) if !is_wide => text.trim_start_matches('\u{feff}').into(),
            _ => decode_text(&block)?,
        };
        if text.contains('\r') { take(&text.replace("\r\n", "\n").replace('\r', "\n"))? } else { take(&text)? }
    }
}

/// The identifiers on the command line, where `-` stands for those on standard input.
pub fn identifiers(mut given: Vec<String>) -> Result<Vec<String>> {
    if given.iter().any(|identifier| identifier == "-") {
        given.retain(|identifier| identifier != "-");
        each_block(|lines| {
            given.extend(lines.lines().map(str::trim).filter(|line| !line.is_empty()).map(String::from));
            Ok(())
        })?;
    }
    Ok(given)
}
