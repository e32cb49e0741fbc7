//! From a table to a search, as a new user goes.

use serde_json::json;

use crate::support::api::ids_of;
use crate::support::{Site, until};

#[tokio::test]
async fn up_says_what_it_creates_hides_nothing_publishes_no_secret_and_resumes() {
    let site = Site::with_shelf().await;
    site.fails("up --table nothing --listen 0", 2, "nothing")
        .await;
    assert!(!site.settings_text().contains("[collections"));
    let up = "up --table goods --include brand --listen 0";
    let served = site.serve_with(up).await;
    let places = [
        "will create",
        "schema freshet is up to date",
        "triggers installed",
        "done",
    ]
    .map(|text| served.printed.find(text).unwrap());
    assert!(places.is_sorted(), "{}", served.printed);

    for (words, wanted) in [
        ("water", 1),
        ("kettles", 3),
        ("cafe", 1),
        ("the", 1),
        ("northlights", 2),
        ("", 5),
        ("ladle", 0),
    ] {
        assert_eq!(served.found("goods", words).await, Some(wanted), "{words}");
    }
    assert!(
        !json!(site.documents("goods").await)
            .to_string()
            .contains("hidden")
    );
    let cached = site.redis_keys("rescache:").await.remove(0);
    let seconds: i64 =
        freshet_shared::cache::read(site.redis(&format!("TTL @{cached}")).await).unwrap();
    assert!(seconds <= 10);
    site.sql("INSERT INTO goods (id, name) VALUES (6, 'Ladle')")
        .await;
    until("the cached answer has gone", async || {
        served.found("goods", "ladle").await == Some(1)
    })
    .await;
    assert_eq!(served.terminate().await, Some(0));

    site.sql("DELETE FROM goods WHERE id = 1").await;
    let settings = site.settings_text();
    let again = site.serve_with(up).await;
    assert_eq!(again.printed, "");
    until("it has caught up", async || {
        again.found("goods", "copper").await == Some(0)
    })
    .await;
    assert_eq!(
        (site.settings_text(), site.count("freshet.runs").await),
        (settings, 1)
    );
    site.fails(
        "up --table goods --include brand.goods --listen 0",
        2,
        "brand.goods",
    )
    .await;
}

#[tokio::test]
async fn init_leaves_out_secrets_in_any_spelling_and_keeps_the_meaning_of_an_older_file() {
    let site = Site::with_shelf().await;
    let secrets = [
        "password",
        "PassWord",
        "pass_word",
        "hashedPassword",
        "user-pwd",
        "pw",
        "p4ssw0rd",
        "API_KEY",
        "apikey",
        "AccessToken",
        "resettoken",
        "client secret",
        "encrypted_otp",
        "salt",
        "SSN",
        "card_number",
        "private_key",
        "contraseña",
        "PIN2",
        "tokenhash",
        "userpass",
        "usersalt",
        "hashedpw",
        "pincode",
        "passkey",
        "ssh_key",
        "cc_number",
        "secret_argon2",
        "lobbyPassword",
        "intercompassword",
    ];
    let harmless = [
        "secretary",
        "passenger",
        "compass",
        "hashtag",
        "shipping",
        "basalt",
        "keywords",
        "author",
        "tokenizer",
    ];
    let columns = Vec::from_iter(
        secrets
            .iter()
            .chain(&harmless)
            .map(|name| format!("{name:?} text")),
    );
    site.sql(&format!(
        "CREATE TABLE account (id int PRIMARY KEY, {})",
        columns.join(", ")
    ))
    .await;
    let outcome = site
        .run("--config new.toml init --table account", b"")
        .await;
    let written: toml::Table = std::fs::read_to_string(site.folder.path().join("new.toml"))
        .unwrap()
        .parse()
        .unwrap();
    assert_eq!(
        json!(written["collections"]["account"]["text_fields"]),
        json!(harmless)
    );
    assert_eq!(
        written["collections"]["account"]["columns"]
            .as_array()
            .unwrap()
            .len(),
        1 + harmless.len()
    );
    assert!(
        secrets
            .iter()
            .all(|name| outcome.stderr.contains(&format!("left out {name:?}"))),
        "{}",
        outcome.stderr
    );
    assert_eq!(
        json!([&written["mock_terms"], &written["cache"]["ttl_seconds"]]),
        json!([false, 5])
    );

    site.configure_with_sections(
        "",
        "[collections.old]\ntable = 'goods'\ntext_fields = ['name']",
    );
    for command in [
        "init --table goods",
        "migrate",
        "refresh old",
        "refresh goods",
    ] {
        site.ok(command).await;
    }
    for (search, wanted) in [
        ("old water", 0),
        ("old kettles", 1),
        ("goods water", 1),
        ("goods kettles", 3),
    ] {
        assert_eq!(
            site.json(&format!("search {search}")).await["result_count"],
            wanted,
            "{search}"
        );
    }
    site.edit_settings("\"english\"", "\"german\"");
    site.sql("INSERT INTO goods (id, name) VALUES (6, 'Häuser')")
        .await;
    site.ok("sync").await;
    assert_eq!(ids_of(&site.json("search goods haus").await), [6]);
}

