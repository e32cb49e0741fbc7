//! The fields that a table's columns, computed fields and included tables become, each with its
//! SQL. Pure.

use anyhow::Result;

use super::node::{Included, Node, in_include};
use super::schema::{SelectedColumn, Selection};
use super::value_type::ValueType;
use super::{Table, related_sql};
use crate::document::cell::CellType;
use crate::document::columns::{Field, FieldType, Members};
use crate::settings::{Collection, Contents};
use crate::usage;

const RESERVED: [&str; 4] = ["sensitivity", "fingerprints", "weighted_tags", "freshet"];

/// False for the names of freshet's own fields, and for those that the engine would misread.
pub fn is_field_name(name: &str) -> bool {
    !RESERVED.contains(&name) && !name.starts_with('_') && is_member_name(name)
}

/// Whether a field of an included table can have this name. There, none is reserved.
fn is_member_name(name: &str) -> bool {
    !name.contains('.') && !name.trim().is_empty()
}

/// One entry of the setting `columns`, as `name` or `name::type`.
pub(super) struct ColumnEntry<'a> {
    pub name: &'a str,
    pub cast: Option<&'a str>,
}

impl<'a> ColumnEntry<'a> {
    pub fn parse(entry: &'a str, table: &Table) -> Self {
        match entry.rsplit_once("::") {
            Some((name, cast)) if !table.has(entry) => Self {
                name,
                cast: Some(cast),
            },
            _ => Self {
                name: entry,
                cast: None,
            },
        }
    }
}

/// The entries of `columns`. Where that means all, a computed or included field takes the place of
/// a column of its name.
pub(super) fn column_entries(node: &Node, contents: Contents<'_>) -> Vec<String> {
    if let Some(listed) = contents.columns {
        return listed.to_vec();
    }
    let names = node.table.columns.iter().map(|column| column.name.clone());
    names
        .filter(|name| !node.withheld.contains(name))
        .filter(|name| !contents.fields.contains_key(name) && !contents.include.contains_key(name))
        .collect()
}

/// Each field at the top of the document, with the SQL that gives its value as JSON text.
pub(super) fn select(collection: &Collection, root: &Node) -> Result<Selection> {
    let contents = collection.contents();
    let mut columns = column_entries(root, contents);
    let score_column = collection
        .popularity
        .as_ref()
        .map(|popularity| &popularity.score_column);
    // The score comes unasked.
    columns.extend(
        score_column
            .filter(|score| root.table.has(score) && !columns.contains(score))
            .cloned(),
    );

    // So does the vector.
    let vector_column = collection.vector_column().filter(|name| {
        let is_listed = |entry: &String| ColumnEntry::parse(entry, &root.table).name == *name;
        root.table.has(name)
            && !contents.fields.contains_key(*name)
            && !columns.iter().any(is_listed)
    });
    columns.extend(vector_column.cloned());
    let place = Place {
        collection,
        path: String::new(),
        is_value: false,
        is_in_list: false,
        is_in_nested: false,
    };
    let mut selection = Selection::default();
    for Selected {
        mut field,
        json_sql,
    } in place.select(root, contents, &columns)?
    {
        check_name(collection, &field.name)?;
        if score_column == Some(&field.name) {
            field.field_type = FieldType::Score;
        }
        let sql = format!("{json_sql}::text COLLATE \"C\"");
        selection.columns.push(SelectedColumn {
            name: field.name.clone(),
            sql,
            cell_type: CellType::Text,
        });
        selection.fields.push(field);
    }
    check_named_fields(collection, &selection.fields)?;
    check_embedded_fields(collection, &selection.fields)?;
    Ok(selection)
}

struct Selected {
    field: Field,
    /// Of type `json`.
    json_sql: String,
}

/// Where in the document a table's fields go.
struct Place<'a> {
    collection: &'a Collection,
    /// Empty at the top.
    path: String,
    /// The table's only field stands at `path` itself.
    is_value: bool,
    is_in_list: bool,
    is_in_nested: bool,
}

