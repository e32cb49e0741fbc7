//! What a name in a condition stands for, and in which rows that has a value. Pure.

use freshet_shared::internal::condition::{
    FieldFacts, Mistake, Name, Parsed, Place, UNINDEXED_FIELD, Unindexed, fixed_lists,
};
use freshet_shared::internal::field_of_copy;
use serde_json::Value;

use super::rows::Rows;
use crate::fields::ExactField;
use crate::live_index::{LiveIndex, choices};
use crate::mapping::{PropertyKind, is_within, paths_to};

/// What stands for a value, whether or not that is indexed.
const VALUES: [Unindexed; 3] = [Unindexed::High, Unindexed::Low, Unindexed::Other];

/// The rows that a part of a condition is about: the documents or, inside `EXISTS`, included rows.
#[derive(Clone, Copy)]
pub(super) struct Level<'a> {
    pub index: &'a LiveIndex<'a>,
    /// That of the include, or empty.
    pub path: &'a str,
}

/// A field or an include.
pub(super) struct Subject<'a> {
    level: Level<'a>,
    /// From the top of the document.
    pub path: String,
    pub place: Place,
    /// `None` for an include, and for a field that has no exact values, such as a place.
    pub exact: Option<ExactField>,
}

impl<'a> Level<'a> {
    pub fn subject(self, name: &Name) -> Parsed<Subject<'a>> {
        for spelling in [&name.folded, &name.as_written] {
            let mut paths = vec![spelling.clone()];
            if !self.path.is_empty() {
                // Inside `EXISTS comments`, a name may also start with `comments.`.
                paths.retain(|path| path != self.path && is_within(path, self.path));
                paths.insert(0, format!("{}.{spelling}", self.path));
            }
            for path in paths {
                let exact = self.index.find(&path);
                if exact.is_some() || self.has_inexact(&path) {
                    return Ok(Subject {
                        level: self,
                        path,
                        place: name.place,
                        exact,
                    });
                }
            }
        }
        Err(Mistake::at(name.place, self.lacks(&name.as_written)))
    }

    fn has_inexact(self, path: &str) -> bool {
        let index = self.index;
        let is_a_place_or_text = matches!(
            index.type_of(path),
            Some("geo_point" | "geo_shape" | "text")
        );
        match index.mapping().kind_of(path) {
            _ if is_within(path, "freshet") => false,
            Some(PropertyKind::Object | PropertyKind::Nested) => !index.hidden.covers(path),
            _ => is_a_place_or_text && !index.hidden.reveals_any(path),
        }
    }

    fn lacks(self, name: &str) -> String {
        if self.path.is_empty() {
            return self.index.lacks(name);
        }
        let prefix = format!("{}.", self.path);
        let paths = self.index.listed().into_keys();
        let members =
            Vec::from_iter(paths.filter_map(|path| Some(path.strip_prefix(&prefix)?.to_owned())));
        format!(
            "a row of {:?} has no field \"{name:.100}\" with exact values; {}",
            self.path,
            choices(name, members.iter())
        )
    }
}

impl<'a> Subject<'a> {
    pub fn index(&self) -> &'a LiveIndex<'a> {
        self.level.index
    }

    pub fn mistake(&self, message: String) -> Mistake {
        Mistake::at(self.place, message)
    }

