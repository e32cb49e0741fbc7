//! A field of a document: its type, its place and its mapping. Pure.

use serde_json::{Value, json};

use super::facts::FieldFacts;
use crate::settings::Collection;
use crate::words::Language;

/// The longest value of a text field that is also indexed whole.
pub(super) const MAX_WHOLE_TEXT: usize = 256;
/// A longer keyword could pass the engine's limit of 32,766 bytes and fail its document.
pub(super) const MAX_KEYWORD: usize = 8191;

/// How a column is mapped and written. The variants' `Debug` text goes into a stored hash.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FieldType {
    /// A whole number of up to 64 bits.
    Integer,
    /// A double. A value that is not finite is left out.
    Float,
    /// True or false.
    Boolean,
    /// Text, analysed if it is among `text_fields`.
    Text,
    /// A value that is only ever compared whole, such as an enum's label or a UUID.
    Keyword,
    /// A date or a time. One outside the years 1 to 9999 is left out.
    Date,
    /// JSON that is stored. Only the paths that the settings name are searched.
    Json,
    /// The popularity score, as a rank feature.
    Score,
    /// An IP address, without its mask.
    Ip,
    /// A network of IP addresses.
    IpRange,
    /// A range of whole numbers.
    IntegerRange,
    /// A range of doubles.
    FloatRange,
    /// A range of dates or times.
    DateRange,
    /// A longitude and a latitude.
    GeoPoint,
    /// Any geometry, as GeoJSON.
    GeoShape,
    /// An embedding, compared by cosine.
    Vector,
    /// A row of a related table, or a list of them.
    Related,
}

/// One value's place in a document.
#[derive(Clone, Debug)]
pub struct Field {
    /// Its name in the object that holds it.
    pub name: String,
    /// The name as it is written between quotes in JSON.
    pub(super) escaped_name: String,
    /// How it is mapped and written.
    pub field_type: FieldType,
    /// Its dotted path from the top of the document.
    pub(crate) path: String,
    /// For `Vector`.
    pub(crate) dimensions: u32,
    /// For `Json`: the paths into it that are indexed, each from the top of the document.
    pub(crate) json_paths: Vec<String>,
    /// For `Related`.
    pub(crate) members: Members,
    pub(crate) facts: FieldFacts,
}

/// The fields of a related table's rows.
#[derive(Clone, Debug, Default)]
pub(crate) struct Members {
    pub fields: Vec<Field>,
    pub is_list: bool,
    /// The engine keeps each row apart, so that a query can match two fields of the same one.
    pub is_nested: bool,
}

impl Field {
    /// At the top of the document. The name may hold any character.
    pub fn new(name: &str, field_type: FieldType) -> Self {
        Self::at(name, name, field_type)
    }

    pub(crate) fn at(path: &str, name: &str, field_type: FieldType) -> Self {
        Self {
            name: name.to_owned(),
            escaped_name: escape(name),
            field_type,
            path: path.to_owned(),
            dimensions: 0,
            json_paths: Vec::new(),
            members: Members::default(),
            facts: FieldFacts::default(),
        }
    }

    pub(crate) fn renamed(self, name: &str) -> Self {
        Self {
            name: name.to_owned(),
            escaped_name: escape(name),
            ..self
        }
    }

    /// Whether it can be scanned for terms and fingerprints.
    pub fn holds_text(&self) -> bool {
        matches!(self.field_type, FieldType::Text | FieldType::Keyword)
    }

    /// `fields`, each followed by those inside it.
    pub(crate) fn all_of(fields: &[Field]) -> Vec<&Field> {
        let mut all = Vec::new();
        for field in fields {
            all.push(field);
            all.extend(Self::all_of(&field.members.fields));
        }
        all
    }

    /// The paths in `fields` that can be scanned, at any depth.
    pub(crate) fn text_paths(fields: &[Field]) -> Vec<String> {
        let mut paths = Vec::new();
        for field in Self::all_of(fields) {
            if field.holds_text() {
                paths.push(field.path.clone());
            }
            paths.extend(field.json_paths.iter().cloned());
        }
        paths
    }

    fn mapping(&self, collection: &Collection) -> Value {
        let of_type = |name: &str| json!({"type": name});
        match self.field_type {
            FieldType::Text | FieldType::Keyword => text_mapping(collection, &self.path),
            FieldType::Integer => of_type("long"),
            FieldType::Float => of_type("double"),
            FieldType::Boolean => of_type("boolean"),
            FieldType::Date => of_type("date"),
            FieldType::Json => super::json_paths::mapping(self),
            FieldType::Score => of_type("rank_feature"),
            FieldType::Ip => of_type("ip"),
            FieldType::IpRange => of_type("ip_range"),
            FieldType::IntegerRange => of_type("long_range"),
            FieldType::FloatRange => of_type("double_range"),
            FieldType::DateRange => of_type("date_range"),
            FieldType::GeoPoint => of_type("geo_point"),
            // The engine is stricter about polygons than PostGIS, and one must not cost its
            // document.
            FieldType::GeoShape => json!({"type": "geo_shape", "ignore_malformed": true}),
            FieldType::Vector => json!({"type": "dense_vector", "dims": self.dimensions}),
            FieldType::Related => self.members.mapping(collection),
        }
    }
}

impl Members {
    fn mapping(&self, collection: &Collection) -> Value {
        let mut mapping = json!({"properties": properties(collection, &self.fields)});
        if self.is_nested {
            mapping["type"] = "nested".into();
            // Otherwise only a `nested` query would find its texts.
            mapping["include_in_root"] = true.into();
        }
        mapping
    }
}

pub(super) fn properties(collection: &Collection, fields: &[Field]) -> Value {
    fields
        .iter()
        .map(|field| (field.name.clone(), field.mapping(collection)))
        .collect()
}

pub(super) fn text_mapping(collection: &Collection, path: &str) -> Value {
    if collection.text_fields.iter().any(|field| field == path) {
        let mut mapping = json!({
            "type": "text",
            "fields": {"keyword": {"type": "keyword", "ignore_above": MAX_WHOLE_TEXT}},
        });
        let search = collection.search.as_ref();
        if let Some(name) = search.and_then(|search| search.languages.get(path))
            && Language(Some(name)).is_stemmed_by_engine()
        {
            mapping["analyzer"] = name.as_str().into();
        }
        return mapping;
    }
    json!({"type": "keyword", "ignore_above": MAX_KEYWORD})
}

/// As it is written between quotes in JSON.
pub(super) fn escape(name: &str) -> String {
    let quoted = Value::from(name).to_string();
    quoted[1..quoted.len() - 1].to_owned()
}
