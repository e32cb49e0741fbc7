//! The totals that `status` shows, beside the ranges that they stand for.

use crate::support::Site;
use crate::support::site::with_option;

const FROM_RANGES: &str =
    "SELECT (run_id, phase, count(*), count(finished_at), sum(row_count)) FROM freshet.ranges
                           GROUP BY run_id, phase ORDER BY run_id, phase";
const FROM_TOTALS: &str = "SELECT (run_id, phase, sum(ranges), sum(ranges_done), sum(row_count)) FROM freshet.progress
                           GROUP BY run_id, phase HAVING sum(ranges) <> 0 OR sum(ranges_done) <> 0 OR sum(row_count) <> 0
                           ORDER BY run_id, phase";

#[tokio::test]
async fn the_totals_follow_the_ranges_through_a_held_refresh_and_its_promotion() {
    let site = Site::with_works(600, "workers = 8\nrange_rows = 20").await;
    for command in ["refresh image --hold", "promote image", "verify image"] {
        site.ok(command).await;
        let wanted = site.texts(FROM_RANGES).await;
        assert!(!wanted.is_empty());
        assert_eq!(site.texts(FROM_TOTALS).await, wanted, "after {command}");
    }
}

#[tokio::test]
async fn no_worker_waits_for_the_totals_or_needs_a_grant_on_them() {
    let mut site = Site::with_works(1, "").await;
    site.sql(
        "INSERT INTO freshet.runs (collection, kind, phase, params) VALUES ('image', 'verify', 'compare', '{}');
         INSERT INTO freshet.ranges (run_id, phase) SELECT 1, 'compare' FROM generate_series(1, 4);
         GRANT USAGE ON SCHEMA freshet TO pg_read_all_settings;
         GRANT ALL ON ALL TABLES IN SCHEMA freshet TO pg_read_all_settings;
         REVOKE ALL ON freshet.progress FROM pg_read_all_settings",
    )
    .await;
    let finish = |id: i32| {
        format!(
            "SET LOCAL ROLE pg_read_all_settings; SET LOCAL lock_timeout = '1s';
             UPDATE freshet.ranges SET finished_at = now(), row_count = {id}0 WHERE id = {id}"
        )
    };
    let (slow, killed) = (site.begin(&finish(1)).await, site.begin(&finish(2)).await);
    site.begin(&finish(3)).await.commit().await.unwrap();
    assert_eq!(site.progress().await, [[1, 4, 1, 30]]);
    drop(killed);
    slow.commit().await.unwrap();
    assert_eq!(site.progress().await, [[1, 4, 2, 40]]);

    site.set(
        "DATABASE_URL",
        &with_option(
            &site.variables["DATABASE_URL"],
            "options=-crole%3Dpg_read_all_settings",
        ),
    );
    assert_eq!(site.progress().await, [[1, 4, 2, 40]]);
}
