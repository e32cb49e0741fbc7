//! `near` and `within`.

use serde_json::json;

use crate::support::Site;
use crate::support::api::ids_of;

/// Most lie around the date line and the pole.
const PLACES: &str = "
    CREATE TABLE t (id int PRIMARY KEY, lat float8, lon float8); SELECT setseed(0.5);
    INSERT INTO t SELECT g, -17 + 2 * random(), sign(random() - 0.5) * (180 - random()) FROM generate_series(1, 100) g;
    INSERT INTO t SELECT g, 90 - random(), 360 * random() - 180 FROM generate_series(101, 150) g;
    INSERT INTO t SELECT g, 180 * random() - 90, 360 * random() - 180 FROM generate_series(151, 200) g;
    INSERT INTO t VALUES (201, NULL, NULL);
    CREATE FUNCTION metres(t t, lat float8, lon float8) RETURNS float8 LANGUAGE sql AS 'SELECT 2 * 6371008.7714 *
        asin(sqrt(sind((t.lat - lat) / 2) ^ 2 + cosd(t.lat) * cosd(lat) * sind((t.lon - lon) / 2) ^ 2))'";

#[tokio::test]
async fn distances_equal_those_of_sql_across_the_date_line_and_the_pole() {
    let site = Site::with_collection(PLACES, "table = 't'\nfields.place = 'point(lon, lat)'").await;
    let api = site.api();
    for centre in ["-16,179.9", "-16.5,-180", "89.9,10"] {
        let metres = format!("metres(t, {centre})");
        let page = api
            .page(json!({"near": centre, "sort": "_distance", "page_size": 201}))
            .await;
        assert_eq!(
            ids_of(&page),
            site.numbers(&format!("SELECT id FROM t ORDER BY {metres}"))
                .await
        );
        let wanted = site
            .texts(&format!("SELECT {metres} FROM t ORDER BY 1"))
            .await;
        for (result, wanted) in page["results"].as_array().unwrap().iter().zip(wanted) {
            match wanted.parse::<f64>() {
                Ok(wanted) => assert!(
                    (result["_distance"].as_f64().unwrap() - wanted).abs() < 0.5,
                    "{result}: {wanted}"
                ),
                Err(_) => assert_eq!(result.get("_distance"), Some(&json!(null))),
            }
        }
        for (within, limit) in [("60km", 60_000.0), ("50 mi", 80_467.2)] {
            let found = api
                .ids(json!({"near": format!("place:{centre}"), "within": within, "page_size": 201}))
                .await;
            assert_eq!(
                found,
                site.numbers(&format!(
                    "SELECT id FROM t WHERE {metres} <= {limit} ORDER BY 1"
                ))
                .await
            );
            assert!(found.len() > 5);
        }
    }
    let printed = site
        .ok("search c --near -16,179.9 --within 60km --sort _distance")
        .await;
    assert!(printed.contains(" m)"), "{printed}");
    api.refuses(json!({"near": "179.9,-16"}), "from -90 to 90")
        .await;
    api.refuses(json!({"near": "lat:1,2"}), "the nearest is \"place\"")
        .await;
    api.refuses(json!({"near": "1,2", "within": "-5km"}), "above 0")
        .await;
    api.refuses(json!({"within": "5km"}), "add near").await;
    api.refuses(json!({"sort": "_distance"}), "add near").await;
}
