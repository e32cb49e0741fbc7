//! Dumps, and the databases that are made from them.

use super::scripts;
use crate::support::Site;
use crate::support::kettles::{assert_healthy, kettles, live_index, name_of, settings};

async fn load_into_new_site(site: &Site, script: &str) -> Site {
    let copy = Site::empty().await;
    copy.configure(&settings(""));
    let new_url = [("NEW_URL", copy.variables["DATABASE_URL"].as_str())];
    site.shell(script, &new_url).await;
    copy
}

#[tokio::test]
async fn a_restore_takes_the_index_back_to_the_backup() {
    let [back_up, restore] = scripts("Backups and restores");
    let site = kettles().await;
    let index = live_index(&site).await;
    site.shell(&back_up, &[]).await;
    site.sql("UPDATE t SET name = 'lost' WHERE id = 1; INSERT INTO t VALUES (201, 'lost')")
        .await;
    site.ok("sync").await;

    let _restored = load_into_new_site(&site, &restore).await;
    assert_eq!(name_of(&site, 1).await, "kettle 1");
    assert_eq!(site.documents("c").await.len(), 200);
    assert_eq!(live_index(&site).await, index);
}

#[tokio::test]
async fn a_schema_dump_takes_writes_and_becomes_an_installation_or_loses_freshet() {
    let [load, migrate, uninstall] = scripts("Test databases");
    let site = kettles().await;
    let installation = "SELECT id FROM freshet.installation";

    let copy = load_into_new_site(&site, &load).await;
    copy.sql("INSERT INTO t VALUES (1, 'in a test')").await;
    copy.fails("doctor", 1, "freshet migrate").await;
    let new_url = [("NEW_URL", copy.variables["DATABASE_URL"].as_str())];
    site.shell(&migrate, &new_url).await;
    assert_ne!(copy.text(installation).await, site.text(installation).await);
    copy.ok("refresh c").await;
    copy.sql("UPDATE t SET name = 'edited'").await;
    assert_healthy(&copy).await;

    let bare = load_into_new_site(&site, &format!("{load}{uninstall}")).await;
    assert_eq!(
        bare.count("pg_namespace WHERE nspname = 'freshet'").await,
        0
    );
    assert_eq!(bare.count("pg_trigger WHERE NOT tgisinternal").await, 0);
    assert_healthy(&site).await;
}

#[tokio::test]
async fn a_partial_dump_loads_with_the_schema_or_without_the_triggers() {
    let site = kettles().await;
    let hint = site.run("triggers install c", b"").await.stderr;
    assert!(hint.contains("pg_dump -n public -n freshet"), "{hint}");
    let triggers = "pg_trigger WHERE tgrelid = 't'::regclass";
    let expected = [site.count(triggers).await, 0];
    for (script, expected) in scripts::<2>("Partial dumps").iter().zip(expected) {
        let copy = load_into_new_site(&site, script).await;
        copy.sql("UPDATE t SET name = 'edited'").await;
        assert_eq!(copy.count("t WHERE name = 'edited'").await, 200);
        assert_eq!(copy.count(triggers).await, expected);
    }
}

#[tokio::test]
async fn a_staging_copy_with_its_own_prefix_leaves_the_original_alone() {
    let [copy_and_refresh] = scripts("Staging copies");
    let site = kettles().await;
    let staging = site
        .settings_text()
        .replace(&site.alias(""), &site.alias("staging-"));
    site.write("staging.toml", &staging);

    let copy = load_into_new_site(&site, &copy_and_refresh).await;
    copy.write("freshet.toml", &staging);
    copy.sql("UPDATE t SET name = 'staged' WHERE id = 1").await;
    copy.ok("sync").await;
    assert_eq!(site.documents("staging-c").await["1"]["name"], "staged");
    assert_healthy(&site).await;
}
