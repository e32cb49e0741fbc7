//! Writes a JSON object straight into a buffer, and reads the strings out of JSON text.

use std::borrow::Cow;

use serde::Serialize;
use serde_json::value::RawValue;

pub struct Object<'a> {
    buffer: &'a mut Vec<u8>,
    start: usize,
}

impl<'a> Object<'a> {
    pub fn open(buffer: &'a mut Vec<u8>) -> Self {
        let start = buffer.len();
        buffer.push(b'{');
        Self { buffer, start }
    }

    /// Writes a name that needs no escaping; the caller appends the value.
    pub fn field(&mut self, name: &str) -> &mut Vec<u8> {
        if self.buffer.len() > self.start + 1 {
            self.buffer.push(b',');
        }
        self.buffer.push(b'"');
        self.buffer.extend_from_slice(name.as_bytes());
        self.buffer.extend_from_slice(b"\":");
        self.buffer
    }

    pub fn put<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) {
        serde_json::to_writer(self.field(name), value).expect("plain data can be written to memory");
    }

    pub fn put_some(&mut self, name: &str, value: Option<impl Serialize>) {
        if let Some(value) = value {
            self.put(name, &value);
        }
    }

    /// `json` must be valid, and on one line.
    pub fn put_raw(&mut self, name: &str, json: &str) {
        self.field(name).extend_from_slice(json.as_bytes());
    }

    pub fn written(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    pub fn close(self) {
        self.buffer.push(b'}');
    }
}

/// The content of a JSON string.
pub fn string(json: &str) -> Option<Cow<'_, str>> {
    let inner = json.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') { serde_json::from_str(json).ok().map(Cow::Owned) } else { Some(Cow::Borrowed(inner)) }
}

/// A string's content, or a number or boolean as it is written.
pub fn scalar(json: &str) -> Option<Cow<'_, str>> {
    if json == "null" || json.starts_with(['{', '[']) { None } else { string(json).or(Some(Cow::Borrowed(json))) }
}

/// The elements of a JSON array, unparsed.
pub fn elements(json: &str) -> Option<Vec<&str>> {
    let elements: Vec<&RawValue> = serde_json::from_str(json).ok()?;
    Some(elements.into_iter().map(RawValue::get).collect())
}

/// Every value in nested arrays, in order. The flat walk keeps deep nesting off the stack.
pub fn leaves(json: &str) -> Vec<&str> {
    let (mut pending, mut leaves) = (vec![json], Vec::new());
    while let Some(next) = pending.pop() {
        match next.starts_with('[').then(|| elements(next)).flatten() {
            Some(inner) => pending.extend(inner.into_iter().rev()),
            None => leaves.push(next),
        }
    }
    leaves
}
