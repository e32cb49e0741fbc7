//! A vocabulary with a long tail: a few real words first, then made-up ones in several scripts.
//! Pure.

use fastrand::Rng;

const SUBJECTS: &str = "river mountain garden bridge forest street harbour castle meadow sunset train market flower \
    tower island valley church beach lake museum festival village snow horse boat portrait autumn desert library cliff";
const FILLERS: &str =
    "the of and in a at with on from near by for old new view small early between during after";
const SYLLABLES: [&str; 5] = [
    "ba be bo ca cor da del fa fen gi gor ha il jo ka lan li lo ma mer na nor os pa pel qui ra ren \
     sa sol ta tor ul va ven wy zo",
    "ção ré lé ñe tü ßa ør ån ší ła ma ri to ve",
    "ра но ви ка ло ми за ту бе до",
    "λα μο ρι κε νο τα σι πε",
    "山 川 林 空 花 道 光 村 石 雲 星 原",
];
const MADE_UP_WORDS: usize = 30_000;

pub struct Words {
    subjects: Vec<String>,
    fillers: Vec<&'static str>,
    /// One list for each script. The first is plain Latin.
    made_up: Vec<Vec<String>>,
}

impl Words {
    pub fn new(random: &mut Rng) -> Self {
        let mut invent = |syllables: &str, count: usize| -> Vec<String> {
            let syllables: Vec<_> = syllables.split(' ').collect();
            (0..count)
                .map(|_| {
                    (0..random.usize(2..=4))
                        .map(|_| syllables[random.usize(..syllables.len())])
                        .collect()
                })
                .collect()
        };
        let subjects = SUBJECTS
            .split_whitespace()
            .map(String::from)
            .chain(invent(SYLLABLES[0], 300))
            .collect();
        let made_up = SYLLABLES.iter().enumerate().map(|(script, syllables)| {
            invent(syllables, if script == 0 { MADE_UP_WORDS } else { 2000 })
        });
        Self {
            subjects,
            fillers: FILLERS.split(' ').collect(),
            made_up: made_up.collect(),
        }
    }

    pub fn script(&self, random: &mut Rng) -> usize {
        if random.u8(..100) < 88 {
            0
        } else {
            random.usize(1..self.made_up.len())
        }
    }

    /// What a work is about: it tends to stand in both its title and its tags.
    pub fn subject(&self, random: &mut Rng) -> &str {
        skewed(random, &self.subjects)
    }

    pub fn word(&self, random: &mut Rng, script: usize) -> &str {
        skewed(random, &self.made_up[script])
    }

    pub fn phrase(&self, random: &mut Rng, script: usize, length: usize) -> String {
        let mut next = || {
            if script == 0 && random.u8(..10) < 3 {
                self.fillers[random.usize(..self.fillers.len())]
            } else {
                self.word(random, script)
            }
        };
        (0..length).map(|_| next()).collect::<Vec<_>>().join(" ")
    }
}

/// Roughly by Zipf's law.
fn skewed<'a>(random: &mut Rng, words: &'a [String]) -> &'a str {
    &words[((words.len() as f64).powf(random.f64()) as usize - 1).min(words.len() - 1)]
}
