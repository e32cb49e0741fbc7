//! The parameters of one request. Each is taken out as it is read, so what is left is what freshet
//! lacks. Pure.

use anyhow::Result;
use freshet_shared::usage;
use serde_json::{Map, Value};

use crate::parameters;

/// They change no result: they feed Algolia's analytics, or its rules and experiments, of which a
/// collection has none.
const WITHOUT_EFFECT: [&str; 15] = [
    "analytics",
    "analyticsTags",
    "clickAnalytics",
    "enableABTest",
    "enableRules",
    "extensions",
    "facetName",
    "facetingAfterDistinct",
    "getRankingInfo",
    "index",
    "percentileComputation",
    "replaceSynonymsInHighlight",
    "responseFields",
    "ruleContexts",
    "userToken",
];

/// What freshet does anyway, where these are false or 0.
const OFF_ALREADY: [&str; 4] = [
    "aroundLatLngViaIP",
    "distinct",
    "enablePersonalization",
    "enableReRanking",
];

pub(super) struct Options(Map<String, Value>);

impl Options {
    /// Version 5 of the client sends the parameters beside `indexName`. Earlier ones send them in
    /// `params`, as a query string whose lists are JSON.
    pub fn new(mut request: Map<String, Value>) -> Result<Self> {
        match request.remove("params") {
            None | Some(Value::Null) => {}
            Some(Value::Object(members)) => members
                .into_iter()
                .for_each(|(name, value)| add(&mut request, name, value)),
            Some(Value::String(query)) => {
                for (name, text) in parameters::of_query(query.as_bytes()) {
                    let is_text = ["query", "facetQuery", "filters"].contains(&name.as_str());
                    let list = serde_json::from_str(&text)
                        .ok()
                        .filter(|_| !is_text)
                        .map(Value::Array);
                    add(&mut request, name, list.unwrap_or(text.into()));
                }
            }
            Some(_) => {
                return Err(usage!(
                    "params is neither an object nor a query string; send one of those"
                ));
            }
        }
        Ok(Self(request))
    }

    pub fn take(&mut self, name: &str) -> Option<Value> {
        self.0.remove(name).filter(|value| !value.is_null())
    }

    /// A number or a boolean as it is written.
    pub fn text(&mut self, name: &str) -> Result<Option<String>> {
        match self.take(name) {
            None => Ok(None),
            Some(Value::String(text)) => Ok(Some(text)),
            Some(Value::Array(_) | Value::Object(_)) => {
                Err(usage!("{name} is a list or an object; give one value"))
            }
            Some(other) => Ok(Some(other.to_string())),
        }
    }

    pub fn number(&mut self, name: &str, most: usize) -> Result<Option<usize>> {
        let Some(text) = self.text(name)? else {
            return Ok(None);
        };
        match text.parse() {
            Ok(number) if number <= most => Ok(Some(number)),
            _ => Err(usage!(
                "{name} is \"{text:.100}\"; use a whole number from 0 to {most}"
            )),
        }
    }

    /// A list of texts, or one text with commas between them.
    pub fn names(&mut self, name: &str, most: usize) -> Result<Option<Vec<String>>> {
        let names: Option<Vec<String>> = match self.take(name) {
            None => return Ok(None),
            Some(Value::String(text)) => Some(
                text.split_terminator(',')
                    .map(|each| each.trim().to_owned())
                    .collect(),
            ),
            Some(other) => serde_json::from_value(other).ok(),
        };
        match names {
            Some(names) if names.len() <= most => Ok(Some(names)),
            _ => Err(usage!(
                "{name} cannot be read; give a list of at most {most} names"
            )),
        }
    }

    /// Refuses any that is left and would change the results.
    pub fn finish(self) -> Result<()> {
        for (name, value) in &self.0 {
            let is_empty =
                value.is_null() || value == "" || value.as_array().is_some_and(Vec::is_empty);
            let is_off = value == false || value == "false" || value == 0 || value == "0";
            let name = name.as_str();
            if !(is_empty
                || WITHOUT_EFFECT.contains(&name)
                || is_off && OFF_ALREADY.contains(&name))
            {
                return Err(usage!(
                    "freshet lacks Algolia's parameter {name:.100}, which would change the results; leave it out"
                ));
            }
        }
        Ok(())
    }
}

/// The request's own members stay, since it was admitted by its `indexName`.
fn add(request: &mut Map<String, Value>, name: String, value: Value) {
    request.entry(name).or_insert(value);
}
