//! One generated work, as a line for `COPY`. No generated text holds a character that would need
//! escaping. Pure.

use std::fmt::{self, Write};

use chrono::DateTime;
use fastrand::Rng;
use freshet_shared::document::openverse::Medium;

use super::words::Words;

const NULL: &str = "\\N";
const MOCK_TERMS: [&str; 3] = ["water", "running", "bird"];
const LICENSES: [&str; 8] = [
    "by", "by", "by-sa", "by-nc", "by-nc-sa", "by-nc-nd", "by-nd", "cc0",
];

/// A provider, its share in a hundred, its metric, and that metric's typical size.
type Provider = (&'static str, u8, Option<&'static str>, f64);

const IMAGE_PROVIDERS: [Provider; 6] = [
    ("flickr", 58, Some("views"), 60.0),
    ("wikimedia", 14, Some("global_usage_count"), 0.4),
    ("stocksnap", 3, Some("downloads_raw"), 200.0),
    ("geographorguk", 12, None, 0.0),
    ("met", 5, None, 0.0),
    ("inaturalist", 8, None, 0.0),
];
const AUDIO_PROVIDERS: [Provider; 3] = [
    ("jamendo", 50, Some("listens"), 4000.0),
    ("freesound", 35, Some("num_downloads"), 80.0),
    ("wikimedia_audio", 15, Some("global_usage_count"), 0.4),
];

pub fn columns(medium: Medium) -> String {
    let own = if medium == Medium::Image {
        "width, height"
    } else {
        "duration, filetype"
    };
    format!(
        "id, identifier, created_on, updated_on, provider, source, foreign_identifier, foreign_landing_url, url, thumbnail, \
         license, license_version, creator, title, tags, meta_data, standardized_popularity, removed_from_source, category, {own}"
    )
}

pub struct Generator {
    random: Rng,
    words: Words,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        Self {
            words: Words::new(&mut random),
            random,
        }
    }

    pub fn write_row(&mut self, line: &mut String, medium: Medium, id: u32) -> fmt::Result {
        let Self { random, words } = self;
        let providers: &[Provider] = if medium == Medium::Image {
            &IMAGE_PROVIDERS
        } else {
            &AUDIO_PROVIDERS
        };
        let mut ticket = random.u8(..100);
        let drawn = providers.iter().find(|provider| {
            ticket
                .checked_sub(provider.1)
                .map(|rest| ticket = rest)
                .is_none()
        });
        let &(provider, _, metric, typical) = drawn.unwrap_or(&providers[0]);

        let identifier =
            uuid::Builder::from_random_bytes(random.u128(..).to_le_bytes()).into_uuid();
        let created = DateTime::from_timestamp_micros(
            random.i64(1_500_000_000_000_000..1_700_000_000_000_000),
        )
        .unwrap_or_default()
        .naive_utc();
        let (foreign, extension) = (
            random.u64(..1 << 36),
            if medium == Medium::Audio {
                "mp3"
            } else if random.u8(..20) == 0 {
                "png"
            } else {
                "jpg"
            },
        );
        let address = format!(
            "https://{}.example/{}/{foreign}_{:08x}",
            provider.replace('_', "-"),
            foreign % 9000,
            random.u32(..)
        );
        write!(
            line,
            "{id}\t{identifier}\t{created}+00\t{created}+00\t{provider}\t{provider}\t{foreign}\t{address}\t{address}.{extension}\t"
        )?;
        write!(
            line,
            "{address}_small.jpg\t{}\t4.0\t",
            LICENSES[random.usize(..LICENSES.len())]
        )?;

        let (script, subject) = (words.script(random), words.subject(random));
        let sensitive =
            (random.u8(..125) == 0).then(|| MOCK_TERMS[random.usize(..MOCK_TERMS.len())]);
        let length = spread(random, 3.0, 0.6).clamp(1.0, 20.0) as usize;
        write!(
            line,
            "{} {}\t",
            words.word(random, script),
            words.word(random, script)
        )?;
        write!(
            line,
            "{}{} {}",
            subject[..1].to_uppercase(),
            &subject[1..],
            words.phrase(random, script, length)
        )?;
        sensitive
            .iter()
            .try_for_each(|term| write!(line, " with {term}"))?;
        line.push('\t');
        write_tags(line, random, words, script, subject)?;

        let value = metric
            .filter(|_| random.u8(..3) > 0)
            .map(|metric| (metric, spread(random, typical, 1.6).floor()));
        write!(
            line,
            "\t{{\"license_url\": \"https://licenses.example/4.0/\", \"date_taken\": \"{}\"",
            created.date()
        )?;
        value
            .iter()
            .try_for_each(|(metric, value)| write!(line, ", \"{metric}\": \"{value}\""))?;
        if random.u8(..100) < 40 {
            let length = spread(random, 20.0, 1.1).clamp(1.0, 600.0) as usize;
            write!(
                line,
                ", \"description\": \"{}.\"",
                words.phrase(random, script, length)
            )?;
        }
        line.push_str(if random.u16(..1000) == 0 {
            ", \"mature\": true}\t"
        } else {
            "}\t"
        });
        // As if scored a while ago, so that a popularity run has something to change.
        match value {
            Some((_, value)) => write!(line, "{}", value / (value + typical))?,
            None => line.push_str(NULL),
        }
        write!(line, "\t{}\t", random.u16(..500) == 0)?;
        match medium {
            Medium::Image => writeln!(
                line,
                "photograph\t{}\t{}",
                160 * random.u32(2..16),
                160 * random.u32(2..12)
            ),
            Medium::Audio => writeln!(
                line,
                "music\t{}\tmp3",
                spread(random, 150_000.0, 0.9).min(1e8) as u32
            ),
        }
    }
}

/// Some works have no tags, some a few from their creator, and some twenty from a classifier.
fn write_tags(
    line: &mut String,
    random: &mut Rng,
    words: &Words,
    script: usize,
    subject: &str,
) -> fmt::Result {
    let (count, is_machine) = match random.u8(..100) {
        ..18 => return line.write_str(NULL),
        18..72 => (spread(random, 5.0, 0.8).clamp(1.0, 60.0) as usize, false),
        _ => (20, true),
    };
    for position in 0..count {
        let name = if position == 0 && random.u8(..10) > 0 {
            subject
        } else {
            words.word(random, if is_machine { 0 } else { script })
        };
        write!(
            line,
            "{}{{\"name\": \"{name}\", \"provider\": ",
            if position == 0 { "[" } else { ", " }
        )?;
        if is_machine {
            write!(
                line,
                "\"classifier\", \"accuracy\": 0.{}}}",
                random.u32(85_000..100_000)
            )?;
        } else {
            line.push_str("\"creator\"}");
        }
    }
    line.write_str("]")
}

/// Log-normal: most values lie near `median`, and a few are far larger.
fn spread(random: &mut Rng, median: f64, sigma: f64) -> f64 {
    let normal =
        (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos();
    median * (sigma * normal).exp()
}
