//! Reads what a model's server answers. Pure.

use std::time::Duration;

use chrono::{DateTime, Utc};
use reqwest::header::HeaderMap;
use serde::Deserialize;
use serde_json::Value;

#[derive(Deserialize)]
struct Answer {
    data: Vec<Item>,
}

#[derive(Deserialize)]
struct Item {
    /// The text's position in the request. No server promises to keep their order.
    index: Option<usize>,
    embedding: Option<Vec<Option<f32>>>,
}

/// In the order of the request's `texts`. What is no number becomes NaN. The error completes "an answer
/// that".
pub(super) fn vectors(body: &[u8], texts: usize) -> Result<Vec<Vec<f32>>, String> {
    let answer = serde_json::from_slice::<Answer>(body).or_else(|_| {
        // Python writes these, though JSON has no such words.
        let text = String::from_utf8_lossy(body);
        let words = ["NaN", "-Infinity", "Infinity"];
        let json = words
            .iter()
            .fold(text.into_owned(), |text, word| text.replace(word, "null"));
        serde_json::from_str(&json)
    });
    let items = answer.map_err(|_| "is no list of vectors")?.data;
    if items.len() != texts {
        return Err(format!("has {} vectors for {texts} texts", items.len()));
    }
    let mut vectors = vec![None; texts];
    for (position, item) in items.into_iter().enumerate() {
        let numbers = item.embedding.unwrap_or_default().into_iter();
        if let Some(place) = vectors.get_mut(item.index.unwrap_or(position)) {
            *place = Some(numbers.map(|number| number.unwrap_or(f32::NAN)).collect());
        }
    }
    let vectors: Option<_> = vectors.into_iter().collect();
    vectors.ok_or_else(|| "does not say which text each vector is for".into())
}

/// An error's message, wherever the server puts it.
pub(super) fn message(body: &[u8]) -> String {
    let json: Value = serde_json::from_slice(body).unwrap_or_default();
    let places = ["/error/message", "/error", "/message", "/detail"];
    let found = places
        .iter()
        .find_map(|place| json.pointer(place)?.as_str());
    found.map_or_else(|| String::from_utf8_lossy(body).into_owned(), String::from)
}

/// From Azure's and OpenAI's `retry-after-ms`, or from `Retry-After` in seconds or as a date.
pub(super) fn pause(headers: &HeaderMap, now: DateTime<Utc>) -> Option<Duration> {
    let text = |name: &str| Some(headers.get(name)?.to_str().ok()?.trim());
    let number = |name: &str| Duration::try_from_secs_f64(text(name)?.parse().ok()?).ok();
    let until_date = || {
        let date = DateTime::parse_from_rfc2822(text("retry-after")?).ok()?;
        (date.to_utc() - now).to_std().ok()
    };
    let from_milliseconds = number("retry-after-ms").map(|pause| pause / 1000);
    from_milliseconds
        .or_else(|| number("retry-after"))
        .or_else(until_date)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(64))]
        #[test]
        fn vectors_in_any_order_go_to_their_texts(order in Just(Vec::from_iter(0..6_u8)).prop_shuffle()) {
            let items = order.iter().map(|index| json!({"index": index, "embedding": [index]}));
            let body = json!({"data": Vec::from_iter(items)}).to_string();
            let wanted = Vec::from_iter((0..6_u8).map(|index| vec![f32::from(index)]));
            prop_assert_eq!(vectors(body.as_bytes(), 6), Ok(wanted));
        }
    }

    #[test]
    fn an_answer_that_could_give_a_text_anothers_vector_is_refused() {
        for body in [
            r#"{"data": [{"index": 0, "embedding": [1]}]}"#,
            r#"{"data": [{"index": 1, "embedding": [1]}, {"index": 1, "embedding": [2]}]}"#,
            r#"{"data": [{"index": 1, "embedding": [1]}, {"index": 2, "embedding": [2]}]}"#,
            "<html>",
        ] {
            assert!(vectors(body.as_bytes(), 2).is_err(), "{body}");
        }
        let odd = vectors(br#"{"data": [{"embedding": [NaN, -Infinity, null]}]}"#, 1).unwrap();
        assert_eq!(odd[0].iter().filter(|number| number.is_nan()).count(), 3);
    }

    #[test]
    fn a_pause_is_read_in_each_of_its_forms() {
        let now = DateTime::from_timestamp(1_900_000_000, 0).unwrap();
        for (name, value, milliseconds) in [
            ("retry-after", "2", Some(2000)),
            ("retry-after", "0.5", Some(500)),
            ("retry-after", "Sun, 17 Mar 2030 17:46:43 GMT", Some(3000)),
            ("retry-after-ms", "250", Some(250)),
            ("retry-after", "-1", None),
        ] {
            let headers = HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]);
            assert_eq!(
                pause(&headers, now),
                milliseconds.map(Duration::from_millis),
                "{value}"
            );
        }
    }
}
