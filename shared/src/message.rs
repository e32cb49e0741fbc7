//! The queues and the bodies that travel on them. A body is a public format: add to it, never
//! change it. Pure.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::key::KeyRange;
use crate::usage;

/// Every body carries it. A body of another version is refused.
pub const FORMAT_VERSION: u32 = 1;

/// One queue. `docs/messages.md` says which messages each takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Queue {
    /// Requests that need the terms list first.
    Terms,
    /// The ranges and steps of refreshes, and the tick.
    Index,
    /// Decisions, and drains of the urgent lane.
    Moderation,
    /// Drains of the other lanes.
    Changes,
    /// Invalidations that moderation asked for.
    UrgentCache,
    /// Other invalidations, flushes and cleaning.
    Cache,
    /// Purges that moderation asked for.
    UrgentPurge,
    /// Other purges.
    Purge,
    /// Popularity runs.
    Popularity,
    /// Reprocesses and verifies.
    Reprocess,
    /// Fills of the recommendation pool.
    Pool,
    /// Texts for Slack.
    Notice,
}

impl Queue {
    /// Every queue, each once.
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

    /// As it is stored in the outbox, and as SQS queue names end.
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

    /// The queue with this `name`.
    pub fn named(name: &str) -> Option<Queue> {
        Self::ALL.into_iter().find(|queue| queue.name() == name)
    }

    /// The variable that gives a function this queue's URL.
    pub fn variable(self) -> String {
        format!("{}_QUEUE_URL", self.name().replace('-', "_").to_uppercase())
    }
}

/// Whether something takes moderation's own queues and lane, where nothing else waits before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Urgency {
    /// Moderation, and the end of a task.
    Urgent,
    /// Everything else.
    Ordinary,
}

impl Urgency {
    /// From a message's `urgent` field.
    pub fn from_flag(urgent: bool) -> Self {
        if urgent { Self::Urgent } else { Self::Ordinary }
    }
}

/// The four jobs that the ledger runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RunKind {
    /// Builds a new index, and promotes it.
    Refresh,
    /// Recomputes the scores.
    Popularity,
    /// Brings the live index up to date in place.
    Reprocess,
    /// Compares the live index with Postgres.
    Verify,
}

impl RunKind {
    /// Every kind, each once.
    pub const ALL: [RunKind; 4] = [
        Self::Refresh,
        Self::Popularity,
        Self::Reprocess,
        Self::Verify,
    ];

    /// As it is stored and printed.
    pub fn name(self) -> &'static str {
        match self {
            Self::Refresh => "refresh",
            Self::Popularity => "popularity",
            Self::Reprocess => "reprocess",
            Self::Verify => "verify",
        }
    }

    /// The kind with this `name`.
    pub fn named(name: &str) -> Option<RunKind> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    /// The queue that carries its ranges and steps.
    pub fn queue(self) -> Queue {
        match self {
            Self::Refresh => Queue::Index,
            Self::Popularity => Queue::Popularity,
            Self::Reprocess | Self::Verify => Queue::Reprocess,
        }
    }
}

/// A moderator's decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Searches leave the row out, unless they ask for sensitive results.
    Mark,
    /// Undoes `Mark`.
    Unmark,
    /// The row has no document.
    Deindex,
    /// Undoes `Deindex`.
    Restore,
}

/// The flags of `freshet refresh`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RefreshOptions {
    /// A table to index in place of the collection's own.
    pub table: Option<String>,
    /// Stop before promotion.
    pub hold: bool,
    /// Take a terms list less than half as long as the last one.
    pub allow_shorter_terms: bool,
    /// Promote an index that is empty or much smaller than the live one.
    pub allow_smaller_index: bool,
}

/// The flags of `freshet reprocess`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ReprocessOptions {
    /// Trust no stamp, and compare whole documents.
    pub force: bool,
    /// Count what would change, and write nothing.
    pub dry_run: bool,
    /// Stamp unchanged ranges as up to date, without reading them.
    pub stamp_ahead: bool,
    /// Only the rows in this range.
    pub keys: KeyRange,
    /// Only this provider's rows.
    pub provider: Option<String>,
    /// Take a terms list less than half as long as the last one.
    pub allow_shorter_terms: bool,
    /// Start only if the rules, the settings or the code differ from what the index last received
    /// in full.
    pub only_if_outdated: bool,
}

