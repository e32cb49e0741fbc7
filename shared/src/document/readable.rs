//! Keeps out of a document the JSON that Postgres accepts but the engine, or a reader of its
//! answers, does not. Pure.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::value::RawValue;

use super::json;

/// The engine's parser takes no longer number, and no longer name.
const MAX_NUMBER_BYTES: usize = 1000;
const MAX_NAME_BYTES: usize = 50_000;

/// JSON readers stop at 128 levels, and an answer puts a few of its own around the document.
const MAX_DEPTH: usize = 120;

/// The value as it is where that can be read. Of a name that occurs twice the last stands, as in
/// `jsonb`, and a very long number is rounded. `None` for half of a surrogate pair, a number past a
/// double's range, or too deep a nesting.
pub(super) fn value(text: &str) -> Option<Cow<'_, str>> {
    at_depth(text.trim(), 0).map(|readable| match readable {
        Cow::Borrowed(_) => Cow::Borrowed(text),
        changed => changed,
    })
}

/// A number's text, rounded to a double where it is too long. Anything else stays as it is.
pub(super) fn number(text: &str) -> Cow<'_, str> {
    let rounded = (text.len() > MAX_NUMBER_BYTES)
        .then(|| text.parse::<f64>().ok())
        .flatten();
    rounded.map_or(text.into(), |rounded| {
        Value::from(rounded).to_string().into()
    })
}

fn at_depth(text: &str, depth: usize) -> Option<Cow<'_, str>> {
    match text.as_bytes().first()? {
        b'[' | b'{' if depth >= MAX_DEPTH => None,
        b'[' => array(text, depth),
        b'{' => object(text, depth),
        b'"' => json::string(text).map(|_| text.into()),
        b't' | b'f' | b'n' => Some(text.into()),
        _ => text.parse().is_ok_and(f64::is_finite).then(|| number(text)),
    }
}

fn array(text: &str, depth: usize) -> Option<Cow<'_, str>> {
    let elements: Vec<_> = json::elements(text)?
        .into_iter()
        .map(|each| at_depth(each, depth + 1))
        .collect::<Option<_>>()?;
    let is_unchanged = elements
        .iter()
        .all(|element| matches!(element, Cow::Borrowed(_)));
    Some(if is_unchanged {
        text.into()
    } else {
        format!("[{}]", elements.join(",")).into()
    })
}

fn object(text: &str, depth: usize) -> Option<Cow<'_, str>> {
    let Members(written) = serde_json::from_str(text).ok()?;
    let written_count = written.len();
    let mut members = BTreeMap::new();
    for (name, value) in written {
        if name.len() > MAX_NAME_BYTES {
            return None;
        }
        members.insert(name, at_depth(value.get(), depth + 1)?);
    }
    if members.len() == written_count
        && members
            .values()
            .all(|value| matches!(value, Cow::Borrowed(_)))
    {
        return Some(text.into());
    }
    let members: Vec<_> = members
        .into_iter()
        .map(|(name, value)| format!("{}:{value}", Value::from(name)))
        .collect();
    Some(format!("{{{}}}", members.join(",")).into())
}

/// An object's members as they are written, repeats included.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some(member) = entries.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn what_cannot_be_read_is_rewritten_or_left_out() {
        let long = format!("0.{}", "3".repeat(1001));
        let deep = format!("{}{}", "[".repeat(121), "]".repeat(121));
        for (text, readable) in [
            (
                r#" {"a": [1.50, "\ud83d\ude00"]} "#,
                Some(r#" {"a": [1.50, "\ud83d\ude00"]} "#),
            ),
            (r#"[{"a":1,"\u0061":2}]"#, Some(r#"[{"a":2}]"#)),
            (&format!("[{long}]"), Some("[0.3333333333333333]")),
            (r#"{"a":"\ud83d"}"#, None),
            (r#"{"\ude00":1}"#, None),
            ("[1e400]", None),
            (&deep, None),
        ] {
            assert_eq!(value(text).as_deref(), readable, "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(300))]

        #[test]
        fn it_keeps_exactly_what_a_json_reader_would_read(
            text in r#""\\ud83d"|"a"|1e[0-9]{1,3}|null"#.prop_recursive(3, 12, 3, |inner| prop_oneof![
                prop::collection::vec(inner.clone(), 0..3).prop_map(|each| format!("[{}]", each.join(" , "))),
                prop::collection::vec(("[ab]", inner), 0..3).prop_map(|each| {
                    let members: Vec<_> = each.iter().map(|(name, value)| format!("\"{name}\": {value}")).collect();
                    format!("{{{}}}", members.join(","))
                }),
            ]),
        ) {
            let kept = value(&text).map(|kept| serde_json::from_str::<Value>(&kept).unwrap());
            prop_assert_eq!(kept, serde_json::from_str::<Value>(&text).ok());
        }
    }
}
