//! Rules out most texts before the automaton, whose table is too large for the processor's caches.
//! Pure.
//!
//! A *word* here is a whole run of ASCII letters, digits and `_`. By the boundary rule, a text that
//! holds a term has each of that term's words as a word of its own.

const SLOT_BITS: u32 = 18;

pub(super) struct Prefilter {
    /// For each byte, a number that is the same in either case; zero for one that ends a word.
    codes: [u32; 256],
    /// One bit for the hash of each term's longest word.
    slots: Box<[u32; 1 << (SLOT_BITS - 5)]>,
    /// The hashes themselves, sorted. About one word in a hundred shares a bit by chance, and most
    /// texts have dozens.
    hashes: Vec<u32>,
    /// A term with no word could be in any text, or in any that is not ASCII.
    passes_all: bool,
    passes_beyond_ascii: bool,
}

impl Prefilter {
    pub fn new(terms: &[String]) -> Self {
        let codes = std::array::from_fn(|byte| match (byte as u8).to_ascii_lowercase() {
            byte @ (b'a'..=b'z' | b'0'..=b'9' | b'_') => {
                xxhash_rust::xxh3::xxh3_64(&[byte]) as u32 | 1
            }
            _ => 0,
        });
        let slots = Box::new([0; 1 << (SLOT_BITS - 5)]);
        let mut prefilter = Self {
            codes,
            slots,
            hashes: Vec::new(),
            passes_all: false,
            passes_beyond_ascii: false,
        };
        for term in terms {
            let words = term
                .as_bytes()
                .split(|byte| codes[usize::from(*byte)] == 0)
                .filter(|word| !word.is_empty());
            match words.max_by_key(|word| word.len()) {
                Some(word) => {
                    let hash = word
                        .iter()
                        .fold(0, |hash, byte| extend(hash, codes[usize::from(*byte)]));
                    prefilter.hashes.push(hash);
                    let (cell, bit) = slot(hash);
                    prefilter.slots[cell] |= 1 << bit;
                }
                None if term.is_ascii() => prefilter.passes_all = true,
                None => prefilter.passes_beyond_ascii = true,
            }
        }
        prefilter.hashes.sort_unstable();
        prefilter
    }

    pub fn may_hold_a_term(&self, text: &str) -> bool {
        if self.passes_all || self.passes_beyond_ascii && !text.is_ascii() {
            return true;
        }
        // Masks in place of branches, since the end of a word cannot be predicted. A set bit is
        // rare, so it can.
        let ends_a_listed_word = |hash, code: u32| {
            let (cell, bit) = slot(hash);
            (self.slots[cell] >> bit) & !code & 1 == 1 && self.hashes.binary_search(&hash).is_ok()
        };
        let mut hash = 0;
        for byte in text.bytes() {
            let code = self.codes[usize::from(byte)];
            if ends_a_listed_word(hash, code) {
                return true;
            }
            hash = extend(hash, code) & (code & 1).wrapping_neg();
        }
        ends_a_listed_word(hash, 0)
    }
}

fn extend(hash: u32, code: u32) -> u32 {
    hash.rotate_left(7).wrapping_add(code)
}

fn slot(hash: u32) -> (usize, u32) {
    ((hash >> (32 - (SLOT_BITS - 5))) as usize, hash & 31)
}
