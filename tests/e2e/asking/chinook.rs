//! Counts on the Chinook database, which `.ci/run` has beside the checkout.

use serde_json::{Value, json};

use crate::support::api::ids_of;
use crate::support::{Site, variable};

const SETTINGS: &str = "table = 'track'\nkey = 'track_id'\ntext_fields = ['name']\nindex.shards = 3\nfields.id = 'track_id'\n\
    include.genre = { value = 'name' }\ninclude.media_type = { value = 'name' }\n\
    include.playlists = { through = 'playlist_track', value = 'playlist_id' }\n\
    include.sold = { table = 'invoice_line', aggregate = 'coalesce(sum(quantity), 0)' }";

const TRACKS: &str = "CREATE VIEW tracks AS SELECT track.*, genre.name AS genre, media_type.name AS media_type,
        (SELECT coalesce(sum(quantity), 0) FROM invoice_line WHERE track_id = track.track_id) AS sold
    FROM track JOIN genre USING (genre_id) JOIN media_type USING (media_type_id)";

async fn counts(site: &Site, field: &str, rows: &str) -> Value {
    let counted =
        format!("SELECT {field} AS value, count(*) FROM {rows} AND {field} IS NOT NULL GROUP BY 1");
    let by_value = if field.ends_with("_id") {
        "value"
    } else {
        "value COLLATE \"C\""
    };
    site.sql_json(&format!(
        "SELECT json_agg(counted ORDER BY count DESC, {by_value}) FROM ({counted}) counted"
    ))
    .await
}

#[tokio::test]
async fn facets_stats_and_groups_equal_those_of_sql() {
    let chinook = std::fs::read_to_string(variable("CHINOOK_SQL")).unwrap();
    let site = Site::with_collection(&format!("{chinook}; {TRACKS}"), SETTINGS).await;
    let api = site.api();
    for condition in [
        "TRUE",
        "milliseconds > 300000 AND NOT composer = 'Steve Harris'",
        "composer IS NULL OR sold >= 2",
    ] {
        let parameters = json!({
            "where": condition, "filter": ["genre=Rock", "genre=Jazz", "media_type=MPEG audio file"], "facet_mode": "multi",
            "facet": "genre,media_type,composer,playlists", "facet_size": 1000, "stats": "bytes,unit_price,sold", "mature": true,
        });
        let page = api.page(parameters).await;
        let [of_genres, of_media] = [
            "genre IN ('Rock', 'Jazz')",
            "media_type = 'MPEG audio file'",
        ];
        let rows = format!("tracks WHERE ({condition})");
        let results = format!("{rows} AND {of_genres} AND {of_media}");
        assert_eq!(page["result_count"], site.count(&results).await);
        assert_eq!(
            page["facets"]["genre"],
            counts(&site, "genre", &format!("{rows} AND {of_media}")).await
        );
        assert_eq!(
            page["facets"]["media_type"],
            counts(&site, "media_type", &format!("{rows} AND {of_genres}")).await
        );
        assert_eq!(
            page["facets"]["composer"],
            counts(&site, "composer", &results).await
        );
        let in_playlists = format!("playlist_track NATURAL JOIN {results}");
        assert_eq!(
            page["facets"]["playlists"],
            counts(&site, "playlist_id", &in_playlists).await
        );
        for field in ["bytes", "unit_price", "sold"] {
            let bounds = format!(
                "SELECT json_build_object('min', min({field}), 'max', max({field})) FROM {results}"
            );
            assert_eq!(
                page["stats"][field],
                site.sql_json(&bounds).await,
                "{field}"
            );
        }
        for field in ["album_id", "composer", "name"] {
            let page = api
                .page(json!({"where": condition, "distinct": field, "sort": "-bytes", "page": 2, "mature": true}))
                .await;
            let best = format!(
                "SELECT DISTINCT ON ({field}) * FROM {rows} ORDER BY {field}, bytes DESC, track_id"
            );
            assert_eq!(
                page["result_count"],
                site.count(&format!("({best}) best")).await,
                "{field}"
            );
            let second_page = format!(
                "SELECT track_id FROM ({best}) best ORDER BY bytes DESC, track_id OFFSET 20 LIMIT 20"
            );
            assert_eq!(ids_of(&page), site.numbers(&second_page).await, "{field}");
        }
    }
}
