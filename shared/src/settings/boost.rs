//! One entry of `search.boosts`. Pure.

use std::time::Duration;

use anyhow::Result;
use serde::Deserialize;

use super::within;
use crate::condition::{Name, WrittenCondition};
use crate::{duration, usage};

const DEFAULT_HALF_LIFE: &str = "30d";

/// What lifts a row above others that match about as well.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "WrittenBoost")]
pub struct Boost {
    /// What it goes by.
    pub kind: BoostKind,
    /// Its weight beside the other boosts.
    pub by: f64,
}

/// What a boost goes by.
#[derive(Clone, Debug, PartialEq)]
pub enum BoostKind {
    /// Whether the row meets a condition.
    Where(WrittenCondition),
    /// How late a date is.
    Recent {
        /// The field with the date.
        field: String,
        /// The age at which a row gets half as much.
        half_life: Duration,
    },
    /// How large the number in this field is.
    Number(String),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenBoost {
    #[serde(rename = "where")]
    condition: Option<String>,
    recent: Option<String>,
    half_life: Option<String>,
    field: Option<String>,
    by: Option<f64>,
}

impl TryFrom<WrittenBoost> for Boost {
    type Error = anyhow::Error;

    fn try_from(written: WrittenBoost) -> Result<Self> {
        let by = written.by.unwrap_or(1.0);
        within("search.boosts.by", by, 0.01..=1000.0)?;
        if written.half_life.is_some() && written.recent.is_none() {
            return Err(usage!(
                "a boost has half_life and no `recent`; name the date there"
            ));
        }
        let half_life = written.half_life.as_deref().unwrap_or(DEFAULT_HALF_LIFE);
        let kind = match (written.condition, written.recent, written.field) {
            (Some(text), None, None) => {
                BoostKind::Where(WrittenCondition::parse("a boost's where", &text)?)
            }
            (None, Some(field), None) => BoostKind::Recent {
                field,
                half_life: duration::parse("half_life", half_life)?,
            },
            (None, None, Some(field)) => BoostKind::Number(field),
            _ => {
                return Err(usage!(
                    "give each boost one of `where`, `recent` and `field`"
                ));
            }
        };
        Ok(Self { kind, by })
    }
}

impl Boost {
    /// The fields and includes that it reads.
    pub fn names(&self) -> Vec<Name> {
        match &self.kind {
            BoostKind::Where(written) => written.condition.names().into_iter().cloned().collect(),
            BoostKind::Recent { field, .. } | BoostKind::Number(field) => vec![Name::exact(field)],
        }
    }
}