/// The flags of `freshet popularity`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PopularityOptions {
    /// Only these. With none, all but `skip_providers`.
    pub providers: Vec<String>,
    /// Count what would change, and write nothing.
    pub dry_run: bool,
}

/// The flags of `freshet verify`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct VerifyOptions {
    /// Queue each key that differs.
    pub repair: bool,
}

/// Asks for a run. Without a collection, it asks for one per scheduled collection.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    bound(deserialize = "Options: Default + Deserialize<'de>")
)]
pub struct Request<Options> {
    /// The collection's name.
    pub collection: Option<String>,
    /// Requests with the same name start one run between them. It defaults to the delivery's id.
    pub request: Option<String>,
    /// Those of its kind of run.
    pub options: Options,
}

/// A request whose terms have been fetched and stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Start<Options> {
    /// The collection's name.
    pub collection: String,
    /// The request's name.
    pub request: String,
    /// The hash under which the list is stored.
    pub terms: String,
    /// As the request had them.
    pub options: Options,
}

/// Where a scan of Redis stopped.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ScanCursor {
    /// Which of the scan's prefixes it had reached.
    pub pattern: usize,
    /// The cluster's node that it had reached, as `host:port`.
    pub node: Option<String>,
    /// That node's cursor.
    pub position: u64,
}

/// A message's body. It names what to do and to which keys, and holds no row's data.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Message {
    /// Asks the terms-fetcher for a refresh.
    Refresh(Request<RefreshOptions>),
    /// Asks the terms-fetcher for a reprocess.
    Reprocess(Request<ReprocessOptions>),
    /// Asks for a popularity run.
    Popularity(Request<PopularityOptions>),
    /// Asks for a verify.
    Verify(Request<VerifyOptions>),
    /// A refresh whose terms are stored.
    StartRefresh(Start<RefreshOptions>),
    /// A reprocess whose terms are stored.
    StartReprocess(Start<ReprocessOptions>),
    /// A request whose terms could not be had, for its function to record.
    TermsRefused {
        /// The collection's name.
        collection: String,
        /// The request's name.
        request: String,
        /// The run that was asked for.
        kind: RunKind,
        /// What was wrong with the list or its source.
        cause: String,
    },
    /// Work on one range, then advance its run.
    Range {
        /// The run's id.
        run: i64,
        /// The range's id.
        range: i64,
    },
    /// Send a run's ranges or, if it has none left, take its next step.
    Advance {
        /// The run's id.
        run: i64,
    },
    /// A deployed stack's work of each minute.
    Tick,
    /// Start each drain that has work and is not running. The tick sends these with delays.
    Poll {
        /// After this, a later one has come, and this one does nothing.
        expires_at: DateTime<Utc>,
    },
    /// Empty the queue of changes.
    Drain {
        /// The urgent lane, or else the others.
        urgent: bool,
    },
    /// Fetch the vectors that a collection's indices are owed.
    Embed {
        /// The collection's name.
        collection: String,
    },
    /// Record a decision, and carry it out.
    Moderate {
        /// The collection's name.
        collection: String,
        /// What was decided.
        action: Action,
        /// The rows' public identifiers.
        identifiers: Vec<String>,
        /// An older decision never undoes a newer one.
        decided_at: DateTime<Utc>,
    },
    /// Unlink the responses that hold some documents, then purge their URLs.
    Invalidate {
        /// The collection's name.
        collection: String,
        /// The documents' public identifiers.
        identifiers: Vec<String>,
        /// Whether the purge takes the urgent queue too.
        urgent: bool,
    },
    /// Unlink all of a collection's responses, then purge its own routes.
    Flush {
        /// The collection's name.
        collection: String,
        /// Where an earlier message ran out of time.
        cursor: Option<ScanCursor>,
    },
    /// Remove expired members from the sets of response keys.
    Clean {
        /// Where an earlier message ran out of time.
        cursor: Option<ScanCursor>,
    },
    /// Without identifiers, it purges the collection's own routes.
    Purge {
        /// The collection's name.
        collection: String,
        /// The documents' public identifiers.
        identifiers: Vec<String>,
        /// Whether it counts against moderation's share of the rate limit.
        urgent: bool,
    },
    /// Top up the recommendation pool.
    FillPool {
        /// With none, every collection that has `pool.hourly`.
        collection: Option<String>,
    },
    /// Post to Slack.
    Notice {
        /// Plain text, which is escaped when it is posted.
        text: String,
    },
}

