//! What one node of PGSync's schema puts into a document, after its transforms. It reads only the
//! catalog.

use anyhow::Result;
use freshet_shared::postgres::Session;
use freshet_shared::source::Table;
use freshet_shared::usage;
use serde_json::{Map, Value};

use super::field::{Field, Kind, literal};
use super::schema::{Concat, Node, OneOrList, Relationship};

pub struct Object {
    pub node: Node,
    pub table: Table,
    pub fields: Vec<Field>,
    pub children: Vec<Child>,
}

pub struct Child {
    pub label: String,
    pub relationship: Relationship,
    /// Its first field stands in place of an object.
    pub is_scalar: bool,
    pub is_list: bool,
    pub object: Object,
}

/// What has no counterpart, each with the table that it is about.
#[derive(Default)]
pub struct Warnings(pub Vec<String>);

impl Warnings {
    pub fn add(&mut self, node: &Node, text: &str) {
        self.0.push(format!("{}: {text}", node.table));
    }
}

impl Object {
    pub async fn read(session: &Session, node: Node, warnings: &mut Warnings) -> Result<Self> {
        let table = Table::require(session, &node.qualified(&node.table)).await?;
        let mut fields = Vec::new();
        if node.columns.is_empty() {
            fields.extend(table.columns.iter().map(Field::of_column));
        }
        for entry in &node.columns {
            match Field::parse(entry, &table)? {
                Some(field) if fields.iter().any(|earlier| earlier.name == field.name) => {}
                Some(field) => fields.push(field),
                None => warnings.add(
                    &node,
                    &format!("{entry:?} is left out, since PGSync gives no value for >>"),
                ),
            }
        }
        mind_secrets(&node, &mut fields, warnings);
        let mut children = Vec::new();
        for child in &node.children {
            children.push(Box::pin(Child::read(session, &table, child.clone(), warnings)).await?);
        }
        fields.retain(|field| children.iter().all(|child| child.label != field.name));

        let mut object = Self {
            node,
            table,
            fields,
            children,
        };
        object.transform(warnings);
        Ok(object)
    }

    /// In PGSync's order.
    fn transform(&mut self, warnings: &mut Warnings) {
        let transform = self.node.transform.clone();
        for (name, replacements) in &transform.replace {
            if !self
                .field_or_scalar(name)
                .is_some_and(|field| field.replace(replacements))
            {
                warnings.add(
                    &self.node,
                    &format!("replace of {name:?} is left out, since that is no text field"),
                );
            }
        }
        self.rename(&transform.rename, warnings);
        for concat in transform
            .concat
            .map(OneOrList::into_list)
            .unwrap_or_default()
        {
            self.concat(&concat, warnings);
        }
        for name in transform.other.keys() {
            warnings.add(&self.node, &format!("transform.{name} has no counterpart"));
        }
    }

    fn field_or_scalar(&mut self, name: &str) -> Option<&mut Field> {
        match self
            .children
            .iter_mut()
            .find(|child| child.is_scalar && child.label == name)
        {
            Some(child) => child.object.fields.first_mut(),
            None => self.fields.iter_mut().find(|field| field.name == name),
        }
    }

    /// All at once, so that two names can be swapped.
    fn rename(&mut self, names: &Map<String, Value>, warnings: &mut Warnings) {
        for old in names.keys().filter(|old| !self.has(old)) {
            warnings.add(
                &self.node,
                &format!("rename of {old:?} is left out, since there is no such field"),
            );
        }
        for field in &mut self.fields {
            match names.get(&field.name) {
                Some(Value::String(new)) => field.name.clone_from(new),
                Some(_) => warnings.add(
                    &self.node,
                    &format!("a rename inside {:?} has no counterpart", field.name),
                ),
                None => {}
            }
        }
        for child in &mut self.children {
            match names.get(&child.label) {
                Some(Value::String(new)) if !child.object.node.transform.rename.is_empty() => {
                    let text = format!(
                        "{:?} is renamed to {new:?}, which PGSync fails to do",
                        child.label
                    );
                    warnings.add(&self.node, &text);
                    child.label.clone_from(new);
                }
                Some(Value::String(new)) => child.label.clone_from(new),
                Some(Value::Object(inner)) => child.object.rename(inner, warnings),
                _ => {}
            }
        }
    }

