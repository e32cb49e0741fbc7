//! How many texts go into one request, and how many requests are sent at once. Pure.
//!
//! It starts with what any server takes, and grows while the answers come quickly. So it suits both a
//! hosted model and one on a small CPU, with no setting.

use std::time::Duration;

use freshet_shared::internal::embedding::ModelInput;

/// The default limit of Hugging Face's TEI.
const FIRST_TEXTS: usize = 32;
/// OpenAI takes 2,048. Fewer keep an answer small, and a kill cheap.
const MOST_TEXTS: usize = 256;
/// OpenAI takes 300,000 tokens in a request, and a token has at least one byte.
const MOST_BYTES: usize = 250_000;
const MOST_REQUESTS: usize = 8;

const QUICK: Duration = Duration::from_secs(3);
const SLOW: Duration = Duration::from_secs(12);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Pace {
    pub texts: usize,
    pub requests: usize,
    /// Lowered where the server has refused a request for its size.
    most_texts: usize,
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            texts: FIRST_TEXTS,
            requests: 1,
            most_texts: MOST_TEXTS,
        }
    }
}

impl Pace {
    /// Takes the batches to send next from the start of `texts`.
    pub fn take_batches<'a>(self, texts: &mut &'a [ModelInput]) -> Vec<&'a [ModelInput]> {
        let mut batches = Vec::new();
        while batches.len() < self.requests && !texts.is_empty() {
            let mut bytes = 0;
            let fitting = texts.iter().take(self.texts).take_while(|input| {
                bytes += input.text.len();
                bytes <= MOST_BYTES
            });
            let (batch, rest) = texts.split_at(fitting.count().max(1));
            batches.push(batch);
            *texts = rest;
        }
        batches
    }

    /// After batches that used all of it, of which the slowest took this long.
    pub fn adjust(&mut self, slowest: Duration) {
        if slowest > SLOW {
            self.slow_down();
        } else if slowest < QUICK && self.texts < self.most_texts {
            self.texts = (self.texts * 2).min(self.most_texts);
        } else if slowest < QUICK {
            self.requests = (self.requests * 2).min(MOST_REQUESTS);
        }
    }

    pub fn slow_down(&mut self) {
        if self.requests > 1 {
            self.requests /= 2;
        } else {
            self.texts = self.texts.div_ceil(2);
        }
    }

    pub fn limit_texts(&mut self, most: usize) {
        self.most_texts = self.most_texts.min(most.max(1));
        self.texts = self.texts.min(self.most_texts);
    }
}

/// How long a request with these texts may take.
pub(super) fn patience(texts: &[&str]) -> Duration {
    let kilobytes = texts.iter().map(|text| text.len() as u64).sum::<u64>() / 1000;
    Duration::from_secs((20 + kilobytes).min(120))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(64) })]
        #[test]
        fn whatever_the_answers_each_text_is_sent_once_and_within_the_limits(
            lengths in prop::collection::vec(prop_oneof![9 => 1..50_usize, 1 => 1..300_000_usize], 0..400),
            seconds in prop::collection::vec(0..20_u64, 1..9),
        ) {
            let input = |length: &usize| ModelInput { hash: [0; 32], text: "a".repeat(*length) };
            let texts = Vec::from_iter(lengths.iter().map(input));
            let (mut left, mut pace, mut sent) = (texts.as_slice(), Pace::default(), Vec::new());
            for seconds in seconds.iter().cycle().take(texts.len()) {
                let batches = pace.take_batches(&mut left);
                prop_assert!(batches.len() <= MOST_REQUESTS);
                for batch in batches {
                    let lengths = Vec::from_iter(batch.iter().map(|input| input.text.len()));
                    prop_assert!(batch.len() == 1 || batch.len() <= MOST_TEXTS && lengths.iter().sum::<usize>() <= MOST_BYTES);
                    sent.extend(lengths);
                }
                pace.adjust(Duration::from_secs(*seconds));
            }
            prop_assert_eq!(sent, lengths);
        }
    }
}
