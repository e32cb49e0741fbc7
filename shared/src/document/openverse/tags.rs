//! Reduces each tag to its name and accuracy, copying both without parsing them. Pure.

use std::fmt;

use memchr::{memchr, memchr3};
use serde::de::{IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::{JsonWriter, ShapeOutput, Text, json, readable};

#[derive(Debug, Default, PartialEq)]
struct Tag<'a> {
    name: Option<&'a str>,
    accuracy: Option<&'a str>,
}

pub(super) fn write<'a>(
    document: &mut JsonWriter<'_>,
    stored: &'a str,
    output: &mut ShapeOutput<'a>,
) {
    let tags = read_plain(stored).unwrap_or_else(|| read_any(stored));
    let usable = |tag: &Tag<'a>| {
        let stored = tag
            .name
            .filter(|stored| stored.starts_with('"') || readable::value(stored).is_some())?;
        Some((stored, json::scalar(stored)?))
    };
    if !tags.iter().any(|tag| usable(tag).is_some()) {
        output.values_left_out += tags.len();
        return;
    }
    let buffer = document.field("tags");
    let mut separator = b'[';
    for tag in &tags {
        let Some((name, value)) = usable(tag) else {
            output.values_left_out += 1;
            continue;
        };
        output.texts.push(Text {
            field: "tags",
            value,
        });
        buffer.push(std::mem::replace(&mut separator, b','));
        let mut reduced = JsonWriter::open(buffer);
        reduced.put_raw("name", &readable::number(name));
        match tag.accuracy {
            Some(accuracy) if is_float(accuracy) => {
                reduced.put_raw("accuracy", &readable::number(accuracy))
            }
            Some(_) => output.values_left_out += 1,
            None => {}
        }
        reduced.close();
    }
    buffer.push(b']');
}

fn read_any(stored: &str) -> Vec<Tag<'_>> {
    serde_json::from_str(stored).unwrap_or_else(|_| match json::elements(stored) {
        Some(mixed) => mixed
            .into_iter()
            .map(|element| serde_json::from_str(element).unwrap_or_default())
            .collect(),
        None if ["null", "{}"].contains(&stored) => Vec::new(),
        None => vec![Tag::default()],
    })
}

/// Reads the usual value, in Postgres's own spacing: an array of objects with nothing nested and no
/// escape. Tags are most of a row, and a general parser spends more on them than on all the rest.
fn read_plain(stored: &str) -> Option<Vec<Tag<'_>>> {
    let mut rest = stored
        .strip_prefix("[{\"")
        .filter(|rest| memchr(b'\\', rest.as_bytes()).is_none())?;
    let (mut tags, mut tag) = (Vec::with_capacity(24), Tag::default());
    loop {
        let (key, after) = rest.split_at(memchr(b'"', rest.as_bytes())?);
        let after = after.strip_prefix("\": ")?;
        let length = match after.as_bytes() {
            [b'"', content @ ..] => memchr(b'"', content)? + 2,
            [b'{' | b'[', ..] => return None,
            other => memchr3(b',', b'}', b' ', other)?,
        };
        let (value, after) = after.split_at(length);
        match key {
            "name" => tag.name = Some(value),
            "accuracy" => tag.accuracy = Some(value),
            _ => {}
        }
        if let Some(next_key) = after.strip_prefix(", \"") {
            rest = next_key;
            continue;
        }
        tags.push(std::mem::take(&mut tag));
        if after == "}]" {
            return Some(tags);
        }
        rest = after.strip_prefix("}, {\"")?;
    }
}

fn is_float(stored: &str) -> bool {
    stored.starts_with("0.")
        || stored == "null"
        || json::scalar(stored).is_some_and(|text| text.parse().is_ok_and(f32::is_finite))
}

// By hand, because a derived reader would also take an array for a tag, and could not tell null
// from absent.
impl<'de> Deserialize<'de> for Tag<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Tag::default())
    }
}

impl<'de> Visitor<'de> for Tag<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a tag")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        #[derive(Deserialize)]
        #[serde(field_identifier, rename_all = "snake_case")]
        enum Key {
            Name,
            Accuracy,
            #[serde(other)]
            Other,
        }

        while let Some(key) = entries.next_key()? {
            match key {
                Key::Name => self.name = Some(entries.next_value::<&RawValue>()?.get()),
                Key::Accuracy => self.accuracy = Some(entries.next_value::<&RawValue>()?.get()),
                Key::Other => drop(entries.next_value::<IgnoredAny>()?),
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const PLAIN: &str = r#""[aé ,:{}\[\]]{0,4}"|-?[0-9](\.[0-9]+)?|true|null"#;

    /// Arrays of objects, spaced as Postgres spaces them.
    fn arrays(
        keys: &'static str,
        values: impl Strategy<Value = String>,
    ) -> impl Strategy<Value = String> {
        let entry = (keys, values).prop_map(|(key, value)| format!("\"{key}\": {value}"));
        let object = prop::collection::vec(entry, 1..4)
            .prop_map(|entries| format!("{{{}}}", entries.join(", ")));
        prop::collection::vec(object, 1..4).prop_map(|objects| format!("[{}]", objects.join(", ")))
    }

    proptest! {
        #![proptest_config(crate::seeded(300))]

        #[test]
        fn the_quick_reader_takes_plain_tags(stored in arrays("name|accuracy|names|[a, ]{0,2}", PLAIN)) {
            prop_assert_eq!(read_plain(&stored), Some(read_any(&stored)));
        }

        #[test]
        fn the_quick_reader_misreads_no_others(
            stored in arrays("name|accuracy|x", prop_oneof![
                6 => PLAIN,
                1 => r#""\\", \\"name\\": 1"|"\\\\"|\{"name": 1\}|\[1, "name"\]| 1|1 |1\}, \{\}, \{"x": 1|1\}, 2, \{"x": 1"#,
            ]),
        ) {
            prop_assert!(read_plain(&stored).is_none_or(|tags| tags == read_any(&stored)));
        }
    }
}
