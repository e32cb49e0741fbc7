//! The parts of a text that a search matched, as HTML in which all but `<mark>` is escaped. Pure.

use freshet_shared::settings::Collection;
use serde_json::{Value, json};

// Characters for private use, so that the text can be escaped here, the same for each engine.
const START: char = '\u{f8f0}';
const END: char = '\u{f8f1}';

pub(crate) fn request(collection: &Collection) -> Value {
    let names = collection.text_fields.iter();
    let fields: Value = names
        .map(|name| (collection.shape.searched_field(name), json!({})))
        .collect();
    json!({
        "fields": fields,
        "pre_tags": [START],
        "post_tags": [END],
        "fragment_size": 150,
        "number_of_fragments": 3,
    })
}

/// By field.
pub(crate) fn of_hit(hit: &Value) -> Value {
    let fields = hit["highlight"].as_object().into_iter().flatten();
    let as_html = |fragments: &Value| -> Value {
        let texts = fragments
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(Value::as_str);
        texts.map(html).collect()
    };
    fields
        .map(|(name, fragments)| (name.clone(), as_html(fragments)))
        .collect()
}

/// Whether the engine failed a search because one text is too long to highlight.
pub(crate) fn met_a_long_text(error: &anyhow::Error) -> bool {
    error.to_string().contains("max_analyzed_offset")
}

fn html(fragment: &str) -> String {
    let mut html = String::new();
    let mut is_marked = false;
    for character in fragment.chars() {
        match character {
            START if !is_marked => {
                html.push_str("<mark>");
                is_marked = true;
            }
            END if is_marked => {
                html.push_str("</mark>");
                is_marked = false;
            }
            '&' => html.push_str("&amp;"),
            '<' => html.push_str("&lt;"),
            '>' => html.push_str("&gt;"),
            '"' => html.push_str("&quot;"),
            '\'' => html.push_str("&#39;"),
            other => html.push(other),
        }
    }
    if is_marked {
        html.push_str("</mark>");
    }
    html
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_marks_are_markup_and_they_are_always_closed() {
        assert_eq!(
            html(&format!("<mark a='b'>{START}x&y{END} {START}\"")),
            "&lt;mark a=&#39;b&#39;&gt;<mark>x&amp;y</mark> <mark>&quot;</mark>"
        );
    }
}
