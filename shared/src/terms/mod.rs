//! Sensitive terms. No type here has `Debug`, and no error quotes a term, so that none reaches a
//! log. Pure.

mod cache;
mod encoding;
mod layout;
mod list;
mod matcher;
mod prefilter;

pub(crate) use self::cache::MatcherCache;
pub use self::list::{MAX_BYTES, TermList, check_not_halved, decode_text};
pub use self::matcher::Matcher;
