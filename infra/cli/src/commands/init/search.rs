//! Chooses a collection's `search` table from the names and values of its text columns. Pure.

use std::collections::BTreeSet;

use freshet_shared::internal::words::split;
use toml::{Table, Value};

use super::section::Section;

const TITLE_WEIGHT: i64 = 3;
/// For a short text such as an author or a tag, and for the title of an included row.
const LABEL_WEIGHT: i64 = 2;
const MAX_WORDS_OF_A_LABEL: usize = 6;

const TITLE_NAMES: &str = "headline heading name question subject title";
const PROSE_NAMES: &str =
    "abstract answer bio body comment comments content description details html note notes text";
const CODE_NAMES: &str = "barcode code ean gtin id identifier isbn phone postcode sku upc uuid zip";
const ADDRESS_NAMES: &str = "email href link path slug uri url";
/// Each with the ending of a column's name that stands for it, as in `name_de`.
const LANGUAGES: [[&str; 2]; 8] = [
    ["de", "german"],
    ["es", "spanish"],
    ["fr", "french"],
    ["it", "italian"],
    ["nl", "dutch"],
    ["pt", "portuguese"],
    ["ru", "russian"],
    ["sv", "swedish"],
];
const HTML_SIGNS: [&str; 9] = [
    "</", "<br", "<p>", "<li>", "<img ", "&amp;", "&nbsp;", "acute;", "&#",
];

/// One of `text_fields`.
pub struct TextColumn {
    /// With dots, if it is in an included table.
    pub path: String,
    /// Empty where the table has no rows, or they could not be read.
    pub samples: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    Title,
    /// A short text.
    Label,
    /// One that names a single thing, so that a similar one is of no use.
    Code,
    /// A URL, a path or an e-mail address.
    Address,
    Prose,
}

pub fn add_section(collection: &mut Section, columns: &[TextColumn]) {
    let mut weights = Table::new();
    let mut languages = Table::new();
    let mut exact_fields = Vec::new();
    let mut html_fields = Vec::new();
    for (column, role) in columns.iter().zip(roles(columns)) {
        let path = &column.path;
        let weight = match (role, column.is_included()) {
            (Role::Title, false) => Some(TITLE_WEIGHT),
            (Role::Title, true) | (Role::Label | Role::Code, false) => Some(LABEL_WEIGHT),
            _ => None,
        };
        weights.extend(weight.map(|weight| (path.clone(), weight.into())));
        languages.extend(column.language().map(|name| (path.clone(), name.into())));
        if matches!(role, Role::Code | Role::Address) {
            exact_fields.push(path.as_str());
        }
        if column.is_html(role) {
            html_fields.push(path.as_str());
        }
    }
    let section = collection.inner_table("search");
    section.comment("How much a word counts in a field. Any other text field counts 1.");
    section.set("weights", Value::Table(weights));
    if !exact_fields.is_empty() {
        section.comment("No typo is corrected to a word of these.");
        section.set("exact_fields", exact_fields);
    }
    if !html_fields.is_empty() {
        section.comment("These are searched as the text that a reader sees.");
        section.set("html_fields", html_fields);
    }
    if !languages.is_empty() {
        section.set("languages", Value::Table(languages));
    }
    section.comment("Words that stand for one another, such as [\"sofa\", \"couch\"], go in here.");
    section.comment("synonyms = []");
}

/// Where no name tells the title, it is the first short text that differs from row to row.
fn roles(columns: &[TextColumn]) -> Vec<Role> {
    let mut roles = Vec::from_iter(columns.iter().map(TextColumn::role));
    let own = || (0..columns.len()).filter(|position| !columns[*position].is_included());
    if own().all(|position| roles[position] != Role::Title) {
        let may_be_title =
            |at: &usize| roles[*at] == Role::Label && columns[*at].is_mostly_distinct();
        if let Some(position) = own().find(may_be_title) {
            roles[position] = Role::Title;
        }
    }
    roles
}

impl TextColumn {
    fn is_included(&self) -> bool {
        self.path.contains('.')
    }

    /// In lower case, from `unit_price` and `unitPrice` alike.
    fn words_of_name(&self) -> Vec<String> {
        let name = self.path.rsplit('.').next().unwrap_or_default();
        let mut words = Vec::new();
        for word in split(name) {
            words.extend(word.camel_case_parts(name));
            words.push(word.text);
        }
        words
    }