    fn has(&self, name: &str) -> bool {
        self.fields.iter().any(|field| field.name == name)
            || self.children.iter().any(|child| child.label == name)
    }

    fn concat(&mut self, concat: &Concat, warnings: &mut Warnings) {
        let destination = &concat.destination;
        let mut parts = vec![literal(&concat.delimiter)];
        for name in &concat.columns {
            let part = match self.fields.iter().find(|field| field.name == *name) {
                Some(field) => field.as_part_of_a_concat(),
                None if self.has(name) => None,
                // PGSync takes a name that is no field for text.
                None => Some(format!("nullif({}, '')", literal(name))),
            };
            let Some(part) = part else {
                let text = format!(
                    "{destination:?} is left out: a concat of {name:?}, a child or a list, has no \
                     counterpart"
                );
                return warnings.add(&self.node, &text);
            };
            parts.push(part);
        }
        self.fields.retain(|field| field.name != *destination);
        let sql = format!("concat_ws({})", parts.join(", "));
        self.fields.push(Field {
            name: destination.clone(),
            sql,
            kind: Kind::Text,
            column: None,
        });
    }
}

impl Child {
    async fn read(
        session: &Session,
        parent: &Table,
        mut node: Node,
        warnings: &mut Warnings,
    ) -> Result<Self> {
        let name = node.table.clone();
        let relationship = node
            .relationship
            .clone()
            .ok_or_else(|| usage!("the child {name:?} has no relationship"))?;
        let is_scalar = one_of(&relationship.variant, ["object", "scalar"], &name)? == "scalar";
        let is_to_many =
            one_of(&relationship.kind, ["one_to_one", "one_to_many"], &name)? == "one_to_many";
        if relationship.through_tables.len() > 1 {
            return Err(usage!(
                "the child {name:?} has several through_tables; PGSync takes one"
            ));
        }
        let has_link = !relationship.through_tables.is_empty();
        if has_link && !is_to_many {
            warnings.add(&node, "one_to_one with a through table gives a list of whole objects, where PGSync keeps one column");
        }
        if !node.base_tables.is_empty() {
            warnings.add(&node, "base_tables of a child has no counterpart; give each its `key` in this include's base_tables");
        }
        if is_scalar {
            let transform = std::mem::take(&mut node.transform);
            if !transform.replace.is_empty()
                || !transform.rename.is_empty()
                || transform.concat.is_some()
            {
                warnings.add(
                    &node,
                    "the transform of a scalar child is left out, since PGSync garbles the value",
                );
            }
            node.columns.truncate(1);
            node.children.clear();
        }

        let label = node.label.clone().unwrap_or(name);
        let mut object = Object::read(session, node, warnings).await?;
        if object.table.oid == parent.oid {
            warnings.add(
                &object.node,
                "PGSync joins a table to itself wrongly, so these documents will differ from its",
            );
        }
        if is_scalar {
            object.fields.truncate(1);
        }
        Ok(Self {
            label,
            relationship,
            is_scalar,
            is_list: is_to_many || has_link,
            object,
        })
    }
}

/// A column that the schema lists stays in the documents, since the application may read it there.
fn mind_secrets(node: &Node, fields: &mut Vec<Field>, warnings: &mut Warnings) {
    let is_listed = !node.columns.is_empty();
    for field in fields.iter().filter(|field| field.is_like_a_secret()) {
        let name = &field.name;
        let text = if is_listed {
            format!(
                "{name:?} looks like a secret, so it is not searched; anyone who can search still \
                 sees it, so if it is one, take it out of `columns`"
            )
        } else {
            format!(
                "left out {name:?}, which looks like a secret; if it is none, add it to `columns`"
            )
        };
        warnings.add(node, &text);
    }
    fields.retain(|field| is_listed || !field.is_like_a_secret());
}

fn one_of(given: &str, allowed: [&str; 2], child: &str) -> Result<String> {
    let value = given.to_lowercase();
    if allowed.contains(&value.as_str()) {
        return Ok(value);
    }
    Err(usage!(
        "the relationship of {child:?} has {given:?}; use {}",
        allowed.join(" or ")
    ))
}
