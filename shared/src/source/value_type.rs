//! Which field a Postgres type becomes, and the SQL that prints its values as JSON. Only
//! `ValueType::named` reads the catalog.

use anyhow::Result;

use super::Column;
use crate::document::columns::FieldType;
use crate::document::columns::facts::{Collation, FieldFacts};
use crate::postgres::{self, Session};

/// `None` for a type that no field can carry.
pub fn field_type(postgres_type: &str) -> Option<FieldType> {
    Some(match postgres_type {
        "int2" | "int4" | "int8" | "integer" | "bigint" => FieldType::Integer,
        "float4" | "float8" | "numeric" | "money" | "interval" => FieldType::Float,
        "bool" | "boolean" => FieldType::Boolean,
        "text" | "varchar" | "bpchar" | "citext" | "name" => FieldType::Text,
        "enum" | "uuid" | "time" | "timetz" | "ltree" | "macaddr" | "macaddr8" => {
            FieldType::Keyword
        }
        "date" | "timestamp" | "timestamptz" => FieldType::Date,
        "json" | "jsonb" | "hstore" => FieldType::Json,
        "inet" => FieldType::Ip,
        "cidr" => FieldType::IpRange,
        "int4range" | "int8range" | "int4multirange" | "int8multirange" => FieldType::IntegerRange,
        "numrange" | "nummultirange" => FieldType::FloatRange,
        "daterange" | "tsrange" | "tstzrange" | "datemultirange" | "tsmultirange"
        | "tstzmultirange" => FieldType::DateRange,
        "point" => FieldType::GeoPoint,
        "geometry" | "geography" => FieldType::GeoShape,
        "vector" | "halfvec" => FieldType::Vector,
        _ => return None,
    })
}

/// The type of a column, a cast or a computed field.
#[derive(Clone)]
pub(super) struct ValueType {
    /// The type under any domain or array.
    name: String,
    /// That type's schema, quoted.
    schema: String,
    is_array: bool,
    /// As SQL spells it, with any length in brackets.
    pub declared: String,
    collation: Collation,
}

impl Column {
    /// The cast that lets a field carry this column; `None` if it needs none.
    pub fn suggested_cast(&self) -> Option<String> {
        ValueType::of_column(self).suggested_cast()
    }
}

impl ValueType {
    pub fn of_column(column: &Column) -> Self {
        Self {
            name: column.base_type.clone(),
            schema: column.type_schema.clone(),
            is_array: column.is_array,
            declared: column.declared_type.clone(),
            collation: match column.collation.as_deref() {
                _ if !column.is_deterministic => Collation::Nondeterministic,
                Some("\"C\"" | "\"POSIX\"" | "ucs_basic" | "pg_c_utf8") => Collation::Bytes,
                Some("\"default\"") => Collation::OfDatabase,
                _ => Collation::Other,
            },
        }
    }