    /// The last word that says anything decides, as in `email_subject`.
    fn role_by_name(&self) -> Option<Role> {
        let role_of = |word: &String| {
            let is_among = |names: &str| names.split(' ').any(|name| name == word);
            match word {
                _ if is_among(ADDRESS_NAMES) => Some(Role::Address),
                _ if is_among(CODE_NAMES) => Some(Role::Code),
                _ if is_among(TITLE_NAMES) => Some(Role::Title),
                _ if is_among(PROSE_NAMES) => Some(Role::Prose),
                _ => None,
            }
        };
        self.words_of_name().iter().rev().find_map(role_of)
    }

    /// The share of the samples that pass. It is 0 with no samples.
    fn share(&self, passes: impl Fn(&str) -> bool) -> f64 {
        let passed = self.samples.iter().filter(|value| passes(value)).count();
        passed as f64 / self.samples.len().max(1) as f64
    }

    fn is_mostly_distinct(&self) -> bool {
        2 * BTreeSet::from_iter(&self.samples).len() > self.samples.len()
    }

    fn role(&self) -> Role {
        let is_address = |value: &str| !value.contains(' ') && value.contains(['/', '@']);
        let is_code = |value: &str| !value.contains(' ') && value.contains(char::is_numeric);
        let is_short = |value: &str| value.split_whitespace().count() <= MAX_WORDS_OF_A_LABEL;
        let by_name = self.role_by_name();
        if by_name != Some(Role::Title) && self.share(is_address) > 0.8 {
            Role::Address
        } else if let Some(role) = by_name {
            role
        } else if self.share(is_code) > 0.8 {
            Role::Code
        } else if self.share(is_short) > 0.8 {
            Role::Label
        } else {
            Role::Prose
        }
    }

    /// Editors write prose as HTML. In a short text, a tag is more often part of what it says.
    fn is_html(&self, role: Role) -> bool {
        let has_markup = |value: &str| {
            let value = value.to_lowercase();
            HTML_SIGNS.iter().any(|sign| value.contains(sign))
        };
        match role {
            Role::Address | Role::Code => false,
            Role::Prose => {
                self.path.to_lowercase().contains("html") || self.share(has_markup) >= 0.05
            }
            Role::Title | Role::Label => self.share(has_markup) > 0.5,
        }
    }

    fn language(&self) -> Option<&'static str> {
        let (_, ending) = self.path.rsplit_once('_')?;
        let found = LANGUAGES.iter().find(|[code, _]| *code == ending);
        found.map(|[_, name]| *name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(columns: &[(&str, &[&str])]) -> Value {
        let column = |(path, samples): &(&str, &[&str])| TextColumn {
            path: path.to_string(),
            samples: samples.iter().map(|value| value.to_string()).collect(),
        };
        let mut section = Section::of_collection("c");
        add_section(&mut section, &Vec::from_iter(columns.iter().map(column)));
        let file: Table = section.to_string().parse().unwrap();
        file["collections"]["c"]["search"].clone()
    }

    #[test]
    fn names_and_values_choose_the_settings() {
        let search = chosen(&[
            ("productName", &["<b>Tin</b>", "Pan", "Lid"]),
            ("name_de", &[]),
            ("maker", &["Tinworks"]),
            ("ref", &["KRX-1", "KRX-2"]),
            ("photo", &["img/a.png"]),
            ("story", &["<p>It is a tin for all of your tea</p>"]),
            ("email_body", &["a < b"]),
            ("brand.name", &["Northlight"]),
            ("brand.city", &["Leeds"]),
        ]);
        let wanted = toml::toml! {
            weights = { productName = 3, name_de = 3, maker = 2, ref = 2, "brand.name" = 2 }
            exact_fields = ["ref", "photo"]
            html_fields = ["story"]
            languages = { name_de = "german" }
        };
        assert_eq!(search, Value::Table(wanted));
    }

    #[test]
    fn with_no_known_name_the_first_distinct_short_text_is_the_title() {
        let search = chosen(&[("art", &["Topf", "Topf"]), ("ware", &["Kessel", "Pfanne"])]);
        assert_eq!(search["weights"]["ware"].as_integer(), Some(TITLE_WEIGHT));
    }
}