    pub fn facts(&self) -> Option<&'a FieldFacts> {
        self.index().mapping().facts.get(&self.path)
    }

    /// From the first step inside its level to its own.
    fn steps(&self) -> impl DoubleEndedIterator<Item = &str> {
        paths_to(&self.path).filter(|step| step.len() > self.level.path.len())
    }

    /// The first list of included rows that it is, or lies in.
    fn list(&self) -> Parsed<Option<&str>> {
        let index = self.index();
        let collection = &index.collection;
        for step in self.steps() {
            let is_list = match index.mapping().facts.get(step) {
                Some(facts) => facts.is_list,
                None if collection.includes(step) => {
                    return Err(self.mistake(format!(
                        "an earlier release built the index, which does not say whether {step:?} is a list; \
                         run `freshet reprocess {}`",
                        collection.name
                    )));
                }
                None => fixed_lists(collection.shape).contains(&step),
            };
            if is_list {
                return Ok(Some(step));
            }
        }
        Ok(None)
    }

    /// False only where that is certain.
    pub fn may_have_several_values(&self) -> bool {
        let is_plain = self.facts().is_some_and(|facts| !facts.is_array);
        !(is_plain && matches!(self.list(), Ok(None)))
    }

    /// Turns rows of the include that holds it into rows of its level.
    pub fn on_its_level(&self, rows: Rows) -> Rows {
        let mapping = self.index().mapping();
        let is_nested = |step: &&str| mapping.kind_of(step) == Some(PropertyKind::Nested);
        match self.steps().rfind(is_nested) {
            Some(include) => rows.parents(include),
            None => rows,
        }
    }

    /// The rows with one of these notes on it. An included row has none of its own.
    pub fn noted(&self, kinds: &[Unindexed]) -> Rows {
        if kinds.is_empty()
            || !self.level.path.is_empty()
            || !self.index().has_field(UNINDEXED_FIELD)
        {
            return Rows::none();
        }
        let notes = kinds.iter().map(|kind| kind.note(&self.path));
        Rows::on_field("terms", UNINDEXED_FIELD, Value::from_iter(notes))
    }

    /// Of the include that holds it. A text field has its words also where it is too long for an
    /// exact value.
    pub fn indexed(&self) -> Parsed<Rows> {
        if self.path.contains('*') {
            return Err(self.mistake(format!(
                "the engine reads the * in {:?} as a pattern, so it cannot tell where that is NULL; give the column \
                 another name in the setting `fields`", self.path
            )));
        }
        let copy = field_of_copy(&self.path);
        Ok(match self.index().mapping().kind_of(&self.path) {
            Some(PropertyKind::Nested) => Rows::all(),
            _ if self.index().has_field(&copy) => Rows::with_a_value(&copy),
            _ => Rows::with_a_value(&self.path),
        })
    }

    /// The rows in which it has at least one value or included row.
    pub fn with_any_value(&self) -> Parsed<Rows> {
        Ok(Rows::in_any([
            self.on_its_level(self.indexed()?),
            self.noted(&VALUES),
        ]))
    }

    /// A list of included rows counts as NULL if it is empty, as its `array_agg` would be.
    pub fn not_null(&self) -> Parsed<Rows> {
        if let Some(list) = self.list()?.filter(|list| *list != self.path) {
            let member = &self.path[list.len() + 1..];
            return Err(self.mistake(format!(
                "the index cannot tell which rows of {list:?} lack a value; make that include nested, and \
                 write EXISTS {list} ({member} IS NULL). For no rows at all, write NOT EXISTS {list}"
            )));
        }
        self.refuse_array_of_a_child()?;
        let arrays = self.noted(&[Unindexed::EmptyArray, Unindexed::NullItem]);
        Ok(Rows::in_any([
            self.with_any_value()?,
            self.if_array(arrays),
        ]))
    }

    /// The rows in which a comparison that holds for no item is false, and not unknown.
    pub fn with_every_value_known(&self) -> Parsed<Rows> {
        if self.list()?.is_some() {
            return Ok(Rows::all());
        }
        self.refuse_array_of_a_child()?;
        let empty = self.if_array(self.noted(&[Unindexed::EmptyArray]));
        let with_a_null = self.if_array(self.noted(&[Unindexed::NullItem]));
        Ok(Rows::in_any([self.with_any_value()?, empty]).without(with_a_null))
    }

    fn is_array(&self) -> bool {
        self.facts().is_some_and(|facts| facts.is_array)
    }

    /// It spares the engine a clause that finds nothing.
    fn if_array(&self, rows: Rows) -> Rows {
        if self.is_array() { rows } else { Rows::none() }
    }

    fn refuse_array_of_a_child(&self) -> Parsed<()> {
        if self.level.path.is_empty() || !self.is_array() {
            return Ok(());
        }
        Err(self.mistake(format!(
            "in an included row, the index cannot tell an empty {:?} from NULL; write (... = value) IS NOT TRUE, \
             which keeps both",
            self.path
        )))
    }
}
