//! The Openverse preset: its collections, its documents and its index definition. Pure.

mod definition;
pub(super) mod search;
mod select;
mod tags;

use std::borrow::Cow;

use chrono::{DateTime, Datelike, SecondsFormat, Utc};
use serde::{Deserialize, Serialize};

pub(super) use self::definition::definition;
pub(super) use self::select::{check_key, fixed_columns, text_sql};
use super::{JsonWriter, RowFacts, ShapeOutput, Text, is_rank_feature, json, readable};

pub(super) const PRESET: &str = include_str!("preset.toml");
/// The fields that can be scanned for terms and fingerprints.
pub const TEXT_FIELDS: [&str; 5] = ["title", "description", "tags", "creator", "url"];

const DESCRIPTION_LENGTH: usize = 2000;

/// Openverse's two kinds of work. The serde form goes into a stored hash.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Medium {
    /// A row of the table `image`.
    Image,
    /// A row of the table `audio`.
    Audio,
}

impl Medium {
    /// The keyword fields that a search may filter on.
    pub fn filters(self) -> &'static [&'static str] {
        match self {
            Self::Image => &[
                "extension",
                "category",
                "source",
                "license",
                "aspect_ratio",
                "size",
            ],
            Self::Audio => &["extension", "category", "source", "license", "length"],
        }
    }
}

/// The columns that a document is made of. Those from `description` to `tags` are JSON text.
#[derive(Default)]
pub struct Row<'a> {
    /// `None` also for a time that is not finite.
    pub created_on: Option<DateTime<Utc>>,
    /// In any case.
    pub license: Option<&'a str>,
    /// The site that the work was collected from.
    pub provider: Option<&'a str>,
    /// The collection that it belongs to there.
    pub source: Option<&'a str>,
    /// Such as "photograph" or "music".
    pub category: Option<&'a str>,
    /// As it is stored.
    pub title: Option<&'a str>,
    /// As it is stored.
    pub creator: Option<&'a str>,
    /// Of the file itself. An image's `extension` comes from it.
    pub url: Option<&'a str>,
    /// The column `standardized_popularity`, from 0 to 1.
    pub popularity: Option<f64>,
    /// From `meta_data`.
    pub description: Option<&'a str>,
    /// From `meta_data`.
    pub mature: Option<&'a str>,
    /// From `meta_data`. Without it, the provider decides.
    pub authority_boost: Option<&'a str>,
    /// Only audio has it.
    pub alt_files: Option<&'a str>,
    /// The whole column.
    pub tags: Option<&'a str>,
    /// Of an image, in pixels.
    pub width: Option<i64>,
    /// Of an image, in pixels.
    pub height: Option<i64>,
    /// Of audio, in milliseconds.
    pub duration: Option<i64>,
    /// Only audio has it.
    pub filetype: Option<&'a str>,
}

/// Writes the fields that Openverse's own indexer writes. A value that the engine cannot take is
/// left out and counted.
pub fn write<'a>(
    document: &mut JsonWriter<'_>,
    medium: Medium,
    legacy_fields: bool,
    facts: &RowFacts<'_>,
    row: &Row<'a>,
) -> ShapeOutput<'a> {
    let mut output = ShapeOutput {
        json_path_values: Vec::new(),
        // Small enough for the allocator's quick path.
        texts: Vec::with_capacity(24),
        provider: row.provider.map(Cow::Borrowed),
        source: row.source.map(Cow::Borrowed),
        // The engine reads the string as true, so `mature` and `sensitivity` would otherwise
        // disagree.
        provider_flag: matches!(row.mature, Some("true" | "\"true\"")),
        values_left_out: 0,
    };
    document.put_raw("id", facts.key);
    document.put_text("identifier", Some(facts.identifier));
    match row
        .created_on
        .filter(|instant| (1..=9999).contains(&instant.year()))
    {
        Some(instant) => {
            let whole = instant.timestamp_subsec_micros() == 0;
            let digits = if whole {
                SecondsFormat::Secs
            } else {
                SecondsFormat::Micros
            };
            document.put_text("created_on", Some(&instant.to_rfc3339_opts(digits, false)));
        }
        None => output.values_left_out += 1,
    }
    document.put_text("license", row.license.map(lowercase).as_deref());
    document.put_text("provider", row.provider);
    document.put_text("source", row.source);
    document.put_text("category", row.category);
    for (field, value) in [
        ("title", row.title),
        ("creator", row.creator),
        ("url", row.url),
    ] {
        document.put_text(field, value);
        output.texts.extend(value.map(|value| Text {
            field,
            value: value.into(),
        }));
    }
    if legacy_fields {
        write_mature(document, facts, row.mature, &mut output);
    }
    if let Some(description) = row.description {
        write_description(document, description, &mut output);
    }
    write_boosts(document, row, &mut output);
    if let Some(tags) = row.tags {
        tags::write(document, tags, &mut output);
    }
    match medium {
        Medium::Image => write_image(document, row),
        Medium::Audio => write_audio(document, row, &mut output),
    }
    output
}

/// Openverse copies the stored value as it is, where the engine can read it as a boolean.
fn write_mature(
    document: &mut JsonWriter<'_>,
    facts: &RowFacts<'_>,
    stored: Option<&str>,
    output: &mut ShapeOutput<'_>,
) {
    if facts.user_reported {
        return document.put("mature", &true);
    }
    match stored {
        None => document.put("mature", &false),
        Some("null") => {}
        Some(readable @ ("true" | "false" | "\"true\"" | "\"false\"" | "\"\"")) => {
            document.put_raw("mature", readable)
        }
        Some(_) => output.values_left_out += 1,
    }
}