#[tokio::test]
async fn each_beginning_of_a_word_finds_it_even_beside_a_column_called_prefix() {
    let site = Site::with_shelf().await;
    site.sql("CREATE TABLE part (id int PRIMARY KEY, prefix text, name text)")
        .await;
    site.sql(
        "INSERT INTO part VALUES (1, 'Mr', 'Running keyboard beautifully'), (2, 'Ms', 'Oven')",
    )
    .await;
    let served = site.serve_with("up --table part --listen 0").await;
    for word in ["running", "keyboard", "beautifully"] {
        for length in 2..=word.len() {
            let typed = &word[..length];
            let page = served
                .get(&format!("/v1/part/?q={typed}&_prefix=true"))
                .await;
            assert_eq!(ids_of(&page.json), [1], "{typed}");
        }
    }
    assert_eq!(ids_of(&served.get("/v1/part/?prefix=ms").await.json), [2]);
}

#[tokio::test]
async fn the_mock_terms_can_be_dropped_and_a_real_list_is_not_dropped_unasked() {
    let mut site = Site::with_live_shelf("").await;
    let found =
        async |site: &Site, words: &str| ids_of(&site.json(&format!("search goods {words}")).await);
    site.write(
        "list.txt",
        "copper\nfizzle\nwobble\nsnarf\nblorp\nzounds\nglomp\n",
    );
    site.set("SENSITIVE_TERMS_URL", "list.txt");
    site.ok("refresh goods").await;
    // As on another machine, which has neither the address nor the history.
    site.set("SENSITIVE_TERMS_URL", "");
    site.set("FRESHET_STATE_DIR", "elsewhere");
    site.fails("refresh goods", 1, "less than half").await;
    site.edit_settings("mock_terms = false", "mock_terms = true");
    site.fails("refresh goods", 1, "less than half").await;
    assert!(found(&site, "copper").await.is_empty());

    site.ok("refresh goods --allow-shorter-terms").await;
    assert!(found(&site, "water").await.is_empty());
    site.edit_settings("mock_terms = true", "mock_terms = false");
    site.ok("reprocess goods").await;
    assert_eq!(found(&site, "jug").await, [2]);
}

#[tokio::test]
async fn a_table_added_to_a_file_with_no_collections_leaves_the_preset_in_use() {
    let site = Site::with_works(5, "").await;
    site.ok("refresh image").await;
    site.sql("CREATE TABLE part (id int PRIMARY KEY, name text)")
        .await;
    site.write("bare.toml", "");
    site.ok("--config bare.toml init --table part").await;
    let written = std::fs::read(site.folder.path().join("bare.toml")).unwrap();
    let settings = freshet_shared::settings::Settings::parse(&written).unwrap();
    assert_eq!(settings.collection_names(), ["image", "part"]);
}

