//! Parameters that carry their types, so that no statement needs preparing. Pure.

use chrono::{DateTime, Utc};
use tokio_postgres::types::{Json, ToSql, Type};

pub trait Typed {
    const TYPE: Type;
}

macro_rules! typed {
    ($($rust:ty => $sql:ident),* $(,)?) => { $(impl Typed for $rust { const TYPE: Type = Type::$sql; })* };
}

typed! {
    bool => BOOL, i16 => INT2, i32 => INT4, i64 => INT8, u32 => OID, f64 => FLOAT8, str => TEXT, String => TEXT,
    DateTime<Utc> => TIMESTAMPTZ, serde_json::Value => JSONB,
    [String] => TEXT_ARRAY, [&str] => TEXT_ARRAY, [Option<String>] => TEXT_ARRAY, [i64] => INT8_ARRAY,
    [f64] => FLOAT8_ARRAY, [bool] => BOOL_ARRAY, [u32] => OID_ARRAY, [&[u8]] => BYTEA_ARRAY,
    [Option<&[u8]>] => BYTEA_ARRAY, [Option<Vec<u8>>] => BYTEA_ARRAY,
}

impl<T: Typed + ?Sized> Typed for &T {
    const TYPE: Type = T::TYPE;
}

impl<T: Typed> Typed for Option<T> {
    const TYPE: Type = T::TYPE;
}

impl<T> Typed for Vec<T>
where
    [T]: Typed,
{
    const TYPE: Type = <[T]>::TYPE;
}

impl<T> Typed for Json<T> {
    const TYPE: Type = Type::JSONB;
}

/// A value that can be a statement's parameter.
pub trait Param: Sync {
    /// The value, with the Postgres type to send it as.
    fn typed(&self) -> (&(dyn ToSql + Sync), Type);
}

impl<T: Typed + ToSql + Sync> Param for T {
    fn typed(&self) -> (&(dyn ToSql + Sync), Type) {
        (self, T::TYPE)
    }
}

pub(super) fn typed<'a>(params: &[&'a dyn Param]) -> Vec<(&'a (dyn ToSql + Sync), Type)> {
    params.iter().map(|param| param.typed()).collect()
}
