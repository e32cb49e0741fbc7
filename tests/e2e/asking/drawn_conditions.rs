//! Drawn conditions keep the same rows in the index as in Postgres.

use fastrand::Rng;
use freshet_shared::postgres::quote_text;
use serde_json::json;

use crate::support::Site;

const ROWS: usize = 120;
const CONDITIONS: u64 = 600;

#[derive(Clone, Copy)]
struct Column {
    name: &'static str,
    sql_type: &'static str,
    /// What rows hold and conditions name, as SQL with ` | ` between.
    values: &'static str,
    /// What only rows hold.
    stored: &'static str,
    /// What only conditions name.
    asked: &'static str,
    has_order: bool,
}

const fn column(
    name: &'static str,
    sql_type: &'static str,
    values: &'static str,
    stored: &'static str,
    asked: &'static str,
) -> Column {
    Column {
        name,
        sql_type,
        values,
        stored,
        asked,
        has_order: true,
    }
}

impl Column {
    const fn unordered(mut self) -> Self {
        self.has_order = false;
        self
    }

    fn is_array(&self) -> bool {
        self.sql_type.ends_with("[]")
    }
}

const ODD_TEXTS: &str = r#"'' | ' ' | 'a' | 'A' | 'a ' | 'it''s' | 'a..b' | '*' | 'a OR b' | '"}]' | '\' | 'é' | '😀' | 'null' | '-- x' | 'now-1d'"#;
const TIMES: &str = "'2030-01-01' | '2030-01-01 00:00:00.001' | '2030-01-31 23:30+02' | '1969-12-31T23:59:59Z' | '0001-01-02'";
const ENDLESS: &str = "'infinity' | '-infinity' | '0044-03-15 BC'";
const TYPED_TIMES: &str =
    "DATE '2030-01-31' | TIMESTAMP '2030-01-01 12:00' | '2030-02-01 00:30+01'::timestamptz";

const COLUMNS: [Column; 20] = [
    column(
        "whole",
        "bigint",
        "0 | -1 | 7 | 9007199254740993 | 9223372036854775807",
        "",
        "6.5 | -0.5 | 1e30 | 9007199254740992 | '7'",
    ),
    column(
        "price",
        "numeric",
        "0 | 0.1 | -2.50 | 1e15",
        "'NaN'",
        "0.10 | 0.3 | '0.1'",
    ),
    column(
        "ratio",
        "float8",
        "0 | 0.1 | 1e-300 | -3",
        "'NaN' | 'Infinity' | '-Infinity' | '-0'",
        "2",
    ),
    column(
        "rating",
        "real",
        "0 | 0.1 | 4.1 | 4.5",
        "'NaN'",
        "'4.1' | 4",
    ),
    column("flag", "boolean", "true | false", "", "'t' | 'no'"),
    column("day", "date", TIMES, ENDLESS, TYPED_TIMES),
    column("local", "timestamp", TIMES, ENDLESS, TYPED_TIMES),
    column("moment", "timestamptz", TIMES, ENDLESS, TYPED_TIMES),
    column(
        "clock",
        "time",
        "'09:30' | '09:30:00.5' | '00:00:00' | '23:59:59'",
        "",
        "'9:30'",
    ),
    column("code", "text COLLATE \"C\"", ODD_TEXTS, "", "'b'"),
    column(
        "\"Odd name\"",
        "text",
        ODD_TEXTS,
        "repeat('x', 9000)",
        "'b'",
    )
    .unordered(),
    column("title", "text", ODD_TEXTS, "repeat('long ', 60)", "'long'").unordered(),
    column("padded", "char(3)", "'a' | 'a ' | 'ab' | ''", "", "'a    '").unordered(),
    column(
        "email",
        "citext",
        "'Ann@x' | 'ann@X' | 'bo*'",
        "",
        "'ANN@x' | 'b*'",
    )
    .unordered(),
    column("mood", "mood", "'sad' | 'ok' | 'Glad'", "", "").unordered(),
    column(
        "token",
        "uuid",
        "'00000000-0000-0000-0000-00000000000a' | 'F0000000-0000-0000-0000-000000000000'",
        "",
        "'0000000000000000000000000000000A'",
    ),
    column(
        "address",
        "inet",
        "'192.0.2.1' | '2001:db8::1'",
        "",
        "'2001:DB8:0::1' | '10.0.0.1'",
    )
    .unordered(),
    column("sizes", "int[]", "1 | 2 | 3 | 9", "NULL", "2.5"),
    column("labels", "text[]", ODD_TEXTS, "NULL", "'b'").unordered(),
    column(
        "days",
        "date[]",
        "'2030-01-01' | '2030-02-01'",
        "'infinity'",
        "'2030-01-15'",
    ),
];

