//! Finds the lines of the settings file that an error about a collection's source leads back to.
//! Pure.

use toml::de::{DeTable, DeValue};

/// A line is quoted up to this many characters.
const QUOTED_LENGTH: usize = 100;

/// Where each of the collections' settings stands in the file.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SettingLines(Vec<Line>);

/// One text that a setting holds, or the name of one of its tables.
#[derive(Clone, Debug, PartialEq)]
struct Line {
    /// `None` under `defaults`.
    collection: Option<String>,
    /// The dotted key inside the collection.
    setting: String,
    text: String,
    number: usize,
    quoted: String,
}

/// Collects the lines of one collection, or of `defaults`.
struct LineReader<'a> {
    file: &'a str,
    collection: Option<&'a str>,
    /// Where each line of the file starts.
    starts: &'a [usize],
    found: &'a mut Vec<Line>,
}

impl SettingLines {
    pub(super) fn read(file: &str) -> Self {
        let Ok(root) = DeTable::parse(file) else {
            return Self::default();
        };
        let mut starts = vec![0];
        starts.extend(file.match_indices('\n').map(|(position, _)| position + 1));
        let mut found = Vec::new();
        let mut read = |collection, value| {
            LineReader {
                file,
                collection,
                starts: &starts,
                found: &mut found,
            }
            .read_value("", value);
        };
        for (section, value) in root.get_ref() {
            match (section.get_ref().as_ref(), value.get_ref()) {
                ("defaults", _) => read(None, value),
                ("collections", DeValue::Table(collections)) => {
                    for (name, value) in collections {
                        read(Some(name.get_ref().as_ref()), value);
                    }
                }
                _ => {}
            }
        }
        found.sort_by_key(|line| line.number);
        Self(found)
    }

    /// Says which lines to change for `error`, which is about the collection's source.
    pub fn advice(&self, collection: &str, error: &str) -> String {
        let own = self.0.iter().filter(|line| {
            line.collection
                .as_deref()
                .is_none_or(|name| name == collection)
        });
        let own = Vec::from_iter(own);
        let name = missing_name(error);
        let mut lines = own.clone();
        lines.retain(|line| name.is_some_and(|name| line.mentions(name, error)));
        if lines.is_empty() {
            lines = own;
            lines.retain(|line| line.is_named_in(error));
        }
        lines.dedup_by_key(|line| line.number);
        if lines.is_empty() {
            return format!(
                "a default of collections.{collection} no longer fits; add its setting to the settings file"
            );
        }
        let listed = lines
            .iter()
            .map(|line| format!("line {} (`{}`)", line.number, line.quoted));
        format!(
            "in the settings file, change {}",
            Vec::from_iter(listed).join(" and ")
        )
    }
}

impl Line {
    fn mentions(&self, name: &str, error: &str) -> bool {
        // An error inside an included table starts with that entry's key.
        let entry = error
            .split([':', ' '])
            .next()
            .filter(|key| key.starts_with("include."));
        let entry = entry.map(|key| key.trim_end_matches(".filter"));
        if entry.is_some_and(|entry| {
            !self.setting.starts_with(entry) && self.setting.starts_with("include")
        }) {
            return false;
        }
        let is_in_word = |character: char| character.is_alphanumeric() || character == '_';
        self.text.match_indices(name).any(|(start, _)| {
            !self.text[..start].ends_with(is_in_word)
                && !self.text[start + name.len()..].starts_with(is_in_word)
        })
    }

    fn is_named_in(&self, error: &str) -> bool {
        let setting = &self.setting;
        !setting.is_empty()
            && (error.starts_with(&format!("{setting}:"))
                || error.contains(&format!("`{setting}`")))
    }
}

/// The first name in quotes, or the one that Postgres says does not exist.
fn missing_name(error: &str) -> Option<&str> {
    if let Some(quoted) = error.split('"').nth(1) {
        return Some(quoted).filter(|name| !name.is_empty());
    }
    let (before, _) = error.split_once(" does not exist")?;
    let called = before
        .strip_suffix(')')
        .and_then(|call| call.rsplit_once('('));
    called
        .map_or(before, |(function, _)| function)
        .rsplit([' ', '.'])
        .next()
}

impl LineReader<'_> {
    fn read_value(&mut self, setting: &str, value: &toml::Spanned<DeValue<'_>>) {
        match value.get_ref() {
            DeValue::String(text) => self.add(setting, text, value.span().start),
            DeValue::Array(values) => values
                .iter()
                .for_each(|value| self.read_value(setting, value)),
            DeValue::Table(entries) => {
                // These keys name a table or a column themselves.
                let has_names = matches!(
                    setting.rsplit('.').next(),
                    Some("include" | "on" | "through_on")
                );
                for (key, value) in entries {
                    let inner = format!("{setting}.{}", key.get_ref());
                    let inner = inner.trim_start_matches('.');
                    if has_names {
                        self.add(inner, key.get_ref(), key.span().start);
                    }
                    self.read_value(inner, value);
                }
            }
            _ => {}
        }
    }

    fn add(&mut self, setting: &str, text: &str, position: usize) {
        let number = self.starts.partition_point(|start| *start <= position);
        let line = self.file[self.starts[number - 1]..].trim_start_matches([' ', '\t']);
        self.found.push(Line {
            collection: self.collection.map(String::from),
            setting: setting.to_owned(),
            text: text.to_owned(),
            number,
            quoted: line
                .chars()
                .take(QUOTED_LENGTH)
                .take_while(|character| *character != '\n')
                .collect(),
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = "\
[collections.other]
table = 'name'
[collections.c]
table = 'items'
columns = [
  'id',
  'name',
]
text_fields = ['name', 'nickname']
filter = 'is_cheap(t.price)'
[collections.c.include.brand]
columns = ['label']
[collections.c.include.maker]
columns = ['label']";

    #[test]
    fn an_error_leads_to_the_lines_that_name_what_is_gone() {
        let lines = SettingLines::read(FILE);
        for (error, wanted) in [
            (
                "public.items has no column \"name\"; it has: id",
                vec![7, 9],
            ),
            ("there is no table or view \"items\"", vec![4]),
            (
                "cannot read items (Postgres: column t.price does not exist)",
                vec![10],
            ),
            (
                "cannot read items (Postgres: function is_cheap(integer) does not exist)",
                vec![10],
            ),
            (
                "include.maker: public.maker has no column \"label\"",
                vec![14],
            ),
            (
                "include.brand: there is no table or view \"brand\"",
                vec![11],
            ),
            ("include.brand: no foreign key joins the two", vec![11]),
            ("public.items has no column \"code\"", vec![]),
        ] {
            let advice = lines.advice("c", error);
            let numbers = (1..20).filter(|number| advice.contains(&format!("line {number} ")));
            assert_eq!(Vec::from_iter(numbers), wanted, "{error}: {advice}");
        }
    }
}
