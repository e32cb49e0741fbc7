//! Search in a collection that has a `search` table. Only `steps` touches the search engine; the
//! rest is pure.
//!
//! `question` reads the text, and `alternatives` adds what may stand for its words. `presence` makes
//! the query for one word, and `ranking` that for all of them. `steps` sends those, and turns to
//! `correction` if no row has every word. `marks` shows what matched. `stems_only` stands in
//! where only some of the text fields are searched.

mod alternatives;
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

pub(crate) use self::marks::Marker;
pub(crate) use self::question::Question;
pub(crate) use self::steps::{Matched, Reading, Steps, find};