/// Of the tables `parent`, `note` and `tag`.
const MEMBERS: [Column; 3] = [
    column("n", "int", "1 | 2 | 3", "", "1.5"),
    column("yes", "boolean", "true | false", "", ""),
    column("word", "text", "'a' | 'b' | ''", "", "").unordered(),
];

const SETTINGS: &str = "table = 't'\ntext_fields = ['title', 'note.word']\n\
    include.parent = { columns = ['n', 'yes', 'word'] }\n\
    include.note = { columns = ['n', 'yes', 'word'], nested = true }\n\
    include.tag = { value = 'word' }";

fn one_of(random: &mut Rng, lists: [&str; 2]) -> String {
    let choices = Vec::from_iter(
        lists
            .iter()
            .flat_map(|list| list.split(" | "))
            .filter(|value| !value.is_empty()),
    );
    random.choice(choices).unwrap().to_owned()
}

fn stored_value(random: &mut Rng, column: &Column) -> String {
    if random.usize(..5) == 0 {
        return "NULL".into();
    }
    let length = if column.is_array() {
        random.usize(..4)
    } else {
        1
    };
    let items = Vec::from_iter((0..length).map(|_| one_of(random, [column.values, column.stored])))
        .join(", ");
    if column.is_array() {
        format!("ARRAY[{items}]::{}", column.sql_type)
    } else {
        items
    }
}

fn tables() -> String {
    let random = &mut Rng::with_seed(1);
    let declared = |columns: &[Column]| {
        Vec::from_iter(
            columns
                .iter()
                .map(|each| format!("{} {}", each.name, each.sql_type)),
        )
        .join(", ")
    };
    let (own, members) = (declared(&COLUMNS), declared(&MEMBERS));
    let mut sql = format!(
        "SET timezone = 'UTC'; CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('sad', 'ok', 'Glad');
         CREATE TABLE parent (id int PRIMARY KEY, {members});
         CREATE TABLE t (id int PRIMARY KEY, parent_id int REFERENCES parent, {own});
         CREATE TABLE note (t_id int REFERENCES t, {members}); CREATE TABLE tag (t_id int REFERENCES t, {members});
         INSERT INTO parent (id) VALUES (0);"
    );
    let mut insert = |random: &mut Rng, table: &str, first: String, columns: &[Column]| {
        let values = Vec::from_iter(columns.iter().map(|column| stored_value(random, column)));
        sql += &format!(
            "INSERT INTO {table} VALUES ({first}, {});",
            values.join(", ")
        );
    };
    for id in 1..10 {
        insert(random, "parent", id.to_string(), &MEMBERS);
    }
    for id in 0..ROWS {
        insert(
            random,
            "t",
            format!("{id}, nullif({id} % 11, 10)"),
            &COLUMNS,
        );
        for table in ["note", "tag"] {
            for _ in 0..random.usize(..4) {
                insert(random, table, id.to_string(), &MEMBERS);
            }
        }
    }
    sql
}

/// One condition in both spellings.
struct Drawn {
    ours: String,
    sql: String,
}

impl Drawn {
    fn same(text: String) -> Self {
        Self {
            ours: text.clone(),
            sql: text,
        }
    }

    fn map(self, change: impl Fn(String) -> String) -> Self {
        Self {
            ours: change(self.ours),
            sql: change(self.sql),
        }
    }
}

/// What follows the name.
fn comparison(random: &mut Rng, column: &Column) -> String {
    let kind = random.usize(..if column.has_order { 9 } else { 4 });
    let [one, other, third] = [(); 3].map(|()| one_of(random, [column.values, column.asked]));
    // Postgres gives all the values of a list one type, which a typed value would choose.
    let has_mixed_types = [&one, &other, &third]
        .iter()
        .any(|value| column.asked.contains(*value) && value.len() > 1);
    match kind {
        0 | 1 => format!("= {one}"),
        2 => format!("<> {one}"),
        3 if has_mixed_types => format!("IN ({one})"),
        3 => format!("IN ({one}, {other}, {third})"),
        4 => format!("BETWEEN {one} AND {other}"),
        _ => format!("{} {one}", ["<", "<=", ">", ">="][kind - 5]),
    }
}

