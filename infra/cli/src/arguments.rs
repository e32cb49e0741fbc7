//! The command line. Pure. `docs/commands.md` is made from its help texts.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use freshet_shared::message::RunKind;

const COLLECTION: &str = "The collection's name in the settings";

/// Keeps a search index, its ranking scores and its caches in step with Postgres.
#[derive(Parser)]
#[command(
    name = "freshet",
    version,
    after_help = "Connections come from DATABASE_URL, ELASTICSEARCH_URL and, optionally, \
SENSITIVE_TERMS_URL and REDIS_URL.\nExit status: 0 done, 1 failed or found a difference, 2 wrong usage or settings."
)]
pub struct Arguments {
    /// The settings file [default: ./freshet.toml if there is one, else the Openverse preset]
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        env = "FRESHET_CONFIG",
        help_heading = "Global options"
    )]
    pub config: Option<PathBuf>,
    /// Hand the work to this deployed stack, instead of doing it in this process
    #[arg(
        long,
        global = true,
        value_name = "NAME",
        help_heading = "Global options"
    )]
    pub stack: Option<String>,
    /// Print the result as JSON
    #[arg(long, global = true, help_heading = "Global options")]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

impl Arguments {
    /// What to run after the settings file has changed.
    pub fn for_restart(self) -> Self {
        match self.command {
            Command::Up(up) => Self {
                command: Command::Serve(up.serve),
                ..self
            },
            _ => self,
        }
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Go from a table to a search box: init, migrate, triggers, refresh and serve; run again, it resumes
    Up(Up),
    /// Follow changes, run the schedules, and serve searches, metrics and the console
    Serve(Serve),
    /// Write a commented freshet.toml, or add a collection to it
    Init(Init),
    /// Create or upgrade schema freshet
    Migrate,
    /// Check every setting and connection, and say how to fix what is wrong
    Doctor,
    /// Fill an empty database with generated Openverse-shaped works
    Sample {
        /// The number of images; a twentieth as many audio tracks come with them
        #[arg(long, value_parser = clap::value_parser!(u32).range(1..=1_000_000_000))]
        rows: u32,
        /// The same seed gives the same rows
        #[arg(long, default_value_t = 1)]
        seed: u64,
    },
    /// Build a new index and promote it; run again, it resumes
    Refresh(Refresh),
    /// Check the held index again, and move the aliases to it
    Promote {
        #[arg(help = COLLECTION)]
        collection: String,
        /// Promote it even if it is empty or much smaller than the live index
        #[arg(long)]
        allow_smaller_index: bool,
    },
    /// Move the aliases back to the former index
    Rollback {
        #[arg(help = COLLECTION)]
        collection: String,
        /// The former or the live index, by name; with it, the command is safe to repeat
        #[arg(long, value_name = "INDEX")]
        to: Option<String>,
    },
    /// Abandon a run, or discard a held index
    Cancel {
        #[arg(help = COLLECTION)]
        collection: String,
        /// Which run [default: the refresh, else the only one]
        #[arg(long, value_parser = RunKind::ALL.map(RunKind::name))]
        kind: Option<String>,
    },
    /// Print documents as NDJSON, by key; writes nothing
    Preview(Preview),
    /// Try the sensitive terms
    #[command(subcommand)]
    Terms(Terms),
    /// Follow your own writes, by triggers or from the write-ahead log, as `capture` in the settings says
    #[command(subcommand, name = "capture")]
    Capturing(CaptureCommand),
    /// Make your own writes queue their keys
    #[command(subcommand)]
    Triggers(Triggers),
    /// Say what became of a collection that the settings no longer name
    #[command(subcommand)]
    Collections(Collections),
    /// Write the queued changes to the indices, invalidate the caches, and follow migrations
    Sync {
        /// Go on until stopped
        #[arg(long)]
        follow: bool,
    },
    /// Record a decision, and carry it to the index, Redis and Cloudflare
    Moderate {
        #[arg(help = COLLECTION)]
        collection: String,
        /// What was decided
        action: Action,
        /// Public identifiers, or - to read one from each line of standard input
        #[arg(required = true, value_name = "ID")]
        identifiers: Vec<String>,
    },
    /// Search, through the cache
    Search(Box<Search>),
    /// Print a token that lets a browser search some rows of a collection
    Token(Token),
    /// Score the search on your own judged queries, and list the worst
    Relevance(Relevance),
    /// Show one document with its sensitivity
    Show {
        #[arg(help = COLLECTION)]
        collection: String,
        /// The row's public identifier
        #[arg(value_name = "ID")]
        identifier: String,
    },
    /// Say why a row is or is not in searches, with its document from Postgres and from the index
    Explain {
        #[arg(help = COLLECTION)]
        collection: String,
        /// The row's public identifier, or its key
        #[arg(value_name = "ID", allow_negative_numbers = true)]
        identifier: String,
        /// Take ID for a key, even if another row has it as its identifier
        #[arg(long)]
        key: bool,
        /// Explain it for the holder of this search token
        #[arg(long)]
        token: Option<String>,
    },
    /// Drop cached responses
    #[command(subcommand)]
    Cache(Cache),
    /// Recompute popularity constants and scores
    Popularity(Popularity),
    /// Bring the live index up to date in place
    Reprocess(Reprocess),
    /// Compare every document with Postgres
    Verify {
        #[arg(help = COLLECTION)]
        collection: String,
        /// Fix what differs
        #[arg(long)]
        repair: bool,
        /// The most findings to list
        #[arg(long, default_value_t = 1000)]
        limit: u32,
    },
    /// Manage fingerprint rules
    #[command(subcommand)]
    Fingerprints(Fingerprints),
    /// Fill and review the pool of suggested tags
    #[command(subcommand)]
    Pool(Pool),
    /// Show indices, runs and the backlog
    Status {
        /// Show it again every second
        #[arg(long)]
        watch: bool,
    },
    /// List or send again the messages that were given up on
    #[command(subcommand)]
    Dlq(Dlq),
    /// List the triggers, schema, indices and Redis keys that freshet made
    Uninstall {
        /// Also remove them
        #[arg(long)]
        yes: bool,
    },
    /// Print a completion script for a shell
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub struct Up {
    /// The table or view to index
    #[arg(long)]
    pub table: String,
    /// Its key, for a view or a table with no unique index
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    pub key: Vec<String>,
    /// Also show the rows that foreign keys lead to, as album.artist; may be repeated
    #[arg(long, value_name = "PATH")]
    pub include: Vec<String>,
    /// Follow its writes by triggers, as by default, or from the write-ahead log
    #[arg(long, value_name = "WAY")]
    pub capture: Option<CaptureChoice>,
    #[command(flatten)]
    pub serve: Serve,
}

#[derive(Args)]
pub struct Serve {
    /// Where to listen, as IP:PORT or as a port of 127.0.0.1
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7420", value_parser = listen_address)]
    pub listen: SocketAddr,
    /// A second address, with only the search routes and /healthz; put a proxy before this one
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    pub public_listen: Option<SocketAddr>,
}

fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").unwrap_or(text);
    match port.parse() {
        Ok(port) => Ok(SocketAddr::from(([127, 0, 0, 1], port))),
        Err(_) => text
            .parse()
            .map_err(|_| "write it like 127.0.0.1:7420, 0.0.0.0:8080 or [::1]:7420"),
    }
}

#[derive(Args)]
pub struct Init {
    /// Read this table or view, and write a collection for it
    #[arg(long)]
    pub table: Option<String>,
    /// Its key, for a view or a table with no unique index
    #[arg(long, value_name = "A,B", value_delimiter = ',', requires = "table")]
    pub key: Vec<String>,
    /// Also show the rows that foreign keys lead to, as album.artist; may be repeated
    #[arg(long, value_name = "PATH", requires = "table")]
    pub include: Vec<String>,
    /// Write a collection for each index in PGSync's schema file
    #[arg(long, value_name = "FILE", conflicts_with = "table")]
    pub from_pgsync: Option<PathBuf>,
    /// Follow their writes by triggers, as by default, or from the write-ahead log
    #[arg(long, value_name = "WAY")]
    pub capture: Option<CaptureChoice>,
}

#[derive(Args, Default)]
pub struct Refresh {
    #[arg(help = COLLECTION)]
    pub collection: String,
    /// Index this table instead of the collection's own
    #[arg(long)]
    pub table: Option<String>,
    /// Stop before promotion, and wait for `freshet promote`
    #[arg(long)]
    pub hold: bool,
    /// Take a terms list less than half as long as the last one
    #[arg(long)]
    pub allow_shorter_terms: bool,
    /// Promote an index that is empty or much smaller than the live one
    #[arg(long)]
    pub allow_smaller_index: bool,
    /// Only tell how many texts would be sent to the model, and to which host
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct Preview {
    #[arg(help = COLLECTION)]
    pub collection: String,
    /// Read this table instead of the collection's own
    #[arg(long)]
    pub table: Option<String>,
    /// Stop after this many documents
    #[arg(long)]
    pub limit: Option<usize>,
    /// Use today's terms and rules, not those pinned to the live index
    #[arg(long)]
    pub current: bool,
}

#[derive(Subcommand)]
pub enum Terms {
    /// Print true or false for each line of standard input
    Check,
}

#[derive(Subcommand)]
pub enum CaptureCommand {
    /// Start it, or change over from the other way with nothing lost
    Start {
        #[arg(help = COLLECTION)]
        collection: String,
    },
    /// Stop it either way; the replication slot goes with the last collection
    Stop {
        #[arg(help = COLLECTION)]
        collection: String,
    },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum CaptureChoice {
    Triggers,
    Log,
}

#[derive(Subcommand)]
pub enum Triggers {
    /// Put triggers on the collection's tables
    Install {
        #[arg(help = COLLECTION)]
        collection: String,
    },
    /// Take them all out, and renew none
    Remove {
        #[arg(help = COLLECTION)]
        collection: String,
    },
}

#[derive(Subcommand)]
pub enum Collections {
    /// List those that this database knows and the settings do not name
    List,
    /// Give its decisions, rules, tasks, triggers and indices to its new name in the settings
    Rename {
        /// The name that the database knows
        old: String,
        /// The name in the settings
        new: String,
    },
    /// Remove its triggers, and all that schema freshet holds for it
    Forget {
        /// The name that the database knows
        collection: String,
        /// Also delete its indices; never do this in a copy of a database
        #[arg(long)]
        delete_indices: bool,
    },
    /// Record that another settings file runs it
    Keep {
        /// The name that the database knows
        collection: String,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum CacheService {
    Redis,
    Cloudflare,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Action {
    Mark,
    Unmark,
    Deindex,
    Restore,
}

#[derive(Args)]
pub struct Relevance {
    #[arg(help = COLLECTION)]
    pub collection: String,
    /// CSV with the columns query, id and grade, or TREC's qrels
    #[arg(long, alias = "judgments", value_name = "FILE")]
    pub judgements: PathBuf,
    /// For qrels: TREC's topics, or a query's number and text on each line
    #[arg(long, value_name = "FILE")]
    pub queries: Option<PathBuf>,
    /// How many of the worst queries to list
    #[arg(long, value_name = "N", default_value_t = 10)]
    pub worst: usize,
    /// Take each query's last word as unfinished
    #[arg(long)]
    pub prefix: bool,
    /// Also find sensitive documents
    #[arg(long)]
    pub include_sensitive: bool,
}

#[derive(Args)]
pub struct Search {
    #[arg(help = COLLECTION)]
    pub collection: String,
    /// Words; "quotes" make a phrase, and -word excludes one. With none, everything matches
    #[arg(allow_hyphen_values = true)]
    pub query: Option<String>,
    /// Only documents with this value; also FIELD=LOW..HIGH, and != < <= > >=; may be repeated
    #[arg(long, value_name = "FIELD=VALUE")]
    pub filter: Vec<String>,
    /// Only documents that meet this condition, in SQL's spelling; may be repeated
    #[arg(long = "where", value_name = "CONDITION", allow_hyphen_values = true)]
    pub conditions: Vec<String>,
    /// Search only these text fields, with commas between them
    #[arg(long = "in", value_name = "FIELDS")]
    pub searched_fields: Vec<String>,
    /// Show only these fields of each document, with commas between them
    #[arg(long, value_name = "FIELDS")]
    pub fields: Vec<String>,
    /// Show only the best document for each value of this field
    #[arg(long, value_name = "FIELD")]
    pub distinct: Option<String>,
    /// Show each document's distance from this place; FIELD: before it names the field
    #[arg(long, value_name = "LAT,LON", allow_hyphen_values = true)]
    pub near: Option<String>,
    /// Only documents at most this far from --near, such as 500m or 5km
    #[arg(long, value_name = "DISTANCE")]
    pub within: Option<String>,
    /// Order by this field or by _distance, or descending by -FIELD; may be repeated
    #[arg(long, value_name = "FIELD", allow_hyphen_values = true)]
    pub sort: Vec<String>,
    /// Count the commonest values of this field; may be repeated
    #[arg(long, value_name = "FIELD")]
    pub facet: Vec<String>,
    /// The most values of each facet
    #[arg(long, value_name = "N")]
    pub facet_size: Option<u32>,
    /// With multi, a facet's counts leave out the filters on its own field
    #[arg(long, value_name = "MODE", value_parser = ["single", "multi"])]
    pub facet_mode: Option<String>,
    /// Show the smallest and the largest number or date of this field; may be repeated
    #[arg(long, value_name = "FIELD")]
    pub stats: Vec<String>,
    /// Walk all results: give it no value at first, and then the one that each page prints
    #[arg(long, num_args = 0..=1, default_missing_value = "")]
    pub cursor: Option<String>,
    /// The last word may be unfinished
    #[arg(long)]
    pub prefix: bool,
    /// In place of search.match: whether rows with only some of the words may be shown
    #[arg(long = "match", value_name = "WHICH", value_parser = ["all", "best"])]
    pub matching: Option<String>,
    /// In place of search.typos: whether words that no row has are corrected
    #[arg(long, value_name = "BOOL")]
    pub typos: Option<bool>,
    /// Search by words, by meaning, or by both, which is the default with an `embedding` table
    #[arg(long, value_parser = ["words", "meaning", "both"])]
    pub mode: Option<String>,
    /// Show the parts of each document that matched
    #[arg(long)]
    pub highlight: bool,
    /// Also show sensitive documents
    #[arg(long)]
    pub include_sensitive: bool,
    /// The page to show, from 1
    #[arg(long, default_value_t = 1)]
    pub page: u32,
    /// Results on a page
    #[arg(long, default_value_t = 20)]
    pub page_size: u32,
}

#[derive(Args)]
pub struct Token {
    #[arg(help = COLLECTION)]
    pub collection: String,
    /// Only documents with this value, as in `freshet search`; may be repeated
    #[arg(long, value_name = "FIELD=VALUE")]
    pub filter: Vec<String>,
    /// Only documents that meet this condition, in SQL's spelling
    #[arg(long = "where", value_name = "CONDITION", allow_hyphen_values = true)]
    pub condition: Option<String>,
    /// Hide this field too; may be repeated
    #[arg(long = "hide", value_name = "FIELD")]
    pub hidden_fields: Vec<String>,
    /// How long it lasts, in s, m, h, d, w or y
    #[arg(long, value_name = "TIME", default_value = "1h")]
    pub expires: String,
    /// Allow sensitive documents
    #[arg(long)]
    pub include_sensitive: bool,
}

#[derive(Subcommand)]
pub enum Cache {
    /// Remove expired members from every set of response keys
    Clean,
    /// Unlink a collection's responses, and purge its stats
    Flush {
        #[arg(help = COLLECTION)]
        collection: String,
    },
    /// Record that this installation no longer uses a cache, so that commands stop asking for its
    /// variables
    Forget {
        /// The cache that is no longer used
        service: CacheService,
    },
    /// Unlink the responses that hold these documents, and purge their URLs
    Invalidate {
        #[arg(help = COLLECTION)]
        collection: String,
        /// Public identifiers, or - to read one from each line of standard input
        #[arg(required = true, value_name = "ID")]
        identifiers: Vec<String>,
    },
}

#[derive(Args)]
pub struct Popularity {
    #[arg(help = COLLECTION)]
    pub collection: String,
    /// Only this provider; may be repeated
    #[arg(long)]
    pub provider: Vec<String>,
    /// Report what would change, and write nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Instead of a run, add the metrics table, the score column and the scoring function where
    /// they are missing
    #[arg(long, conflicts_with_all = ["provider", "dry_run"])]
    pub setup: bool,
    /// With --setup, also add a trigger that scores new and updated rows
    #[arg(long, requires = "setup")]
    pub trigger: bool,
}

#[derive(Args)]
pub struct Reprocess {
    #[arg(help = COLLECTION)]
    pub collection: String,
    /// Trust no stamp, and compare whole documents
    #[arg(long)]
    pub force: bool,
    /// Say how many ranges and documents would change, and why
    #[arg(long)]
    pub dry_run: bool,
    /// Only the keys above this one
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    pub after: Option<String>,
    /// Only the keys up to and including this one
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    pub through: Option<String>,
    /// Only this provider's rows; stamps nothing
    #[arg(long)]
    pub provider: Option<String>,
    /// Stamp unchanged ranges as up to date without reading them, because you know the change does
    /// not affect them
    #[arg(long, conflicts_with_all = ["force", "provider"])]
    pub stamp_ahead: bool,
    /// Take a terms list less than half as long as the last one
    #[arg(long)]
    pub allow_shorter_terms: bool,
}

#[derive(Subcommand)]
pub enum Fingerprints {
    /// Add a rule; `freshet reprocess` applies it
    Add(NewRule),
    /// Remove a rule; `freshet reprocess` takes it out of the index
    Remove {
        #[arg(help = COLLECTION)]
        collection: String,
        /// The rule's name
        name: String,
    },
    /// List the rules
    List {
        #[arg(help = COLLECTION)]
        collection: String,
    },
    /// List near duplicates of a row's texts, with the hashes to make a rule from
    Similar {
        #[arg(help = COLLECTION)]
        collection: String,
        /// The row's public identifier
        #[arg(value_name = "ID")]
        identifier: String,
        /// The greatest Hamming distance
        #[arg(long, default_value_t = 6)]
        distance: u32,
        /// The most near duplicates to list
        #[arg(long, default_value_t = 20)]
        limit: u32,
    },
}

#[derive(Args)]
pub struct NewRule {
    #[arg(help = COLLECTION)]
    pub collection: String,
    /// The rule's name, which matching documents get in `fingerprints`
    pub name: String,
    /// The text field to look at
    #[arg(long)]
    pub field: String,
    /// How the text is compared with the value
    #[arg(long, value_parser = ["substring", "prefix", "regexp", "exact", "sha256", "simhash"])]
    pub kind: String,
    /// Text, a regular expression, or hexadecimal digits for sha256 and simhash
    #[arg(long, allow_hyphen_values = true)]
    pub value: String,
    /// For simhash, the greatest Hamming distance [default: 3]
    #[arg(long)]
    pub distance: Option<u32>,
    /// Apply it to this provider's rows only
    #[arg(long)]
    pub provider: Option<String>,
}

#[derive(Subcommand)]
pub enum Pool {
    /// Top each topic up to its minimum
    Fill {
        #[arg(help = COLLECTION)]
        collection: String,
    },
    /// Lease a random task
    Pick {
        #[arg(help = COLLECTION)]
        collection: String,
        /// Only from this topic
        #[arg(long)]
        topic: Option<String>,
    },
    /// Log a verdict for each suggestion, and end the task; those not named count as skipped
    Review(Review),
    /// Show each topic's level and acceptance rate
    Stats {
        #[arg(help = COLLECTION)]
        collection: String,
    },
    /// Measure the built-in recommender on hidden tags
    Evaluate {
        #[arg(help = COLLECTION)]
        collection: String,
    },
}

#[derive(Args)]
pub struct Review {
    #[arg(help = COLLECTION)]
    pub collection: String,
    /// The public identifier of the task's row
    #[arg(value_name = "ID")]
    pub identifier: String,
    /// A suggestion that is right; may be repeated
    #[arg(long, value_name = "TAG")]
    pub accept: Vec<String>,
    /// A suggestion that is wrong; may be repeated
    #[arg(long, value_name = "TAG")]
    pub reject: Vec<String>,
    /// A suggestion left undecided; may be repeated
    #[arg(long, value_name = "TAG")]
    pub skip: Vec<String>,
    /// Refuse the review unless the task is for this revision
    #[arg(long)]
    pub revision: Option<String>,
    /// Who decided, for the log
    #[arg(long)]
    pub reviewer: Option<String>,
}

#[derive(Subcommand)]
pub enum Dlq {
    /// List the messages that were given up on
    List,
    /// Send them again, and resume the runs that they failed
    Redrive,
}
