//! A request's parameters, from its query string and its body, and the readers of their values. Pure.

use anyhow::Result;
use freshet_shared::usage;
use serde_json::{Map, Value};

/// Names and values, in the order given. A name may come several times.
pub(crate) type Parameters = Vec<(String, String)>;

pub(crate) fn of_query(query: &[u8]) -> Parameters {
    url::form_urlencoded::parse(query).into_owned().collect()
}

/// A JSON object, in which a list stands for a parameter that is given several times, or a form.
pub(crate) fn of_body(body: &[u8]) -> Result<Parameters> {
    let unreadable = |cause: String| {
        usage!(
            "the body cannot be read ({cause}); send a JSON object of parameters, as in {{\"q\": \"kettle\"}}"
        )
    };
    let body = body
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(body)
        .trim_ascii();
    let is_a_form = body
        .first()
        .is_none_or(|first| first.is_ascii_alphabetic() || *first == b'_');
    if is_a_form && (body.is_empty() || body.contains(&b'=')) {
        return Ok(of_query(body));
    }
    let members: Map<String, Value> =
        serde_json::from_slice(body).map_err(|error| unreadable(error.to_string()))?;
    let mut parameters = Parameters::new();
    for (name, member) in members {
        let values = match member {
            // As a filter, an empty list would keep every row.
            Value::Array(values) if values.is_empty() => vec![Value::Null],
            Value::Array(values) => values,
            other => vec![other],
        };
        for value in values {
            let text = match value {
                Value::String(text) => text,
                Value::Null => String::new(),
                Value::Bool(_) | Value::Number(_) => value.to_string(),
                _ => {
                    return Err(unreadable(format!(
                        "\"{name:.100}\" holds an object or a list of lists"
                    )));
                }
            };
            parameters.push((name.clone(), text));
        }
    }
    Ok(parameters)
}

/// Adds names with commas between them. `what` is what an error calls them.
pub(crate) fn add_names(
    list: &mut Vec<String>,
    names: &str,
    most: usize,
    what: &str,
) -> Result<()> {
    for name in names.split(',') {
        if list.len() == most {
            return Err(usage!(
                "the search has too many {what}; give at most {most}"
            ));
        }
        list.push(name.trim().to_owned());
    }
    Ok(())
}

pub(crate) fn number(name: &str, value: &str, most: usize) -> Result<usize> {
    let parsed = value
        .parse()
        .ok()
        .filter(|number| (1..=most).contains(number));
    parsed.ok_or_else(|| usage!("{name} is {value:?}; use a whole number from 1 to {most}"))
}

pub(crate) fn flag(name: &str, value: &str) -> Result<bool> {
    match value.to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err(usage!("{name} is {value:?}; use true or false")),
    }
}

/// The value that goes with the word.
pub(crate) fn choice<T: Copy>(name: &str, value: &str, choices: &[(&str, T)]) -> Result<T> {
    let chosen = choices.iter().find(|(word, _)| *word == value);
    chosen.map(|(_, chosen)| *chosen).ok_or_else(|| {
        let words = Vec::from_iter(choices.iter().map(|(word, _)| *word));
        usage!("{name} is {value:?}; use {}", words.join(" or "))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_is_json_or_a_form() {
        let wanted = of_query(b"filter=a%3D1&filter=b%3D2&page=2&q=x+y");
        let json = r#" {"q": "x y", "page": 2, "filter": ["a=1", "b=2"]}"#;
        for body in [
            json,
            &format!("\u{feff}{json}"),
            "filter=a%3D1&filter=b%3D2&page=2&q=x+y\n",
        ] {
            assert_eq!(of_body(body.as_bytes()).unwrap(), wanted);
        }
        for body in [
            "[1]",
            "null",
            "\"q=1\"",
            "{\"q\": ",
            "{\"filter\": {\"a\": 1}}",
            "kettle",
        ] {
            assert!(of_body(body.as_bytes()).is_err(), "{body}");
        }
    }
}
