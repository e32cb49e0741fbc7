//! The query for a search's text in the preset, and in a collection with no `search` table. It needs
//! every word, and its results must stay as they were released. Pure.

use anyhow::Result;
use freshet_shared::document::{DocumentShape, SearchProfile};
use serde_json::{Value, json};

use crate::clauses::Clauses;
use crate::live_index::{LiveIndex, SearchedTexts};
use crate::query::Search;

pub(crate) fn add_clauses(
    search: &Search,
    index: &LiveIndex<'_>,
    profile: &SearchProfile,
    clauses: &mut Clauses,
) -> Result<()> {
    let collection = &index.collection;
    if search.text.is_empty() {
        for (field, text) in &search.field_texts {
            index.refuse_hidden(field)?;
            let mut query = text_query(profile, text, &[field]);
            // The live index may still have it as a number or a date.
            if collection.shape == DocumentShape::Columns && !collection.text_fields.contains(field)
            {
                query["simple_query_string"]["lenient"] = true.into();
            }
            clauses.must.push(query);
        }
        clauses.must.push(json!({"match_all": {}}));
        return Ok(());
    }
    let names = collection.text_fields.iter();
    let fields = Vec::from_iter(names.map(|name| collection.shape.searched_field(name)));
    // With no field named, the engine looks in all of them.
    if fields.is_empty() && !index.hidden.is_empty() {
        clauses.must.push(json!({"match_none": {}}));
        return Ok(());
    }
    let as_typed = text_query(profile, &search.text, &fields);
    clauses
        .must
        .push(match unfinished_query(search, profile, &fields) {
            Some(unfinished) => json!({"bool": {"should": [as_typed, unfinished]}}),
            None => as_typed,
        });
    let is_searched = |field: &&str| {
        index.searched_texts == SearchedTexts::All && !index.hidden.covers(field)
            || fields.contains(field)
    };
    if let Some(field) = profile.boosted_field.filter(is_searched) {
        let mut boosted = text_query(profile, &search.text.replace('"', ""), &[field]);
        boosted["simple_query_string"]["boost"] = profile.boost.into();
        clauses.should.push(boosted);
    }
    Ok(())
}

/// The text with any ending to its last word. `None` where that word is quoted or excluded.
fn unfinished_query(search: &Search, profile: &SearchProfile, fields: &[&str]) -> Option<Value> {
    let (finished, last) = search.text.rsplit_once(' ').unwrap_or(("", &search.text));
    if !search.last_word_is_unfinished || last.starts_with('-') || last.contains('"') {
        return None;
    }
    let ending = json!({"query": last, "fields": fields, "type": "bool_prefix", "operator": "and"});
    // A stemmer would make "kei" of "key", which "keyboard" does not begin with.
    let mut unstemmed = ending.clone();
    unstemmed["analyzer"] = json!("standard");
    let either = json!([{"multi_match": ending}, {"multi_match": unstemmed}]);
    let mut must = vec![json!({"dis_max": {"queries": either}})];
    if !finished.is_empty() {
        must.push(text_query(profile, finished, fields));
    }
    Some(json!({"bool": {"must": must}}))
}

fn text_query(profile: &SearchProfile, text: &str, fields: &[&str]) -> Value {
    let mut query = json!({
        "query": text,
        "fields": fields,
        "default_operator": "AND",
        "flags": "AND|NOT|PHRASE|WHITESPACE",
    });
    if let Some(suffix) = profile.phrase_suffix
        && text.contains('"')
    {
        query["quote_field_suffix"] = suffix.into();
    }
    json!({"simple_query_string": query})
}
