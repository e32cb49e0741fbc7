//! A 64-bit simhash over windows of four characters, which suit texts as short as a title. Pure.

use xxhash_rust::xxh3::xxh3_64;

/// Part of the key under which simhashes are stored. Raise it with any change to the result.
pub const SIMHASH_VERSION: i32 = 1;

const WINDOW: usize = 4;

/// Texts that differ little have hashes that differ in few bits. Case and punctuation do not count.
pub fn simhash(text: &str) -> u64 {
    let lower = text.to_lowercase();
    let words: Vec<_> = lower
        .split(|character: char| !character.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect();
    let plain = if words.is_empty() {
        lower.clone()
    } else {
        words.join(" ")
    };
    let edges: Vec<_> = plain
        .char_indices()
        .map(|(start, _)| start)
        .chain([plain.len()])
        .collect();
    if edges.len() <= WINDOW {
        return xxh3_64(plain.as_bytes());
    }
    let mut votes = [0usize; 64];
    for window in edges.windows(WINDOW + 1) {
        let hash = xxh3_64(&plain.as_bytes()[window[0]..window[WINDOW]]);
        for (bit, vote) in votes.iter_mut().enumerate() {
            *vote += (hash >> bit & 1) as usize;
        }
    }
    let windows = edges.len() - WINDOW;
    votes
        .iter()
        .enumerate()
        .map(|(bit, vote)| u64::from(vote * 2 > windows) << bit)
        .sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn near_texts_are_near_and_others_far() {
        let original = simhash(
            "This picture is not available at the moment, please come back later to see it",
        );
        let distance = |text| (original ^ simhash(text)).count_ones();
        assert_eq!(
            distance(
                "THIS picture is not available at the moment: please come back later to see it!"
            ),
            0
        );
        assert!(
            distance(
                "This picture is not available at the moment, please come back later to see us"
            ) <= 8
        );
        assert!(distance("Two herons stand in the shallows of a slow river as the fog lifts") > 16);
    }
}