impl Message {
    /// Whether a deployed stack sends another like it within a minute, whatever becomes of this.
    pub(crate) fn comes_again(&self) -> bool {
        matches!(
            self,
            Self::Tick | Self::Poll { .. } | Self::Drain { .. } | Self::Embed { .. }
        )
    }

    /// The error for a message that `function` does not take.
    pub fn misdelivered(&self, function: &str) -> anyhow::Error {
        let body = serde_json::to_value(self).unwrap_or_default();
        usage!(
            "{function} does not take messages of type {}; \
             docs/messages.md names each type's queue",
            body["type"]
        )
    }
}

/// A message as it travels.
#[derive(Clone, Debug, PartialEq)]
pub struct Envelope {
    /// How many handlers this chain of messages has passed through.
    pub hop: u32,
    /// What it asks for.
    pub message: Message,
}

impl Envelope {
    /// One JSON object, with `version` and `hop` beside the message's own fields.
    pub fn encode(&self) -> String {
        let mut body = serde_json::to_value(&self.message).expect("a message is plain data");
        body["version"] = FORMAT_VERSION.into();
        body["hop"] = self.hop.into();
        // SQS takes only characters that XML allows.
        body.to_string()
            .replace('\u{fffe}', "\\ufffe")
            .replace('\u{ffff}', "\\uffff")
    }

    /// An unreadable body is a `Fault`, so it is not tried again.
    pub fn decode(body: &str) -> Result<Envelope> {
        let mut fields: serde_json::Map<String, serde_json::Value> =
            serde_json::from_str(body.trim_start_matches('\u{feff}')).map_err(|error| {
                usage!("the message is not a JSON object ({error}); see docs/messages.md")
            })?;
        match fields.remove("version") {
            Some(version) if version == FORMAT_VERSION => {}
            Some(version) => {
                return Err(usage!(
                    "the message has format version {version}; this release reads {FORMAT_VERSION}"
                ));
            }
            None => {
                return Err(usage!(
                    "the message has no format version; add \"version\": {FORMAT_VERSION}"
                ));
            }
        }
        let hop = fields
            .remove("hop")
            .and_then(|hop| serde_json::from_value(hop).ok())
            .unwrap_or(0);
        let message = serde_json::from_value(fields.into()).map_err(|error| {
            usage!("the message cannot be read ({error}); see docs/messages.md")
        })?;
        Ok(Envelope { hop, message })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bodies_hold_no_character_that_sqs_refuses() {
        let envelope = Envelope {
            hop: 3,
            message: Message::Notice {
                text: "a\u{ffff}\u{1}".into(),
            },
        };
        assert!(
            envelope
                .encode()
                .chars()
                .all(|character| character.is_ascii_graphic())
        );
        assert_eq!(Envelope::decode(&envelope.encode()).unwrap(), envelope);
    }

    #[test]
    fn unreadable_bodies_name_the_mend() {
        for (body, cause) in [
            ("[]", "not a JSON object"),
            (r#"{"type":"tick"}"#, "add \"version\": 1"),
            (r#"{"version":2,"type":"tick"}"#, "format version 2"),
            (
                r#"{"version":1,"type":"refresh","colection":"image"}"#,
                "unknown field `colection`",
            ),
            (
                r#"{"version":1,"type":"moderate","collection":"c","action":"mark","identifiers":[]}"#,
                "decided_at",
            ),
        ] {
            let error = Envelope::decode(body).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
