//! The ways in which people spell what a row spells otherwise.

use serde_json::json;

use super::{ask, each, live, names, table_of};
use crate::support::broker::Broker;

/// Each row with the searches that must put it first.
const SPELLINGS: [(&str, &[&str]); 35] = [
    (
        "Bracket KRX.0412-75",
        &["krx0412", "krx041275", "KRX 0412 75", "krx-0412"],
    ),
    ("Bolt M10x35", &["m10 x 35", "M10", "m10×35"]),
    ("Washer M8 x 20", &["m8x20"]),
    ("Battery 12V", &["12 v", "12v"]),
    (
        "billing.invoice_line_items",
        &["line items", "invoice_line_items", "line item"],
    ),
    ("report_final.pdf", &["report", "final.pdf"]),
    (
        "getCustomerRecord",
        &["customer record", "getcustomerrecord"],
    ),
    ("Python 3.11.4", &["3.11", "python 3.11.4"]),
    ("Hinge AB-12-34", &["ab1234"]),
    ("XMLHttpRequest", &["http request", "\"xml http\""]),
    ("T shirt", &["tshirt"]),
    ("Prize of 1,000,000", &["1000000"]),
    ("Vue.js", &["vue", "vuejs", "vue js"]),
    ("Wi-Fi router", &["wifi", "wi fi", "WI-FI"]),
    ("Email client", &["e-mail"]),
    ("O'Hara", &["ohara", "o’hara", "hara"]),
    ("U.S.A. map", &["usa", "u.s.a"]),
    ("Toothbrush", &["tooth brush", "tooth-brushes"]),
    ("Note book", &["notebook"]),
    ("C# in depth", &["c#"]),
    ("Modern C++", &["c++"]),
    ("C", &["c"]),
    ("東京都の地図", &["東京", "地図", "東京都の地図"]),
    ("서울특별시의 지도", &["서울"]),
    ("Drill 2,5 mm", &["2.5 mm", "2,5mm", "drill 2.5"]),
    ("Drill 25 mm", &["25 mm"]),
    ("Puzzle of 1,000 pieces", &["1000 pieces"]),
    ("Rock & roll", &["rock and roll", "rock&roll"]),
    ("Salt and pepper", &["salt & pepper"]),
    ("Frozen -18 C bag", &["-18 bag"]),
    (
        "Menu | <p>caf&eacute; <b>au</b>&nbsp;lait</p>",
        &["café", "cafe au lait"],
    ),
    ("Müller Straße", &["muller strasse", "mueller"]),
    ("ROBIN WILLIAMS", &["williams", "\"williams\""]),
    ("Women's boots", &["womens boots", "women boot"]),
    ("Motörhead Mötley R.E.M.", &["motorhead", "rem"]),
];
const NEAR_MISSES: [&str; 7] = [
    "京都の東",
    "関東、京都",
    "Vase, set of 12",
    "18 bag",
    "WILLIAM",
    "Red eggs",
    "Motor",
];

#[tokio::test]
async fn each_spelling_puts_its_row_first_and_needs_no_correction() {
    let rows = Vec::from_iter(NEAR_MISSES.into_iter().chain(SPELLINGS.map(|(row, _)| row)));
    let site = live(&table_of(&rows), "", "").await;
    let broker = Broker::new(&site);
    let mut wrong = Vec::new();
    for (row, searches) in SPELLINGS {
        let name = row.split(" | ").next().unwrap();
        for search in searches {
            let page = ask(&broker, &format!("{search}&&highlight=true"))
                .await
                .body;
            let is_first = each(&page, "name")
                .first()
                .is_some_and(|first| first == name);
            let is_marked = page["results"][0]["_highlights"]
                .to_string()
                .contains("<mark>");
            if !is_first || !is_marked || page["matched"] != "all" {
                wrong.push(format!("{search}: {:?}", each(&page, "_highlights")));
            }
        }
    }
    assert_eq!(wrong, Vec::<String>::new());

    for (search, wanted) in [
        ("c#", &["C# in depth"][..]),
        ("2.5 mm", &["Drill 2,5 mm"]),
        ("25 mm", &["Drill 25 mm"]),
        ("東京", &["東京都の地図"]),
        ("\"williams\"", &["ROBIN WILLIAMS"]),
        ("12v&&prefix=true", &["Battery 12V"]),
        ("battery -12x", &["Battery 12V"]),
        ("\"関東、京都\"", &["関東、京都"]),
        ("p", &[]),
        ("eacute", &[]),
    ] {
        assert_eq!(names(&broker, search).await, wanted, "{search}");
    }
    let page = ask(&broker, "cafe&&highlight=true").await.body;
    let marked = json!({"body": ["<mark>café</mark> au lait"]});
    assert_eq!(page["results"][0]["_highlights"], marked);
    assert_eq!(page["results"][0]["freshet"].get("search"), None);
    site.assert_in_step("c").await;
}

#[tokio::test]
async fn each_beginning_finds_its_word_in_any_language() {
    let rows = [
        "Red eggs",
        "Motörhead",
        "R.E.M.",
        "KRX.0412-75",
        "Cable 2,5 mm",
        "3.11.4",
        "1,000,000",
        "O'Hara",
        "Haus | Versicherungen",
    ];
    let site = live(&table_of(&rows), "", "languages.body = 'german'").await;
    let broker = Broker::new(&site);
    for (row, id) in rows.into_iter().zip(1..) {
        let text = row.rsplit(" | ").next().unwrap();
        for length in 1..=text.chars().count() {
            let typed = String::from_iter(text.chars().take(length));
            let page = ask(&broker, &format!("{typed}&&prefix=true")).await.body;
            let place = each(&page, "id").iter().position(|found| found == id);
            assert_eq!(page["matched"], "all", "{typed}");
            assert!(
                place.is_some_and(|place| place == 0 || length < 3),
                "{typed}: {page}"
            );
        }
    }
    assert_eq!(names(&broker, "versicherung").await, ["Haus"]);
}

#[tokio::test]
async fn a_language_with_no_stemmer_of_ours_has_the_engines() {
    let rows = ["Mapa | pražských ulic", "Kniha"];
    let site = live(&table_of(&rows), "", "languages.body = 'czech'").await;
    let found = names(&Broker::new(&site), "ulice&&typos=false").await;
    assert_eq!(found, ["Mapa"]);
}
