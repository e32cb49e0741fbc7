//! The hashes that the released code stores. If one changes, released indices look outdated and
//! tasks end.

use serde_json::{Value, json};

use crate::support::{Site, in_checkout};

const TABLES: &str = r#"
    CREATE TYPE mood AS ENUM ('calm', 'glad');
    CREATE TABLE things (id int PRIMARY KEY, slug text UNIQUE, name varchar(40), labels text[], size int8, price numeric,
        ratio float8, adult bool, mood mood, token uuid, day date, at timestamptz, raw json, extra jsonb, place point, score float8);
    INSERT INTO things SELECT n, 'thing-' || n, 'A bird ' || n, ARRAY['a', 'b' || n], n * 1000, n / 4.0, n / 3.0, n % 2 = 0, 'calm',
        md5(n::text)::uuid, date '2020-02-03' + n, timestamptz '2020-02-03 04:05:06+00' + n * interval '1 hour',
        '{"a": [1, 2]}', jsonb_build_object('n', n), point(n, 2), n / 1000.0 FROM generate_series(1, 600) n;
    TRUNCATE image, audio, api_matureimage, api_matureaudio, api_deletedimage, api_deletedaudio;
    INSERT INTO image (id, identifier, created_on, license, provider, source, title, creator, url, meta_data, tags, width, height,
        standardized_popularity, removed_from_source)
    SELECT n, md5(n::text)::uuid, '2021-03-04 05:06:07+00', 'BY', 'met', 'met', 'River ' || n, 'Anon', 'https://img.example/' || n || '.JPG',
        '{"description": "Still water", "mature": false}', '[{"name": "river", "accuracy": 0.5}]', 640, 480, 0.25, false
    FROM generate_series(1, 3) n;
    INSERT INTO audio (id, identifier, created_on, license, provider, source, title, tags, duration, filetype, alt_files, removed_from_source)
    VALUES (1, md5('audio')::uuid, '2021-03-04 05:06:07+00', 'by', 'jamendo', 'jamendo', 'Tune', '[{"name": "slow"}]', 45000, 'mp3',
        '[{"filetype": "ogg"}]', false);
    INSERT INTO api_matureimage VALUES (md5('2')::uuid, now())"#;

const SETTINGS: &str = "range_rows = 5000
    collections.image.text_features = ['title']
    collections.audio.preset = 'audio'
    collections.things = { table = 'things', identifier = 'slug', text_fields = ['name', 'labels'], provider_flag = 'adult', \
        source_field = 'mood', exempt_sources = ['glad'], pool.tags_field = 'labels', popularity.score_column = 'score', \
        columns = ['id', 'name', 'labels', 'size', 'price', 'ratio', 'adult', 'mood', 'token', 'day', 'at', 'raw', 'extra', 'place::text'] }";

async fn hashes_of(site: &Site, name: &str) -> Value {
    let stored = format!(
        "SELECT jsonb_build_object('applied', applied, 'recipe', recipe, 'checksum', checksum, 'code_version', code_version)
         FROM freshet.indices index JOIN freshet.stamps ON index_id = index.id WHERE collection = '{name}'"
    );
    let mut hashes: Value = serde_json::from_str(&site.text(&stored).await).unwrap();
    hashes["digest"] = site.documents(name).await["1"]["freshet"]["digest"].clone();
    let triggers = format!(
        "SELECT tgname FROM pg_trigger WHERE tgname !~ ':replica$' AND tgname LIKE 'freshet:{name}:%' ORDER BY 1"
    );
    hashes["triggers"] = json!(site.texts(&triggers).await.join(" "));

    let broker = crate::support::Broker::new(site);
    let collection = broker.services.settings.collection(name).unwrap();
    let source = freshet_shared::source::SourceQuery::current(&site.session().await, collection)
        .await
        .unwrap();
    let revision = format!(
        "SELECT {} FROM {} t WHERE id = 1",
        source.revision, source.table.name
    );
    hashes["revision"] = json!(site.text(&revision).await);
    hashes
}

#[tokio::test]
async fn stamps_digests_revisions_and_trigger_names_are_those_of_the_release() {
    let site = Site::with_works(1, "").await;
    site.sql(TABLES).await;
    site.configure(SETTINGS);
    site.ok(
        "fingerprints add image rivers --field title --kind prefix --value River --provider met",
    )
    .await;
    let mut found = json!({});
    for name in ["image", "audio", "things"] {
        site.ok(&format!("triggers install {name}")).await;
        site.ok(&format!("refresh {name}")).await;
        found[name] = hashes_of(&site, name).await;
    }
    let released = std::fs::read_to_string(in_checkout("tests/fixtures/v1/hashes.json")).unwrap();
    assert_eq!(
        found,
        serde_json::from_str::<Value>(&released).unwrap(),
        "{found:#}"
    );
}
