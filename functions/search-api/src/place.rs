//! The parameters `near` and `within`. Pure.

use anyhow::Result;
use freshet_shared::usage;
use serde_json::{Value, json};

use crate::live_index::{LiveIndex, choices};

/// What a result's distance is called, in the result and in `sort`.
pub(crate) const DISTANCE: &str = "_distance";

/// The longer ones first, since `m` ends `km`.
const METRES_BY_UNIT: [(&str, f64); 6] = [
    ("km", 1000.0),
    ("mi", 1609.344),
    ("yd", 0.9144),
    ("ft", 0.3048),
    ("m", 1.0),
    ("", 1.0),
];

/// The place that distances are measured from.
#[derive(Clone, Debug)]
pub(crate) struct Centre {
    /// With none, the collection must have just one field with places.
    field: Option<String>,
    latitude: f64,
    longitude: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Circle {
    pub centre: Centre,
    pub metres: f64,
}

impl Centre {
    pub fn parse(name: &str, text: &str) -> Result<Self> {
        let (field, point) = match text.rsplit_once(':') {
            Some((field, point)) => (Some(field.trim().to_owned()), point),
            None => (None, text),
        };
        let degrees = |text: &str, limit: f64| {
            let number = text.trim().parse::<f64>().ok();
            number.filter(|degrees| degrees.abs() <= limit)
        };
        let (latitude, longitude) = point.split_once(',').unwrap_or_default();
        match (degrees(latitude, 90.0), degrees(longitude, 180.0)) {
            (Some(latitude), Some(longitude)) => Ok(Self {
                field,
                latitude,
                longitude,
            }),
            _ => Err(usage!(
                "{name} is \"{text:.100}\"; write LAT,LON or FIELD:LAT,LON, with a latitude from -90 to 90 and a \
                 longitude from -180 to 180"
            )),
        }
    }

    /// The engine gives each hit's distance as its value for this entry of `sort`.
    pub fn sort(&self, index: &LiveIndex<'_>, order: &str) -> Result<Value> {
        let field = self.field_in(index)?;
        Ok(
            json!({"_geo_distance": {field: self.point(), "order": order, "unit": "m", "mode": "min"}}),
        )
    }

    fn point(&self) -> Value {
        json!({"lat": self.latitude, "lon": self.longitude})
    }

    fn field_in<'a>(&self, index: &'a LiveIndex<'_>) -> Result<&'a String> {
        let known = index.fields_of_type("geo_point");
        match (&self.field, known.as_slice()) {
            (_, []) => Err(usage!(
                "near needs a field with places, and the index has none; add one in the settings, as in \
                 fields.place = \"point(longitude, latitude)\""
            )),
            (None, [only]) => Ok(only),
            (None, [first, ..]) => Err(usage!(
                "several fields hold places; name one, as in near={first}:{},{}",
                self.latitude,
                self.longitude
            )),
            (Some(name), _) => known
                .iter()
                .copied()
                .find(|known| *known == name)
                .ok_or_else(|| {
                    let choices = choices(name, known.iter().copied());
                    usage!("near names \"{name:.100}\", which is no field with places; {choices}")
                }),
        }
    }
}

impl Circle {
    pub fn query(&self, index: &LiveIndex<'_>) -> Result<Value> {
        let field = self.centre.field_in(index)?;
        let distance = format!("{}m", self.metres);
        Ok(json!({"geo_distance": {"distance": distance, field: self.centre.point()}}))
    }
}

pub(crate) fn parse_metres(name: &str, text: &str) -> Result<f64> {
    let in_unit = |(unit, metres): &(&str, f64)| {
        let amount: f64 = text.trim().strip_suffix(unit)?.trim().parse().ok()?;
        Some(amount * metres)
    };
    let metres = METRES_BY_UNIT.iter().find_map(in_unit);
    metres
        .filter(|metres| metres.is_normal() && *metres > 0.0)
        .ok_or_else(|| {
            usage!(
                "{name} is \"{text:.100}\"; write a distance above 0 in m, km, ft, yd or mi, as in 5km"
            )
        })
}