impl Place<'_> {
    fn select(
        &self,
        node: &Node,
        contents: Contents<'_>,
        columns: &[String],
    ) -> Result<Vec<Selected>> {
        let mut selected = Vec::new();
        for written in columns {
            selected.push(self.column(node, written)?);
        }
        for (name, sql) in contents.fields {
            let setting = format!("fields.{name}");
            let value_type = &node.computed_types[name];
            selected.push(self.computed(&setting, name, &node.bind(sql), value_type)?);
        }
        for included in &node.includes {
            selected.push(
                self.included(included)
                    .map_err(|error| in_include(&included.name, error))?,
            );
        }
        for (position, Selected { field, .. }) in selected.iter().enumerate() {
            let name = &field.name;
            if selected[..position]
                .iter()
                .any(|earlier| earlier.field.name == *name)
            {
                return Err(usage!(
                    "columns, fields and include name {name:?} twice; keep one"
                ));
            }
            if !self.is_value && !is_member_name(name) {
                return Err(unusable_name(name));
            }
        }
        Ok(selected)
    }

    fn column(&self, node: &Node, written: &str) -> Result<Selected> {
        let ColumnEntry { name, cast } = ColumnEntry::parse(written, &node.table);
        let mut value = node.table.sql(name)?;
        let mut value_type = ValueType::of_column(node.table.column(name)?);
        if let Some(cast) = cast {
            value += &format!("::{cast}");
            value_type = node.cast_types.get(cast).cloned().ok_or_else(|| {
                usage!("`columns` has {written:?}, and Postgres knows no type {cast:?}; correct the cast")
            })?;
        }
        if self.is_vector_column(name) {
            return self.vector_column(name, &value, &value_type);
        }
        if let Some(suggested) = value_type.suggested_cast() {
            return Err(usage!(
                "column {name:?} is {}, which no field can carry; \
                 in `columns`, write it as \"{name}{suggested}\"{} or leave it out",
                value_type.declared,
                value_type.other_advice()
            ));
        }
        self.of_type(name, &value, &value_type)
    }

    fn computed(
        &self,
        setting: &str,
        name: &str,
        sql: &str,
        value_type: &ValueType,
    ) -> Result<Selected> {
        if self.is_vector_column(name) {
            return self.vector_column(name, &format!("({sql}\n)"), value_type);
        }
        if let Some(suggested) = value_type.suggested_cast() {
            return Err(usage!(
                "{setting} is {}, which no field can carry; cast it with {suggested}{}",
                value_type.declared,
                value_type.other_advice()
            ));
        }
        // The line break ends a comment. The cast gives a bare string constant its type.
        let cast = if value_type.declared == "text" {
            "::text"
        } else {
            ""
        };
        self.of_type(name, &format!("({sql}\n){cast}"), value_type)
    }

    fn is_vector_column(&self, name: &str) -> bool {
        self.path.is_empty()
            && self
                .collection
                .vector_column()
                .is_some_and(|column| column == name)
    }

    /// The field that `embedding.column` names.
    fn vector_column(&self, name: &str, value: &str, value_type: &ValueType) -> Result<Selected> {
        let declared = &value_type.declared;
        let json_sql = value_type.vector_json_sql(value).ok_or_else(|| {
            usage!(
                "embedding.column names {name:?}, which is {declared}; name a vector, or an array of numbers"
            )
        })?;
        let given = self
            .collection
            .embedding
            .as_ref()
            .and_then(|each| each.dimensions);
        let mut field = Field::at(name, name, FieldType::Vector);
        field.facts = value_type.facts();
        field.facts.is_array = false;
        field.dimensions = match (value_type.vector_length(), given) {
            (Some(own), Some(given)) if own != given => {
                return Err(usage!(
                    "embedding.dimensions is {given}, and {name:?} is {declared}; leave the setting out"
                ));
            }
            (Some(length), _) | (None, Some(length)) => length,
            (None, None) => {
                return Err(usage!(
                    "embedding.column names {name:?}, whose type {declared} has no length; set embedding.dimensions"
                ));
            }
        };
        Ok(Selected { field, json_sql })
    }

    fn of_type(&self, name: &str, value: &str, value_type: &ValueType) -> Result<Selected> {
        let field_type = value_type
            .field_type()
            .expect("a type that needs no cast has a field");
        let mut field = Field::at(&self.path_of(name), name, field_type);
        field.facts = value_type.facts();
        match field_type {
            FieldType::Vector if self.is_in_list => {
                return Err(usage!(
                    "{name:?} is a vector, and the engine takes no list of those; leave it out"
                ));
            }
            FieldType::Vector => field.dimensions = value_type.dimensions().unwrap_or_default(),
            FieldType::Json => field.json_paths = self.json_paths_under(&field.path)?,
            _ => {}
        }
        Ok(Selected {
            field,
            json_sql: value_type.json_sql(value),
        })
    }

    fn included(&self, included: &Included) -> Result<Selected> {
        let Included {
            name,
            settings,
            node,
            is_list,
            ..
        } = included;
        if let Some(aggregate) = &included.aggregate {
            let sql = related_sql::aggregated(included, aggregate);
            return self.computed("aggregate", name, &sql, &aggregate.value_type);
        }
        let inside = Place {
            collection: self.collection,
            path: self.path_of(name),
            is_value: settings.is_value(),
            is_in_list: self.is_in_list || *is_list,
            is_in_nested: self.is_in_nested || settings.nested,
        };
        let contents = settings.contents();
        let mut members = inside.select(node, contents, &column_entries(node, contents))?;
        let mut row = if inside.is_value {
            let Selected { field, json_sql } = members.remove(0);
            Selected {
                field: field.renamed(name),
                json_sql,
            }
        } else {
            let values =
                Vec::from_iter(members.iter().map(|member| member.json_sql.as_str())).join(", ");
            let mut field = Field::at(&inside.path, name, FieldType::Related);
            let fields = members.into_iter().map(|member| member.field).collect();
            field.members = Members {
                fields,
                is_list: *is_list,
                is_nested: settings.nested,
            };
            Selected {
                field,
                json_sql: format!("to_json(ARRAY[{values}]::json[])"),
            }
        };
        row.field.facts.is_list = *is_list;
        let mut json_sql = related_sql::subquery(included, &row.json_sql);
        if *is_list && self.collection.write_nulls {
            json_sql = format!("nullif({json_sql}::text, '[]')::json");
        }
        Ok(Selected {
            field: row.field,
            json_sql,
        })
    }

    fn path_of(&self, name: &str) -> String {
        match &self.path {
            path if self.is_value => path.clone(),
            path if path.is_empty() => name.to_owned(),
            path => format!("{path}.{name}"),
        }
    }

    /// The paths into the JSON field at `field_path` that the settings name.
    fn json_paths_under(&self, field_path: &str) -> Result<Vec<String>> {
        let is_under = |path: &str, outer: &str| {
            path.strip_prefix(outer)
                .is_some_and(|rest| rest.starts_with('.'))
        };
        let named = self
            .collection
            .named_fields()
            .filter(|path| is_under(path, field_path));
        let mut paths = Vec::from_iter(named.cloned());
        paths.sort();
        paths.dedup();
        for path in &paths {
            if self.is_in_nested {
                return Err(usage!(
                    "{path:?} leads into JSON inside `nested`; compute it with `fields` instead"
                ));
            }
            if !path.split('.').all(is_member_name) {
                return Err(usage!("the path {path:?} has an empty step; correct it"));
            }
            if let Some(outer) = paths.iter().find(|outer| is_under(path, outer)) {
                return Err(usage!(
                    "the settings name both {outer:?} and {path:?}, which lies inside it; keep one"
                ));
            }
        }
        Ok(paths)
    }
}

