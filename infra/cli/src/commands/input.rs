//! Lines from standard input, in whatever encoding they were saved. It touches nothing else.

use std::io::{BufRead, BufReader, Read};

use anyhow::Result;
use freshet_shared::terms::decode_text;
use freshet_shared::usage;

/// The most that is held at once: one line, all of an input in UTF-16, or all of a list of
/// identifiers.
const MAX_HELD_BYTES: usize = 24 << 20;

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
            input
                .by_ref()
                .take(MAX_HELD_BYTES as u64)
                .read_to_end(&mut block)?;
        } else if !block.ends_with(b"\n") {
            input
                .by_ref()
                .take(MAX_HELD_BYTES as u64)
                .read_until(b'\n', &mut block)?;
        }
        if block.len() > MAX_HELD_BYTES {
            return Err(usage!(
                "standard input is UTF-16 or has no line feed, and is over 24 MiB; \
                 save it as UTF-8 with line feeds, or split it"
            ));
        }
        let text = match str::from_utf8(&block) {
            Ok(text) if !is_wide => text.trim_start_matches('\u{feff}').into(),
            _ => decode_text(&block)?,
        };
        if text.contains('\r') {
            take(&text.replace("\r\n", "\n").replace('\r', "\n"))?
        } else {
            take(&text)?
        }
    }
}

/// The identifiers on the command line, where `-` stands for those on standard input. It reads no
/// more than `most`.
pub fn identifiers(mut given: Vec<String>, most: usize) -> Result<Vec<String>> {
    if !given.iter().any(|identifier| identifier == "-") {
        return Ok(given);
    }
    given.retain(|identifier| identifier != "-");
    let mut bytes = 0;
    each_block(|lines| {
        bytes += lines.len();
        let identifiers = lines.lines().map(str::trim).filter(|line| !line.is_empty());
        given.extend(
            identifiers
                .take((most + 1).saturating_sub(given.len()))
                .map(String::from),
        );
        if given.len() > most || bytes > MAX_HELD_BYTES {
            return Err(usage!(
                "standard input has over {most} identifiers, or over 24 MiB; \
                 send at most {most} at a time"
            ));
        }
        Ok(())
    })?;
    Ok(given)
}