fn lowercase(text: &str) -> Cow<'_, str> {
    let is_lowercase = text
        .bytes()
        .all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase());
    if is_lowercase {
        text.into()
    } else {
        text.to_lowercase().into()
    }
}

fn write_description<'a>(
    document: &mut JsonWriter<'_>,
    stored: &'a str,
    output: &mut ShapeOutput<'a>,
) {
    let field = "description";
    if let Some(mut value) = json::string(stored) {
        match (value.len() > DESCRIPTION_LENGTH)
            .then(|| value.char_indices().nth(DESCRIPTION_LENGTH))
            .flatten()
        {
            Some((cut, _)) => {
                value.to_mut().truncate(cut);
                document.put(field, &value);
            }
            None => document.put_raw(field, stored),
        }
        output.texts.push(Text { field, value });
    } else if let Some(mut elements) =
        json::elements(stored).filter(|elements| !elements.is_empty())
    {
        elements.truncate(DESCRIPTION_LENGTH);
        let leaves: Vec<_> = elements
            .iter()
            .flat_map(|element| json::leaves(element))
            .collect();
        let list = format!("[{}]", elements.join(","));
        let Some(list) =
            readable::value(&list).filter(|_| !leaves.iter().any(|leaf| leaf.starts_with('{')))
        else {
            output.values_left_out += 1;
            return;
        };
        document.put_raw(field, &list);
        output.texts.extend(
            leaves
                .into_iter()
                .filter_map(json::scalar)
                .map(|value| Text { field, value }),
        );
    }
}

fn write_boosts(document: &mut JsonWriter<'_>, row: &Row<'_>, output: &mut ShapeOutput<'_>) {
    let authority = match row.authority_boost {
        Some("true") => Some(1.0),
        Some("false" | "null") => None,
        Some(stored) => Some(
            json::scalar(stored)
                .and_then(|text| text.trim().parse().ok())
                .unwrap_or(f64::NAN),
        ),
        None => row.provider.and_then(authority_of),
    };
    let mut boost =
        |field, value: Option<f64>| match value.map(|value| value.clamp(f64::MIN, 100.0)) {
            Some(value) if is_rank_feature(value) => {
                document.put(field, &value);
                value
            }
            other => {
                output.values_left_out += usize::from(other.is_some_and(|value| value != 0.0));
                1.0
            }
        };
    let popularity = boost(
        "standardized_popularity",
        row.popularity.map(|score| score * 100.0),
    );
    let authority = boost("authority_boost", authority);
    document.put("max_boost", &popularity.max(authority));
    document.put("min_boost", &popularity.min(authority));
}

fn authority_of(provider: &str) -> Option<f64> {
    match provider {
        "brooklynmuseum" | "clevelandmuseum" | "digitaltmuseum" | "mccordsmuseum" | "met"
        | "museumsvictoria" | "rijksmuseum" | "smithsonian" | "svgsilh" | "thorvaldsensmuseum" => {
            Some(90.0)
        }
        "rawpixel" | "stocksnap" => Some(85.0),
        "behance" | "deviantart" | "flickr" | "sketchfab" | "thingiverse" => Some(75.0),
        _ => None,
    }
}

fn write_image(document: &mut JsonWriter<'_>, row: &Row<'_>) {
    let extension = row.url.and_then(|url| url.rsplit('.').next());
    let extension = extension.filter(|tail| !tail.is_empty() && !tail.contains('/'));
    document.put_text("extension", extension.map(lowercase).as_deref());
    let Some((width, height)) = row.width.zip(row.height) else {
        return;
    };
    let aspect_ratio = match height.cmp(&width) {
        std::cmp::Ordering::Greater => "tall",
        std::cmp::Ordering::Less => "wide",
        std::cmp::Ordering::Equal => "square",
    };
    document.put_text("aspect_ratio", Some(aspect_ratio));
    let size = match width.saturating_mul(height) {
        ..307_200 => "small",
        307_200..1_440_000 => "medium",
        _ => "large",
    };
    document.put_text("size", Some(size));
}

fn write_audio(document: &mut JsonWriter<'_>, row: &Row<'_>, output: &mut ShapeOutput<'_>) {
    #[derive(Deserialize)]
    struct AltFile {
        filetype: String,
    }

    document.put_some("filetype", row.filetype);
    match row
        .alt_files
        .and_then(json::elements)
        .filter(|files| !files.is_empty())
    {
        None => document.put_some("extension", row.filetype),
        Some(files) => {
            let readable = files
                .iter()
                .filter_map(|file| serde_json::from_str::<AltFile>(file).ok());
            let filetypes: Vec<_> = readable.map(|file| file.filetype).collect();
            output.values_left_out += files.len() - filetypes.len();
            document.put_some(
                "extension",
                Some(filetypes).filter(|filetypes| !filetypes.is_empty()),
            );
        }
    }
    let length = row
        .duration
        .filter(|duration| *duration != 0)
        .map(|duration| match duration {
            ..30_000 => "shortest",
            30_000..120_000 => "short",
            120_000..600_000 => "medium",
            _ => "long",
        });
    document.put_some("length", length);
}

#[cfg(test)]
mod tests;
