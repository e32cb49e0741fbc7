use std::sync::Arc;

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::document::{CompiledRules, finish};
use crate::key::KeyType;
use crate::settings::Settings;
use crate::terms::{Matcher, TermList};

fn build(medium: Medium, row: Row<'_>) -> (Value, usize) {
    let settings = Settings::parse(b"defaults.exempt_sources = ['museum']").unwrap();
    let matcher = Matcher::new(&TermList::parse(b"bird\nblue moon").unwrap()).unwrap();
    let rules = CompiledRules {
        matcher: Some(Arc::new(matcher)),
        fingerprints: Vec::new(),
    };
    let facts = RowFacts {
        key: "1",
        key_type: KeyType::Integer,
        identifier: "a",
        user_reported: false,
        has_task: false,
    };
    let mut buffer = Vec::new();
    let mut document = JsonWriter::open(&mut buffer);
    let output = write(
        &mut document,
        medium,
        true,
        &facts,
        &Row {
            created_on: Some(DateTime::UNIX_EPOCH),
            ..row
        },
    );
    finish(
        document,
        &settings.collections["image"],
        &rules,
        &facts,
        &output,
    );
    assert!(!buffer.contains(&b'\n'));
    (
        serde_json::from_slice(&buffer).unwrap(),
        output.values_left_out,
    )
}

fn is_sensitive(row: Row<'_>) -> bool {
    build(Medium::Image, row).0["sensitivity"]["sensitive_text"] == true
}

#[test]
fn only_scanned_text_as_indexed_is_sensitive() {
    let long = Value::from(format!("{} bird", "é".repeat(2000))).to_string();
    assert!(is_sensitive(Row {
        description: Some(r#"["x", "a\nbird"]"#),
        ..Row::default()
    }));
    assert!(is_sensitive(Row {
        tags: Some(r#"[{"name": "Blue Moon"}]"#),
        ..Row::default()
    }));
    assert!(!is_sensitive(Row {
        tags: Some(r#"[{"name": "blue"}, {"name": "moon"}]"#),
        ..Row::default()
    }));
    assert!(!is_sensitive(Row {
        title: Some("blue"),
        description: Some("\"moon\""),
        ..Row::default()
    }));
    assert!(!is_sensitive(Row {
        description: Some(&long),
        creator: Some("bird"),
        ..Row::default()
    }));
    assert!(!is_sensitive(Row {
        title: Some("bird"),
        source: Some("museum"),
        ..Row::default()
    }));
}

#[test]
fn values_that_the_index_cannot_take_are_left_out_and_counted() {
    let row = Row {
        provider: Some("flickr"),
        popularity: Some(f64::NAN),
        mature: Some("1"),
        authority_boost: Some("\"high\""),
        tags: Some(r#"[null, ["x"], {"name": "hill", "accuracy": "sure"}]"#),
        ..Row::default()
    };
    let (document, left_out) = build(Medium::Image, row);
    assert_eq!(left_out, 6);
    assert_eq!(document["tags"], json!([{"name": "hill"}]));
    assert_eq!(document["max_boost"], 1.0);
    assert!(
        ["mature", "authority_boost", "standardized_popularity"]
            .iter()
            .all(|field| document.get(field).is_none())
    );
}

#[test]
fn audio_lists_the_types_of_its_other_files() {
    let row = |alt_files| Row {
        filetype: Some("mp3"),
        duration: Some(30_000),
        alt_files,
        ..Row::default()
    };
    let (document, _) = build(Medium::Audio, row(Some(r#"[{"filetype": "flac"}, {}]"#)));
    assert_eq!(
        (&document["extension"], &document["length"]),
        (&json!(["flac"]), &json!("short"))
    );
    assert_eq!(build(Medium::Audio, row(Some("[]"))).0["extension"], "mp3");
}

fn any_json() -> impl Strategy<Value = String> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        "[a\"\\\\\né]{0,4}".prop_map(Value::from),
    ];
    let tree = leaf.prop_recursive(3, 12, 3, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
            prop::collection::vec(("name|accuracy|filetype", inner), 0..3)
                .prop_map(Value::from_iter),
        ]
    });
    tree.prop_map(|value| value.to_string())
}

proptest! {
    #![proptest_config(crate::seeded(200))]

    #[test]
    fn any_stored_json_gives_a_document_that_fits_the_mapping(stored in any_json(), popularity in any::<f64>()) {
        let json = Some(stored.as_str());
        let row = Row {
            popularity: Some(popularity), description: json, mature: json, authority_boost: json, tags: json, alt_files: json,
            ..Row::default()
        };
        let (document, _) = build(Medium::Audio, row);
        for field in ["standardized_popularity", "authority_boost", "max_boost", "min_boost"] {
            prop_assert!(document.get(field).is_none_or(|value| value.as_f64().is_some_and(is_rank_feature)));
        }
        for tag in document["tags"].as_array().into_iter().flatten() {
            prop_assert!(tag["name"].is_string() || tag["name"].is_number() || tag["name"].is_boolean());
        }
    }
}
