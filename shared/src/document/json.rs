//! Writes a JSON object straight into a buffer, and reads the strings out of JSON text. Pure.

use std::borrow::Cow;

use serde::Serialize;
use serde_json::value::RawValue;

/// One JSON object being written. It must be closed.
pub struct JsonWriter<'a> {
    buffer: &'a mut Vec<u8>,
    start: usize,
}

impl<'a> JsonWriter<'a> {
    /// Starts an object at the end of `buffer`.
    pub fn open(buffer: &'a mut Vec<u8>) -> Self {
        let start = buffer.len();
        buffer.push(b'{');
        Self { buffer, start }
    }

    /// Writes a name that needs no escaping; the caller appends the value.
    #[inline(always)]
    pub fn field(&mut self, name: &str) -> &mut Vec<u8> {
        if self.buffer.len() > self.start + 1 {
            self.buffer.push(b',');
        }
        self.buffer.push(b'"');
        self.buffer.extend_from_slice(name.as_bytes());
        self.buffer.extend_from_slice(b"\":");
        self.buffer
    }

    /// Writes a member whose name needs no escaping.
    pub fn put<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) {
        serde_json::to_writer(self.field(name), value)
            .expect("plain data can be written to memory");
    }

    /// Writes a member, unless there is no value.
    pub fn put_some(&mut self, name: &str, value: Option<impl Serialize>) {
        if let Some(value) = value {
            self.put(name, &value);
        }
    }

    /// Writes the bytes that `put_some` would, but sooner where nothing needs escaping.
    #[inline(always)]
    pub(super) fn put_text(&mut self, name: &str, text: Option<&str>) {
        if let Some(text) = text {
            append_string(self.field(name), text);
        }
    }

    /// `json` must be valid, and on one line.
    #[inline(always)]
    pub fn put_raw(&mut self, name: &str, json: &str) {
        self.field(name).extend_from_slice(json.as_bytes());
    }

    /// The object so far, without its closing brace.
    pub fn written(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    /// Ends the object.
    pub fn close(self) {
        self.buffer.push(b'}');
    }
}

fn append_string(buffer: &mut Vec<u8>, text: &str) {
    if has_byte(text, |byte| {
        (byte < b' ') | (byte == b'"') | (byte == b'\\')
    }) {
        return serde_json::to_writer(buffer, text).expect("plain data can be written to memory");
    }
    buffer.push(b'"');
    buffer.extend_from_slice(text.as_bytes());
    buffer.push(b'"');
}

/// It never stops early, which lets the compiler test many bytes at once.
fn has_byte(text: &str, is_wanted: impl Fn(u8) -> bool) -> bool {
    text.bytes()
        .fold(false, |found, byte| found | is_wanted(byte))
}

/// The content of a JSON string.
pub fn string(json: &str) -> Option<Cow<'_, str>> {
    let inner = json.strip_prefix('"')?.strip_suffix('"')?;
    if has_byte(inner, |byte| byte == b'\\') {
        serde_json::from_str(json).ok().map(Cow::Owned)
    } else {
        Some(Cow::Borrowed(inner))
    }
}

/// A string's content, or a number or boolean as it is written.
pub fn scalar(json: &str) -> Option<Cow<'_, str>> {
    if json == "null" || json.starts_with(['{', '[']) {
        None
    } else {
        string(json).or(Some(Cow::Borrowed(json)))
    }
}

/// The elements of a JSON array, unparsed.
pub fn elements(json: &str) -> Option<Vec<&str>> {
    let elements: Vec<&RawValue> = serde_json::from_str(json).ok()?;
    Some(elements.into_iter().map(RawValue::get).collect())
}

/// Every value in nested arrays, in order. The flat walk keeps deep nesting off the stack.
pub fn leaves(json: &str) -> Vec<&str> {
    let mut pending = vec![json];
    let mut leaves = Vec::new();
    while let Some(next) = pending.pop() {
        match next.starts_with('[').then(|| elements(next)).flatten() {
            Some(inner) => pending.extend(inner.into_iter().rev()),
            None => leaves.push(next),
        }
    }
    leaves
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded(300))]

        #[test]
        fn a_string_is_written_as_serde_writes_it(text in "[a é/\x7f]{0,40}[\0-\x1f\"\\\\]?[a é]{0,40}") {
            let mut buffer = Vec::new();
            super::append_string(&mut buffer, &text);
            prop_assert_eq!(buffer, serde_json::to_vec(&text).unwrap());
        }
    }
}
