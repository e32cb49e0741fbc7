//! A collection's `search` table. Pure.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Deserializer};
use xxhash_rust::xxh3::xxh3_64;

use super::boost::Boost;
use super::{Collection, within};
use crate::document::columns::language;
use crate::usage;
use crate::words::{Language, Synonyms};

const MAX_BOOSTS: usize = 10;

/// How the text fields are searched. `docs/settings.md` gives each default.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SearchSettings {
    /// How much a word counts in a text field. Any other counts 1.
    #[serde(deserialize_with = "by_dotted_path")]
    pub weights: BTreeMap<String, f64>,
    /// Whether a row may lack some of the words.
    #[serde(rename = "match")]
    pub matching: Matching,
    /// Whether words that no row has are corrected.
    pub typos: bool,
    /// Text fields in which no corrected word is looked for.
    pub exact_fields: Vec<String>,
    /// Text fields that are searched as the text that a reader sees.
    pub html_fields: Vec<String>,
    /// The language of each text field that differs from the collection's.
    #[serde(deserialize_with = "by_dotted_path")]
    pub languages: BTreeMap<String, String>,
    /// What orders the rows that match about equally.
    pub boosts: Vec<Boost>,
    #[serde(rename = "synonyms")]
    written_synonyms: Vec<Vec<String>>,
    /// Words and phrases that stand for one another.
    #[serde(skip)]
    pub synonyms: Synonyms,
    /// It changes with any setting that changes an answer.
    #[serde(skip)]
    pub hash: u64,
}

/// Which rows a search of several words may give.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Matching {
    /// Only those with every word.
    All,
    /// Those with every word or, if there are none, those with some.
    Best,
}

impl Default for SearchSettings {
    fn default() -> Self {
        Self {
            weights: BTreeMap::new(),
            matching: Matching::Best,
            typos: true,
            exact_fields: Vec::new(),
            html_fields: Vec::new(),
            languages: BTreeMap::new(),
            boosts: Vec::new(),
            written_synonyms: Vec::new(),
            synonyms: Synonyms::default(),
            hash: 0,
        }
    }
}

impl SearchSettings {
    /// That of a text field of `collection`.
    pub fn language_of<'a>(&'a self, collection: &'a Collection, field: &str) -> Language<'a> {
        let name = self.languages.get(field).or(collection.language.as_ref());
        Language(name.map(String::as_str))
    }

    /// Whether the field is among `html_fields`.
    pub fn is_html(&self, field: &str) -> bool {
        self.html_fields.iter().any(|name| name == field)
    }

    /// Those of its settings that change a document.
    pub(crate) fn document_settings(&self, collection: &Collection) -> String {
        format!(
            "search {:?} {:?} {:?}",
            collection.language, self.languages, self.html_fields
        )
    }

    pub(super) fn complete(mut self, collection: &Collection) -> Result<Self> {
        if collection.shape.fixed_columns().is_some() {
            return Err(usage!(
                "the table `search` needs shape = \"columns\"; remove it from a preset's collection"
            ));
        }
        check_fields(collection, "weights", self.weights.keys())?;
        check_fields(collection, "exact_fields", &self.exact_fields)?;
        check_fields(collection, "html_fields", &self.html_fields)?;
        check_fields(collection, "languages", self.languages.keys())?;
        for (field, weight) in &self.weights {
            within(&format!("search.weights.{field}"), *weight, 0.01..=1000.0)?;
        }
        for (field, name) in &self.languages {
            language::check(name).map_err(|error| usage!("search.languages.{field}: {error}"))?;
        }
        if self.boosts.len() > MAX_BOOSTS {
            return Err(usage!(
                "search.boosts has {} entries; keep at most {MAX_BOOSTS}",
                self.boosts.len()
            ));
        }
        self.hash = xxh3_64(format!("{self:?} {:?}", collection.language).as_bytes());
        let language = Language(collection.language.as_deref());
        self.synonyms = Synonyms::new(&self.written_synonyms, language)?;
        Ok(self)
    }
}

fn check_fields<'a>(
    collection: &Collection,
    setting: &str,
    fields: impl IntoIterator<Item = &'a String>,
) -> Result<()> {
    let mut fields = fields.into_iter();
    match fields.find(|field| !collection.text_fields.contains(field)) {
        None => Ok(()),
        Some(field) => Err(usage!(
            "search.{setting} names {field:?}, which is not among text_fields; add it there, \
             or use some of: {}",
            collection.text_fields.join(", ")
        )),
    }
}

/// TOML reads `brand.name = 2` as a table in a table, and `"brand.name" = 2` as one key. Both mean
/// the same here.
fn by_dotted_path<'de, D, T>(deserializer: D) -> Result<BTreeMap<String, T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    let mut pending = Vec::from_iter(toml::Table::deserialize(deserializer)?);
    let mut values = BTreeMap::new();
    while let Some((path, value)) = pending.pop() {
        if let toml::Value::Table(inner) = value {
            let with_path = |(name, value)| (format!("{path}.{name}"), value);
            pending.extend(inner.into_iter().map(with_path));
            continue;
        }
        let with_name = |error: toml::de::Error| {
            serde::de::Error::custom(format!("{path:?}: {}", error.message()))
        };
        let value = value.try_into().map_err(with_name)?;
        values.insert(path, value);
    }
    Ok(values)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Settings;

    fn parse(lines: &str) -> Result<SearchSettings> {
        let text = format!(
            "[collections.c]\ntable = 't'\ntext_fields = ['name', 'brand.name']\n\
             [collections.c.search]\n{lines}"
        );
        let mut settings = Settings::parse(text.as_bytes())?;
        Ok(settings.collections.remove("c").unwrap().search.unwrap())
    }

    #[test]
    fn a_path_may_be_quoted_or_dotted_and_each_setting_changes_the_hash() {
        let quoted = parse("weights = { 'brand.name' = 2 }").unwrap();
        assert_eq!(quoted, parse("weights.brand.name = 2.0").unwrap());
        for other in ["", "typos = false", "synonyms = [['a', 'b']]"] {
            assert_ne!(parse(other).unwrap().hash, quoted.hash);
        }
    }

    #[test]
    fn mistakes_are_named() {
        for (lines, cause) in [
            ("weights.title = 2", "use some of: name, brand.name"),
            ("weights.name = 0", "from 0.01 to 1000"),
            ("weights.name = nan", "from 0.01 to 1000"),
            ("weights.name = 'high'", "\"high\""),
            ("exact_fields = ['sku']", "\"sku\""),
            ("html_fields = ['body']", "\"body\""),
            ("languages.name = 'de'", "german"),
            ("match = 'any'", "best"),
            ("synonyms = [['sofa']]", "2 to 50"),
            ("synonyms = [['sofa', '?']]", "\"?\""),
            ("typo = true", "typos"),
            ("boosts = [{ by = 2 }]", "one of `where`"),
            ("boosts = [{ where = 'a =' }]", "at character 4"),
            ("boosts = [{ field = 'a', by = 0 }]", "from 0.01"),
            ("boosts = [{ field = 'a', half_life = '1d' }]", "`recent`"),
            ("boosts = [{ recent = 'a', half_life = '30' }]", "\"30\""),
        ] {
            let error = parse(lines).unwrap_err().to_string();
            assert!(error.contains(cause), "{lines}: {error}");
        }
        let error = Settings::parse(b"[collections.image.search]").unwrap_err();
        assert!(error.to_string().contains("preset"), "{error}");
    }
}
