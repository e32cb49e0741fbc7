//! The queues and the bodies that travel on them. A body is a public format: add to it, never change it.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::key::KeyRange;
use crate::usage;

pub const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Queue {
    Terms,
    Index,
    Moderation,
    Changes,
    UrgentCache,
    Cache,
    UrgentPurge,
    Purge,
    Popularity,
    Reprocess,
    Pool,
    Notice,
}

impl Queue {
    pub const ALL: [Queue; 12] = [
        Self::Terms,
        Self::Index,
        Self::Moderation,
        Self::Changes,
        Self::UrgentCache,
        Self::Cache,
        Self::UrgentPurge,
        Self::Purge,
        Self::Popularity,
        Self::Reprocess,
        Self::Pool,
        Self::Notice,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Terms => "terms",
            Self::Index => "index",
            Self::Moderation => "moderation",
            Self::Changes => "changes",
            Self::UrgentCache => "urgent-cache",
            Self::Cache => "cache",
            Self::UrgentPurge => "urgent-purge",
            Self::Purge => "purge",
            Self::Popularity => "popularity",
            Self::Reprocess => "reprocess",
            Self::Pool => "pool",
            Self::Notice => "notice",
        }
    }

    pub fn named(name: &str) -> Option<Queue> {
        Self::ALL.into_iter().find(|queue| queue.name() == name)
    }

    /// The variable that gives a function this queue's URL.
    pub fn variable(self) -> String {
        format!("{}_QUEUE_URL", self.name().replace('-', "_").to_uppercase())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RunKind {
    Refresh,
    Popularity,
    Reprocess,
    Verify,
}

impl RunKind {
    pub const ALL: [RunKind; 4] = [Self::Refresh, Self::Popularity, Self::Reprocess, Self::Verify];

    pub fn name(self) -> &'static str {
        match self {
            Self::Refresh => "refresh",
            Self::Popularity => "popularity",
            Self::Reprocess => "reprocess",
            Self::Verify => "verify",
        }
    }

    pub fn named(name: &str) -> Option<RunKind> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    pub fn queue(self) -> Queue {
        match self {
            Self::Refresh => Queue::Index,
            Self::Popularity => Queue::Popularity,
            Self::Reprocess | Self::Verify => Queue::Reprocess,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Mark,
    Unmark,
    Deindex,
    Restore,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RefreshOptions {
    pub table: Option<String>,
    pub hold: bool,
    pub allow_shorter_terms: bool,
    pub allow_smaller_index: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ReprocessOptions {
    pub force: bool,
    pub dry_run: bool,
    pub stamp_ahead: bool,
    pub keys: KeyRange,
    pub provider: Option<String>,
    pub allow_shorter_terms: bool,
    /// Start only if the rules, the settings or the code differ from what the index last received in full.
    pub only_if_outdated: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PopularityOptions {
    pub providers: Vec<String>,
    pub dry_run: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct VerifyOptions {
    pub repair: bool,
}

/// Asks for a run. Without a collection, it asks for one per scheduled collection.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, bound(deserialize = "Options: Default + Deserialize<'de>"))]
pub struct Request<Options> {
    pub collection: Option<String>,
    /// Requests with the same name start one run between them. It defaults to the delivery's id.
    pub request: Option<String>,
    pub options: Options,
}

/// A request whose terms have been fetched and stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Start<Options> {
    pub collection: String,
    pub request: String,
    pub terms: String,
    pub options: Options,
}

/// Where a scan of Redis stopped.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ScanCursor {
    pub pattern: usize,
    pub node: Option<String>,
    pub position: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Message {
    Refresh(Request<RefreshOptions>),
    Reprocess(Request<ReprocessOptions>),
    Popularity(Request<PopularityOptions>),
    Verify(Request<VerifyOptions>),
    StartRefresh(Start<RefreshOptions>),
    StartReprocess(Start<ReprocessOptions>),
    TermsRefused {
        collection: String,
        request: String,
        kind: RunKind,
        cause: String,
    },
    Range {
        run: i64,
        range: i64,
    },
    Advance {
        run: i64,
    },
    Tick,
    Drain {
        urgent: bool,
    },
    Moderate {
        collection: String,
        action: Action,
        identifiers: Vec<String>,
        decided_at: DateTime<Utc>,
    },
    Invalidate {
        collection: String,
        identifiers: Vec<String>,
        urgent: bool,
    },
    Flush {
        collection: String,
        cursor: Option<ScanCursor>,
    },
    Clean {
        cursor: Option<ScanCursor>,
    },
    /// Without identifiers, it purges the collection's own routes.
    Purge {
        collection: String,
        identifiers: Vec<String>,
        urgent: bool,
    },
    FillPool {
        collection: Option<String>,
    },
    Notice {
        text: String,
    },
}

impl Message {
    pub fn misdelivered(&self, function: &str) -> anyhow::Error {
        let body = serde_json::to_value(self).unwrap_or_default();
        usage!("{function} does not take messages of type {}; docs/messages.md names each type's queue", body["type"])
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Envelope {
    /// How many handlers this chain of messages has passed through.
    pub hop: u32,
    pub message: Message,
}

impl Envelope {
    pub fn encode(&self) -> String {
        let mut body = serde_json::to_value(&self.message).expect("a message is plain data");
        body["version"] = FORMAT_VERSION.into();
        body["hop"] = self.hop.into();
        // SQS takes only characters that XML allows.
        body.to_string().replace('\u{fffe}', "\\ufffe").replace('\u{ffff}', "\\uffff")
    }

    pub fn decode(body: &str) -> Result<Envelope> {
        let mut fields: serde_json::Map<String, serde_json::Value> =
            serde_json::from_str(body.trim_start_matches('\u{feff}'))
                .map_err(|error| usage!("the message is not a JSON object ({error}); see docs/messages.md"))?;
        match fields.remove("version") {
            Some(version) if version == FORMAT_VERSION => {}
            Some(version) => {
                return Err(usage!("the message has format version {version}; this release reads {FORMAT_VERSION}"));
            }
            None => return Err(usage!("the message has no format version; add \"version\": {FORMAT_VERSION}")),
        }
        let hop = fields.remove("hop").and_then(|hop| serde_json::from_value(hop).ok()).unwrap_or(0);
        let message = serde_json::from_value(fields.into())
            .map_err(|error| usage!("the message cannot be read ({error}); see docs/messages.md"))?;
        Ok(Envelope { hop, message })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bodies_hold_no_character_that_sqs_refuses() {
        let envelope = Envelope { hop: 3, message: Message::Notice { text: "a\u{ffff}\u{1}".into() } };
        assert!(envelope.encode().chars().all(|character| character.is_ascii_graphic()));
        assert_eq!(Envelope::decode(&envelope.encode()).unwrap(), envelope);
    }

    #[test]
    fn unreadable_bodies_name_the_mend() {
        for (body, cause) in [
            ("[]", "not a JSON object"),
            (r#"{"type":"tick"}"#, "add \"version\": 1"),
            (r#"{"version":2,"type":"tick"}"#, "format version 2"),
            (r#"{"version":1,"type":"refresh","colection":"image"}"#, "unknown field `colection`"),
            (r#"{"version":1,"type":"moderate","collection":"c","action":"mark","identifiers":[]}"#, "decided_at"),
        ] {
            let error = Envelope::decode(body).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
