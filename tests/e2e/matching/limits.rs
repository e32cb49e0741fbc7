//! The most that 200 characters can ask of many fields.

use super::{ask, live};
use crate::support::broker::Broker;

fn filled_with(words: impl Iterator<Item = String>, between: &str) -> String {
    let text = Vec::from_iter(words.take(200)).join(between);
    text.chars().take(200).collect()
}

#[tokio::test]
async fn the_stems_leave_room_for_hundreds_of_text_columns() {
    let columns = Vec::from_iter((0..400).map(|number| format!("t{number} text"))).join(", ");
    let sql = format!(
        "CREATE TABLE c (id int PRIMARY KEY, {columns}); INSERT INTO c (id, t399) VALUES (1, 'tin kettle')"
    );
    let site = live(&sql, "", "").await;
    assert_eq!(
        ask(&Broker::new(&site), "tin kettel").await.body["result_count"],
        1
    );
}

#[tokio::test]
async fn a_phrase_at_the_end_of_a_long_text_is_found() {
    let sql = "CREATE TABLE c (id int PRIMARY KEY, name text, body text);
               INSERT INTO c VALUES (1, 'Kettle', repeat('plain words ', 100000) || 'copper kettle')";
    let site = live(sql, "", "").await;
    let page = ask(
        &Broker::new(&site),
        "\"copper kettle\" kettle&&highlight=true",
    )
    .await
    .body;
    assert_eq!(
        page["results"][0]["_highlights"]["name"][0],
        "<mark>Kettle</mark>"
    );
}

#[tokio::test]
async fn the_worst_queries_are_answered_or_refused() {
    let columns =
        Vec::from_iter((0..60).map(|number| format!("\"t*^{number}\" text DEFAULT 'a kettle'")));
    let sql = format!(
        "CREATE TABLE c (id int PRIMARY KEY, name text, {});
         INSERT INTO c (id, name) SELECT g, 'kettle' || chr(97 + g % 26) || chr(97 + g / 26)
         FROM generate_series(1, 600) g",
        columns.join(", ")
    );
    let group = Vec::from_iter((0..49).map(|number| format!("'other {number}'"))).join(", ");
    let site = live(&sql, "", &format!("synonyms = [['z', {group}]]")).await;
    let broker = Broker::new(&site);
    let letters = || ('a'..='y').cycle();
    for (text, status) in [
        (filled_with(letters().map(String::from), " "), 200),
        (filled_with(letters().map(String::from), " OR "), 200),
        (
            filled_with(letters().map(|letter| format!("-{letter}")), " "),
            200,
        ),
        (
            filled_with(letters().map(|letter| format!("ketle{letter}a")), " "),
            200,
        ),
        (filled_with(letters().map(String::from), ""), 200),
        (filled_with(('一'..).map(String::from), ""), 200),
        (filled_with(letters().map(|_| "ﷺ".into()), " "), 200),
        (filled_with(letters().map(|_| "\"\\.*(".into()), ""), 200),
        ("z kettle".into(), 200),
        (filled_with(letters().map(|_| "z".into()), " "), 400),
    ] {
        for prefix in [false, true] {
            let answer = ask(&broker, &format!("{text}&&prefix={prefix}&highlight=true")).await;
            assert_eq!(answer.status, status, "{text}: {}", answer.body);
        }
    }
}
