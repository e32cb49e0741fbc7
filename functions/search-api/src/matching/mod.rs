//! Search in a collection that has a `search` table. Only `steps` touches the search engine; the
//! rest is pure.
//!
//! `question` reads the text, and `alternatives` adds what may stand for its words. `presence` makes
//! the query for one word, and `ranking` that for all of them. `steps` sends those, and turns to
//! `correction` if no row has every word. `marks` shows what matched. `stems_only` stands in
//! where only some of the text fields are searched. `beside_meaning` serves a search by meaning.

mod alternatives;
mod beside_meaning;
mod clause;
mod common_words;
mod correction;
mod fields;
mod marks;
mod presence;
mod question;
mod ranking;
mod stems_only;
mod steps;

pub(crate) use self::beside_meaning::BesideMeaning;
pub(crate) use self::marks::Marker;
pub(crate) use self::question::Question;
pub(crate) use self::steps::{
    Matched, Reading, Steps, Strength, WordsFound, find, find_beside_meaning,
};
