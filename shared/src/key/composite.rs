//! The spelling of several values as one text: `a|b`, with `\` before a `|` or a `\` in a value.
//! Pure.
//!
//! A key of several columns is spelled so, and so is the list of its columns' names. The SQL
//! functions `freshet.key_sql` and `freshet.key_parts` have the same rule.

use crate::postgres_text::quote_text;

/// One value of the text, as a regular expression.
const PART: &str = r"(?:[^|\\]|\\.)*";

pub(crate) fn join<T: AsRef<str>>(parts: &[T]) -> String {
    let escape = |part: &T| part.as_ref().replace('\\', r"\\").replace('|', r"\|");
    Vec::from_iter(parts.iter().map(escape)).join("|")
}

/// `None` where a `\` escapes nothing.
pub(crate) fn split(text: &str) -> Option<Vec<String>> {
    let mut parts = Vec::new();
    let mut part = String::new();
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match character {
            '|' => parts.push(std::mem::take(&mut part)),
            '\\' => part.push(
                characters
                    .next()
                    .filter(|next| ['|', '\\'].contains(next))?,
            ),
            _ => part.push(character),
        }
    }
    parts.push(part);
    Some(parts)
}

/// SQL that escapes the expression `text` as one value.
pub(crate) fn escape_sql(text: &str) -> String {
    format!(r#"replace(replace({text} COLLATE "C", E'\\', E'\\\\'), '|', E'\\|')"#)
}

/// SQL for one value of the expression `text`, counted from 0.
pub(crate) fn part_sql(text: &str, position: usize) -> String {
    let text = format!("({text}::text COLLATE \"default\")");
    let pattern = quote_text(&format!(r"^(?:{PART}\|){{{position}}}({PART})"));
    // The regular expression is many times slower, and few keys need it.
    format!(
        r"(CASE WHEN strpos({text}, E'\\') = 0 THEN split_part({text}, '|', {})
            ELSE regexp_replace((regexp_match({text}, {pattern}))[1], E'\\\\(.)', E'\\1', 'g') END)",
        position + 1
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(300))]
        #[test]
        fn joined_values_split_into_the_same(parts in prop::collection::vec(r"[a|\\]{0,4}", 1..4)) {
            prop_assert_eq!(split(&join(&parts)), Some(parts));
        }

        #[test]
        fn no_two_texts_stand_for_the_same_values(text in r"[a|\\]{0,8}") {
            if let Some(parts) = split(&text) {
                prop_assert_eq!(join(&parts), text);
            }
        }
    }
}