fn on_a_value(random: &mut Rng, name: &str, column: &Column) -> String {
    let value = one_of(random, [column.values, ""]);
    match random.usize(..14) {
        0 => format!("{name} IS NULL"),
        1 => format!("{name} IS NOT NULL"),
        2 => format!("{name} IS DISTINCT FROM {value}"),
        3 if column.name != "rating" => format!("{name} NOT IN ({value}, NULL)"),
        4 => format!("{name} NOT IN ({value})"),
        5 if column.sql_type == "boolean" => name.into(),
        _ => format!("{name} {}", comparison(random, column)),
    }
}

fn on_a_member(random: &mut Rng) -> Drawn {
    let column = random.choice(MEMBERS).unwrap();
    Drawn::same(on_a_value(random, column.name, &column))
}

fn on_a_row(random: &mut Rng) -> Drawn {
    let member = random.choice(MEMBERS).unwrap();
    let in_rows = |table: &str, sql: &str| {
        format!("EXISTS (SELECT FROM {table} WHERE t_id = t.id AND ({sql}))")
    };
    let drawn = |ours: &str, sql: String| Drawn {
        ours: ours.into(),
        sql,
    };
    match random.usize(..16) {
        0 => Drawn::same(on_a_value(
            random,
            &format!("parent.{}", member.name),
            &member,
        )),
        1 => {
            let inner = combined(random, 2, on_a_member);
            drawn(
                &format!("EXISTS note ({})", inner.ours),
                in_rows("note", &inner.sql),
            )
        }
        2 => {
            let text = format!("{} {}", member.name, comparison(random, &member));
            drawn(&format!("note.{text}"), in_rows("note", &text))
        }
        3 => {
            let rest = comparison(random, &MEMBERS[2]);
            drawn(
                &format!("tag {rest}"),
                in_rows("tag", &format!("word {rest}")),
            )
        }
        4 if random.bool() => drawn("EXISTS note", in_rows("note", "true")),
        4 => drawn("parent IS NULL", "parent_id IS NULL".into()),
        _ => {
            let column = random.choice(COLUMNS).unwrap();
            let name = column.name;
            if !column.is_array() {
                return Drawn::same(on_a_value(random, name, &column));
            }
            if random.usize(..4) == 0 {
                return Drawn::same(format!("{name} IS NULL"));
            }
            let rest = comparison(random, &column);
            let any_item = format!("true = ANY (SELECT item {rest} FROM unnest({name}) item)");
            drawn(
                &format!("{name} {rest}"),
                format!("CASE WHEN {name} IS NOT NULL THEN {any_item} END"),
            )
        }
    }
}

fn combined(random: &mut Rng, depth: usize, simple: fn(&mut Rng) -> Drawn) -> Drawn {
    let kind = random.usize(..if depth == 0 { 2 } else { 7 });
    match kind {
        0 => simple(random),
        1 => simple(random).map(|text| format!("NOT {text}")),
        2 => combined(random, depth - 1, simple).map(|text| format!("NOT ({text})")),
        3 => combined(random, depth - 1, simple).map(|text| format!("({text}) IS NOT FALSE")),
        _ => {
            let [one, other] = [(); 2].map(|()| combined(random, depth - 1, simple));
            let word = if random.bool() { "AND" } else { "or" };
            Drawn {
                ours: format!("{} {word} {}", one.ours, other.ours),
                sql: format!("{} {word} {}", one.sql, other.sql),
            }
        }
    }
}

