//! The parser, on what a real server prints for drawn names and values.

use fastrand::Rng;
use freshet_shared::internal::capture::line::{Line, Operation, Row, Value};
use freshet_shared::postgres::{quote_name, quote_text};

use super::OnLog;
use crate::support::Site;

/// Whatever means something in a line.
const PIECES: [&str; 24] = [
    "a",
    "B",
    "é",
    "水",
    " ",
    "\n",
    "\r",
    "\t",
    "'",
    "\"",
    "\\",
    ":",
    ": ",
    "[",
    "]",
    "]:",
    ".",
    ", ",
    "null",
    " new-tuple:",
    "old-key:",
    "B'",
    "(no-tuple-data)",
    "user",
];

/// A type, a value for it, and that value as the log prints it.
const TYPED: [[&str; 3]; 9] = [
    ["int8", "-7", "-7"],
    ["float8", "'-Infinity'", "-Infinity"],
    ["bool", "true", "true"],
    ["varbit", "B'101'", "101"],
    ["int4[]", "'{1,NULL}'", "{1,NULL}"],
    [
        "varchar(30)",
        "'unchanged-toast-datum'",
        "unchanged-toast-datum",
    ],
    [
        "timestamp with time zone",
        "'2030-01-02 03:04:05Z'",
        "2030-01-02 03:04:05+00",
    ],
    ["\"char\"", "'x'", "x"],
    ["bytea", "'\\x00ff'", "\\x00ff"],
];

struct DrawnColumn {
    name: String,
    sql_type: String,
    sql_value: String,
    printed: Option<String>,
}

fn drawn_text(random: &mut Rng) -> String {
    let pieces = (0..random.usize(..4)).map(|_| PIECES[random.usize(..PIECES.len())]);
    String::from_iter(pieces)
}

fn drawn_column(random: &mut Rng, position: usize, own_type: &str) -> DrawnColumn {
    let name = format!("{}{position}{}", drawn_text(random), drawn_text(random));
    let text = drawn_text(random);
    let [sql_type, sql_value, printed] = match random.u8(..3) {
        0 => TYPED[random.usize(..TYPED.len())].map(String::from),
        1 => [own_type.into(), quote_text(&text), text],
        _ => ["text".into(), quote_text(&text), text],
    };
    let printed = Some(printed).filter(|_| random.u8(..6) > 0);
    DrawnColumn {
        // Postgres would cut a longer one.
        name: if name.len() < 64 {
            name
        } else {
            position.to_string()
        },
        sql_type,
        sql_value: if printed.is_some() {
            sql_value
        } else {
            "NULL".into()
        },
        printed,
    }
}

fn cells(row: Option<Row>) -> Option<Vec<(String, Option<String>)>> {
    let cells = row?.0.into_iter().map(|cell| match cell.value {
        Value::Text(text) => (cell.name.into(), Some(text.into())),
        Value::Null => (cell.name.into(), None),
        Value::Unchanged => panic!("no value here is large"),
    });
    Some(cells.collect())
}

pub async fn assert_lines_are_read(site: &Site) {
    let session = site.session().await;
    let start =
        "SET timezone = 'UTC'; SELECT pg_create_logical_replication_slot('lines', 'test_decoding')";
    session.script(start).await.unwrap();
    for seed in 0..150 {
        let random = &mut Rng::with_seed(seed);
        let [schema, table, domain] =
            ["s", "t", "d"].map(|kind| quote_name(&format!("{}{kind}{seed}", drawn_text(random))));
        let table = format!("{schema}.{table}");
        let domain = format!("{schema}.{domain}");
        let columns = Vec::from_iter(
            (0..random.usize(1..6)).map(|position| drawn_column(random, position, &domain)),
        );
        let listed =
            |part: fn(&DrawnColumn) -> String| Vec::from_iter(columns.iter().map(part)).join(", ");
        let script = format!(
            "CREATE SCHEMA {schema}; CREATE DOMAIN {domain} AS text;
             CREATE TABLE {table} ({}); ALTER TABLE {table} REPLICA IDENTITY FULL;
             CREATE TABLE {schema}.other ();
             INSERT INTO {table} VALUES ({}); UPDATE {table} SET {}; DELETE FROM {table};
             TRUNCATE {table}, {schema}.other",
            listed(|column| format!("{} {}", quote_name(&column.name), column.sql_type)),
            listed(|column| column.sql_value.clone()),
            listed(|column| format!("{0} = {0}", quote_name(&column.name))),
        );
        session.script(&script).await.unwrap();
        let printed = "SELECT data FROM pg_logical_slot_get_changes('lines', NULL, NULL, 'include-timestamp', 'on')";
        let lines: Vec<String> = session.column(printed, &[]).await.unwrap();
        let [.., insert, update, delete, truncate, commit] = &lines[..] else {
            panic!("{lines:?}");
        };
        let name: String = session
            .value("SELECT $1::regclass::text", &[&table])
            .await
            .unwrap();

        let new = Vec::from_iter(
            columns
                .iter()
                .map(|column| (column.name.clone(), column.printed.clone())),
        );
        let old = Vec::from_iter(new.iter().filter(|(_, value)| value.is_some()).cloned());
        for (line, operation, old, new) in [
            (insert, Operation::Insert, None, Some(&new)),
            (update, Operation::Update, Some(&old), Some(&new)),
            (delete, Operation::Delete, Some(&old), None),
        ] {
            let Some(Line::Write(write)) = Line::parse(line) else {
                panic!("{line}");
            };
            assert_eq!((write.table, write.operation), (name.as_str(), operation));
            assert_eq!(cells(write.old).as_ref(), old, "{line}");
            assert_eq!(cells(write.new).as_ref(), new, "{line}");
        }
        let Some(Line::Truncate(tables)) = Line::parse(truncate) else {
            panic!("{truncate}");
        };
        assert_eq!((tables[0], tables.len()), (name.as_str(), 2));
        assert!(
            matches!(Line::parse(commit), Some(Line::Commit(_))),
            "{commit}"
        );
    }
    session
        .script("SELECT pg_drop_replication_slot('lines')")
        .await
        .unwrap();
}

#[tokio::test]
async fn every_name_and_value_comes_back_as_it_was_written() {
    assert_lines_are_read(&OnLog::empty().await.site).await;
}