/// Every field that another setting names must be among those selected.
fn check_named_fields(collection: &Collection, fields: &[Field]) -> Result<()> {
    let texts = Field::text_paths(fields);
    if let Some(name) = collection
        .text_fields
        .iter()
        .find(|name| !texts.contains(name))
    {
        if name.contains('.') {
            return Err(usage!(
                "text_fields names {name:?}, which is no included text and no path into a JSON column; \
                 the texts are: {}",
                texts.join(", ")
            ));
        }
        return Err(usage!(
            "text_fields names {name:?}, which is no selected text column; \
             add \"{name}::text\" to `columns`"
        ));
    }
    let all = Field::all_of(fields);
    let roles = [
        &collection.source_field,
        &collection.provider_field,
        &collection.provider_flag,
    ];
    for name in roles.into_iter().flatten().chain(&collection.filter_fields) {
        if !texts.contains(name) && !all.iter().any(|field| field.path == *name) {
            return Err(usage!(
                "the settings use the column {name:?}, which is not selected; add it to `columns`"
            ));
        }
    }
    // After a rename, the column would be shown under its new name.
    let hidden = collection
        .access
        .iter()
        .flat_map(|access| &access.hidden_fields);
    for name in hidden {
        if !has_path(fields, name) {
            return Err(usage!(
                "access.hidden_fields names {name:?}, which is no field; correct the name. If its column was renamed \
                 or dropped, also list the old name in access.retired_fields, since the live index still has it"
            ));
        }
    }
    Ok(())
}

fn check_embedded_fields(collection: &Collection, fields: &[Field]) -> Result<()> {
    let Some(embedding) = &collection.embedding else {
        return Ok(());
    };
    let texts = Field::text_paths(fields);
    if let Some(name) = embedding.fields.iter().find(|name| !texts.contains(name)) {
        return Err(usage!(
            "embedding.fields names {name:?}, which is no selected text; use some of: {}",
            texts.join(", ")
        ));
    }
    let is_a_vector = |name: &String| {
        let mut vectors = fields
            .iter()
            .filter(|field| field.field_type == FieldType::Vector);
        vectors.any(|field| field.name == *name)
    };
    match &embedding.column {
        Some(name) if !is_a_vector(name) => Err(usage!(
            "embedding.column names {name:?}, which is no column of the table and no computed field; \
             correct the name"
        )),
        _ => Ok(()),
    }
}

/// Whether a document may have a value at this dotted path.
pub(super) fn has_path(fields: &[Field], path: &str) -> bool {
    let first_step = path.split('.').next().unwrap_or_default();
    let is_or_holds_it = |field: &&Field| match path.strip_prefix(&field.path) {
        Some("") => true,
        Some(rest) => rest.starts_with('.') && field.field_type == FieldType::Json,
        None => false,
    };
    let is_ours = RESERVED.contains(&first_step) || path == "mature";
    is_ours || Field::all_of(fields).iter().any(is_or_holds_it)
}

fn check_name(collection: &Collection, name: &str) -> Result<()> {
    if name == "mature" && collection.legacy_fields {
        return Err(usage!(
            "column \"mature\" has the name of a field that freshet writes; \
             set legacy_fields = false"
        ));
    }
    if is_field_name(name) {
        Ok(())
    } else {
        Err(unusable_name(name))
    }
}

fn unusable_name(name: &str) -> anyhow::Error {
    usage!(
        "no field can be named {name:?}; \
         leave the column out of `columns`, or give it another name in `fields`"
    )
}