    /// `None` if Postgres knows no such type.
    pub async fn named(session: &Session, declared: &str) -> Result<Option<Self>> {
        let sql = "
            WITH RECURSIVE under (oid, is_array, depth) AS (
                SELECT to_regtype($1)::oid, false, 0
                UNION ALL
                SELECT CASE WHEN typtype = 'd' THEN typbasetype ELSE typelem END,
                    is_array OR typtype <> 'd', depth + 1
                FROM under JOIN pg_type USING (oid)
                WHERE typtype = 'd' OR typcategory = 'A' AND typelem <> 0)
            SELECT CASE WHEN typtype = 'e' THEN 'enum' ELSE typname::text END AS name,
                typnamespace::regnamespace::text AS schema, is_array
            FROM under JOIN pg_type USING (oid) ORDER BY depth DESC LIMIT 1";
        match session.first(sql, &[&declared]).await {
            Ok(row) => Ok(row.map(|row| Self {
                name: row.get("name"),
                schema: row.get("schema"),
                is_array: row.get("is_array"),
                declared: declared.to_owned(),
                collation: Collation::Other,
            })),
            Err(error) if postgres::is_wrong_statement(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// `None` where no field can carry it.
    pub fn field_type(&self) -> Option<FieldType> {
        match field_type(&self.name)? {
            FieldType::GeoShape
                if self
                    .modifier()
                    .is_some_and(|kind| kind.starts_with("point")) =>
            {
                Some(FieldType::GeoPoint)
            }
            FieldType::Vector if self.is_array || self.dimensions().is_none() => None,
            _ if self.is_array && self.is_multirange() => None,
            other => Some(other),
        }
    }

    pub fn facts(&self) -> FieldFacts {
        FieldFacts {
            sql_type: self.name.clone(),
            is_array: self.is_array || self.is_multirange(),
            is_list: false,
            collation: self.collation,
        }
    }

    /// SQL for the expression `value` as the JSON text `"[1,2,3]"`. `None` unless it is a vector, or an
    /// array of numbers.
    pub fn vector_json_sql(&self, value: &str) -> Option<String> {
        match (field_type(&self.name)?, self.is_array) {
            (FieldType::Vector, false) => Some(format!("to_json({value})")),
            (FieldType::Float | FieldType::Integer, true) => {
                Some(format!("to_json(to_json({value})::text)"))
            }
            _ => None,
        }
    }

    /// The length that a vector's type gives. An array's type gives none.
    pub fn vector_length(&self) -> Option<u32> {
        self.dimensions().filter(|_| !self.is_array)
    }

    /// Of a vector.
    pub fn dimensions(&self) -> Option<u32> {
        self.modifier()?.parse().ok()
    }

    pub fn suggested_cast(&self) -> Option<String> {
        let brackets = if self.is_array { "[]" } else { "" };
        self.field_type()
            .is_none()
            .then(|| format!("::text{brackets}"))
    }

    /// What a message adds to the suggested cast.
    pub fn other_advice(&self) -> &'static str {
        let lacks_length = field_type(&self.name) == Some(FieldType::Vector) && !self.is_array;
        if lacks_length {
            " (or, for a vector field, give its length, as in ::vector(384))"
        } else {
            ""
        }
    }

    /// SQL of type `json` for the expression `value`.
    pub fn json_sql(&self, value: &str) -> String {
        let brackets = if self.is_array { "[]" } else { "" };
        let converted = match self.name.as_str() {
            // This drops the padding, which Postgres itself ignores in a comparison.
            "bpchar" => format!("{value}::text{brackets}"),
            "money" => format!("{value}::numeric{brackets}"),
            "interval" => self.of_each(value, |one| format!("extract(epoch FROM {one})::float8")),
            "geometry" | "geography" => self.of_each(value, |one| self.geo_json_sql(one)),
            _ if self.is_multirange() => each_element(value, "element"),
            _ => value.to_owned(),
        };
        format!("to_json({converted})")
    }

    /// What stands in the last brackets, in lower case.
    fn modifier(&self) -> Option<String> {
        let (_, after) = self.declared.rsplit_once('(')?;
        Some(after.split(')').next()?.trim().to_lowercase())
    }

    fn is_multirange(&self) -> bool {
        self.name.ends_with("multirange")
    }

    fn of_each(&self, value: &str, convert: impl Fn(&str) -> String) -> String {
        if self.is_array {
            each_element(value, &convert("element"))
        } else {
            convert(value)
        }
    }

    /// In longitude and latitude. A geometry that GeoJSON cannot hold gives `false`, which is left
    /// out and counted.
    fn geo_json_sql(&self, value: &str) -> String {
        let postgis = &self.schema;
        format!(
            "(SELECT CASE
                WHEN {postgis}.GeometryType(g) IN ('POLYHEDRALSURFACE', 'TIN') THEN 'false'
                WHEN {postgis}.ST_IsEmpty(g) OR NOT {postgis}.ST_IsValid(g, 0) THEN 'false'
                ELSE {postgis}.ST_AsGeoJSON({postgis}.ST_ForcePolygonCCW(CASE
                    WHEN {postgis}.ST_SRID(g) IN (0, 4326) THEN g
                    ELSE {postgis}.ST_Transform(g, 4326) END), 15, 0) END::json
              FROM {postgis}.ST_CurveToLine({postgis}.ST_Force2D({value}::{postgis}.geometry)) g)"
        )
    }
}

/// An array of `converted` for each `element` of `list`, or NULL where that is.
fn each_element(list: &str, converted: &str) -> String {
    format!(
        "CASE WHEN {list} IS NOT NULL THEN ARRAY(SELECT {converted} FROM unnest({list}) element) \
         END"
    )
}