#[tokio::test]
async fn random_conditions_keep_the_rows_that_postgres_keeps() {
    let site = Site::with_collection(&tables(), SETTINGS).await;
    let api = site.api();
    let mut telling = 0;
    for seed in 0..CONDITIONS {
        let Drawn { ours, sql } = combined(&mut Rng::with_seed(seed), seed as usize % 4, on_a_row);
        let query = format!(
            "SELECT t.id FROM t LEFT JOIN parent ON parent.id = parent_id WHERE {sql} ORDER BY 1"
        );
        let wanted = site.numbers(&query).await;
        let found = api
            .ids(json!({"where": ours, "fields": "id", "page_size": ROWS}))
            .await;
        assert_eq!(found, wanted, "seed {seed}: {ours}");
        telling += u64::from((1..ROWS).contains(&wanted.len()));
    }
    assert!(telling > CONDITIONS * 3 / 4, "{telling}");
    site.ok("verify c").await;

    for (condition, cause) in [
        ("mood > 'ok'", "list its values with IN"),
        ("title < 'm'", "is a text field"),
        ("address < '192.0.2.1'", "use filter"),
        ("email = 'É'", "ASCII"),
        ("moment = '2030-01-01 00:00:00.0001'", "millisecond"),
        ("price = 0.10000000000000000001", "15 significant digits"),
        ("note.n IS NULL", "EXISTS note (n IS NULL)"),
        ("EXISTS parent (n = 1)", "nested = true"),
        (
            "EXISTS note (whole = 1)",
            "a row of \"note\" has no field \"whole\"",
        ),
        ("code = 5", "single quotes"),
        ("whole", "holds numbers"),
        ("day > 'now-1d'", "holds dates"),
        (
            "flag AND pirce > 1",
            "at character 10 (`pirce > 1`): the index has no field \"pirce\" with exact values; the nearest is \"price\"",
        ),
        (
            &format!("title = {}", quote_text(&"long ".repeat(60))),
            "up to 256 characters",
        ),
    ] {
        api.refuses(json!({"where": condition}), cause).await;
    }
}

#[tokio::test]
async fn a_condition_at_each_limit_is_answered_and_one_past_it_is_refused() {
    let site = Site::with_collection(
        &tables(),
        &format!("{SETTINGS}\nsearch.boosts = [{{ where = 'flag' }}]"),
    )
    .await;
    let api = site.api();
    let numbers =
        |count: usize| Vec::from_iter((0..count).map(|number| number.to_string())).join(",");
    let deepest = format!(
        "{}NOT sizes <> 1{}",
        "(id < 0 OR id > 0 AND ".repeat(8),
        ")".repeat(8)
    );
    for condition in [
        format!("id IN ({})", numbers(10_000)),
        format!("{}flag{}", "(".repeat(64), ")".repeat(64)),
        ["whole = 7"; 256].join(" OR "),
        deepest,
    ] {
        let parameters = json!({"q": "a", "where": condition, "facet": "flag", "facet_mode": "multi", "filter": "flag=true"});
        assert_ne!(
            api.page(parameters).await["result_count"],
            0,
            "{condition:.60}"
        );
    }
    api.refuses(
        json!({"where": format!("id IN ({})", numbers(100_000))}),
        "the limit is 100000",
    )
    .await;
    api.refuses(
        json!({"where": format!("{}flag{}", "(".repeat(10_000), ")".repeat(10_000))}),
        "the limit is 64",
    )
    .await;
}

#[tokio::test]
async fn text_is_ordered_only_where_postgres_orders_it_by_bytes_and_a_changed_type_is_followed() {
    let sql = r#"CREATE TABLE t (id int PRIMARY KEY, name text COLLATE "en-x-icu", n int, custom jsonb);
        INSERT INTO t VALUES (1, 'a', 1, '{"seats": 4.0}'), (2, 'B', NULL, '{"seats": 5}')"#;
    let site = Site::with_collection(sql, "table = 't'\nfilter_fields = ['custom.seats']").await;
    let api = site.api();
    api.refuses(json!({"where": "name < 'Z'"}), "COLLATE \"C\"")
        .await;
    assert_eq!(
        api.ids(json!({"where": "name < 'Z' COLLATE \"C\""})).await,
        [2]
    );
    assert_eq!(api.ids(json!({"where": "custom.seats = 4"})).await, [1]);
    api.refuses(json!({"where": "custom.seats > 4"}), "fields.seats")
        .await;

    site.sql("ALTER TABLE t ALTER n TYPE int[] USING array_remove(ARRAY[n], NULL)")
        .await;
    site.ok("sync").await;
    assert_eq!(site.api().ids(json!({"where": "NOT n = 1"})).await, [2]);
}
