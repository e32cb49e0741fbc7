//! Reduces each tag to its name and accuracy, copying both without parsing them.

use std::fmt;

use serde::de::{IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::{Findings, Object, Text, json};

#[derive(Default)]
struct Tag<'a> {
    name: Option<&'a str>,
    accuracy: Option<&'a str>,
}

pub(super) fn write<'a>(document: &mut Object<'_>, stored: &'a str, findings: &mut Findings<'a>) {
    let tags: Vec<Tag<'a>> = serde_json::from_str(stored).unwrap_or_else(|_| match json::elements(stored) {
        Some(mixed) => mixed.into_iter().map(|element| serde_json::from_str(element).unwrap_or_default()).collect(),
        None if ["null", "{}"].contains(&stored) => Vec::new(),
        None => vec![Tag::default()],
    });
    let usable = |tag: &Tag<'a>| tag.name.and_then(|stored| Some((stored, json::scalar(stored)?)));
    if !tags.iter().any(|tag| usable(tag).is_some()) {
        findings.values_left_out += tags.len();
        return;
    }
    let buffer = document.field("tags");
    let mut separator = b'[';
    for tag in &tags {
        let Some((name, value)) = usable(tag) else {
            findings.values_left_out += 1;
            continue;
        };
        findings.texts.push(Text { field: "tags", value });
        buffer.push(std::mem::replace(&mut separator, b','));
        let mut reduced = Object::open(buffer);
        reduced.put_raw("name", name);
        match tag.accuracy {
            Some(accuracy) if is_float(accuracy) => reduced.put_raw("accuracy", accuracy),
            Some(_) => findings.values_left_out += 1,
            None => {}
        }
        reduced.close();
    }
    buffer.push(b']');
}

fn is_float(stored: &str) -> bool {
    stored.starts_with("0.")
        || stored == "null"
        || json::scalar(stored).is_some_and(|text| text.parse().is_ok_and(f32::is_finite))
}

// By hand, because a derived reader would also take an array for a tag, and could not tell null from absent.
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