#[tokio::test]
async fn the_command_and_the_route_filter_sort_count_and_highlight_alike() {
    let mut site = Site::with_live_shelf("").await;
    let served = site.serve().await;
    for (options, wanted) in [
        ("filter price=12..39.9", vec![1, 2]),
        ("filter price=39.9..", vec![1, 3]),
        ("filter price>12 filter price<=60", vec![1, 3]),
        ("filter price=1 filter price=50..70", vec![3, 5]),
        ("filter in_stock=false", vec![3]),
        ("filter in_stock!=true", vec![3, 5]),
        ("filter added=2030-01-02", vec![2]),
        ("filter added=..2030-01-02", vec![1, 2]),
        ("filter added>=2030-01-02T23:30:00Z", vec![2, 3]),
        ("filter code=a..b", vec![1]),
        ("filter name=Café~kettles,~a~pair", vec![3]),
        ("filter brand.name=Tinworks sort -id", vec![4, 3]),
        ("sort -price", vec![3, 1, 2, 5, 4]),
        ("sort in_stock sort -name", vec![3, 2, 4, 1, 5]),
    ] {
        let words = Vec::from_iter(options.split(' '));
        let flags = Vec::from_iter(
            words
                .chunks(2)
                .map(|pair| format!("--{} {}", pair[0], pair[1])),
        );
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(
            words
                .chunks(2)
                .map(|pair| (pair[0], pair[1].replace('~', " "))),
        );
        assert_eq!(
            ids_of(
                &site
                    .json(&format!("search goods {}", flags.join(" ")))
                    .await
            ),
            wanted,
            "{options}"
        );
        assert_eq!(
            ids_of(
                &served
                    .get(&format!("/v1/goods/?{}", query.finish()))
                    .await
                    .json
            ),
            wanted,
            "{options}"
        );
    }
    for (query, cause) in [
        ("filter=price", "FIELD=VALUE"),
        ("filter=price=cheap", "cheap"),
        ("filter=added>soon", "soon"),
        ("filter=added=soon", "soon"),
        ("filter=in_stock=maybe", "maybe"),
        ("filter=price=1..2..3", "2..3"),
        ("filter=password_hash=hidden", "brand.name"),
        ("sort=_id", "no field"),
        ("facet=na*", "no field"),
        ("sort=id,id,id,id,id,id", "at most 5"),
    ] {
        let answer = served.get(&format!("/v1/goods/?{query}")).await;
        assert!(
            answer.status == 400 && answer.text.contains(cause),
            "{query}: {}",
            answer.text
        );
    }

    let page = served
        .get("/v1/goods/?q=kettle&prefix=true&facet=brand.name,in_stock&highlight=true&sort=-id")
        .await
        .json;
    assert_eq!(
        page["facets"]["brand.name"],
        json!([{"value": "Northlight", "count": 1}, {"value": "Tinworks", "count": 1}])
    );
    assert_eq!(
        page["facets"]["in_stock"][0],
        json!({"value": "false", "count": 1})
    );
    let html = page["results"][0]["_highlights"]["name"][0]
        .as_str()
        .unwrap();
    assert!(
        html.ends_with("&lt;b&gt;Bold&lt;/b&gt; &amp;amp; <mark>kettle</mark>"),
        "{html}"
    );
    let printed = site
        .ok("search goods copper --highlight --facet price")
        .await;
    assert!(
        printed.contains("name: *Copper* kettle") && printed.contains("1  39.9"),
        "{printed}"
    );

    // A facet shows values of documents that are not on its page, so it must not be cached.
    let names = "/v1/goods/?facet=name&page_size=1";
    assert!(served.get(names).await.text.contains("Water jug"));
    site.ok("moderate goods mark 2").await;
    assert!(!served.get(names).await.text.contains("Water jug"));

    site.sql("INSERT INTO goods (id, name) VALUES (6, repeat('long ', 300000))")
        .await;
    site.ok("sync").await;
    assert_eq!(
        ids_of(&served.get("/v1/goods/?q=long&highlight=true").await.json),
        [6]
    );
}
