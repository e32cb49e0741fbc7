//! Servers that crash, fall behind, use older certificates or are not in UTF-8.

use std::fs::File;
use std::path::Path;

use serde_json::{Value, json};
use tokio::process::Command;

use super::{KETTLES, go_live, kettles, name_of, refusals, settings};
use crate::support::site::with_option;
use crate::support::{Fate, Proxy, Site, local_services, until, variable};

const SET: &str = "private";

/// The tests that restart or reconfigure Postgres take turns on one of their own. It is a file's
/// lock, since each test may be a process.
fn take_turn() -> File {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("private-postgres.lock");
    let file = File::create(path).unwrap();
    file.lock().unwrap();
    file
}

/// Returns the site, and the folder of its server's certificates.
async fn on_private_postgres() -> (Site, String) {
    let exported = local_services(SET, &["start", "postgres"]).await;
    let site = Site::on(|name| {
        if name == "DATABASE_URL" {
            exported[name].clone()
        } else {
            variable(name)
        }
    })
    .await;
    (site, exported["FRESHET_TEST_CERTIFICATES"].clone())
}

async fn shell(folder: impl AsRef<Path>, script: &str) {
    let output = Command::new("bash")
        .args(["-ec", script])
        .current_dir(folder)
        .output()
        .await
        .unwrap();
    assert!(
        output.status.success(),
        "{script}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
}

async fn finding(site: &Site) -> String {
    site.run("doctor", b"")
        .await
        .stdout
        .lines()
        .find(|line| line[6..].starts_with("Postgres"))
        .unwrap()
        .to_owned()
}

#[tokio::test]
async fn a_version_is_not_handed_out_again_after_a_crash() {
    let _turn = take_turn();
    let (mut site, _) = on_private_postgres().await;
    site.sql(KETTLES).await;
    site.configure(&settings(""));
    go_live(&site).await;
    // Far ahead of the clock, so that only the commit can make the next one safe.
    site.sql("SELECT setval('freshet.versions', 4000000000000000000); UPDATE t SET name = 'first' WHERE id = 1").await;
    site.sql(&format!(
        "ALTER DATABASE {} SET synchronous_commit = off",
        site.name
    ))
    .await;
    site.sql("CHECKPOINT").await;
    let proxy = Proxy::before(&mut site).await;
    proxy.script([], || Fate::Delay);
    let sync = site.watch("sync");
    until("the write has been sent", async || {
        !proxy.record().bulks.is_empty()
    })
    .await;
    // The server goes first: a client that vanished would make it flush its log.
    local_services(SET, &["stop", "postgres", "QUIT"]).await;
    sync.kill().await;
    local_services(SET, &["start", "postgres"]).await;

    proxy.heal();
    proxy.release_delayed().await;
    assert_eq!(name_of(&site, 1).await, "first");
    site.sql("UPDATE t SET name = 'second' WHERE id = 1").await;
    site.ok("sync").await;
    assert_eq!(name_of(&site, 1).await, "second");
}

#[tokio::test]
async fn a_sequence_that_fell_behind_as_on_a_lagging_standby_loses_no_edit() {
    let site = kettles().await;
    let behind = site.text("SELECT last_value FROM freshet.versions").await;
    for name in ["first", "second", "third"] {
        site.sql(&format!(
            "SELECT setval('freshet.versions', {behind}); UPDATE t SET name = '{name}' WHERE id = 1"
        ))
        .await;
        site.ok("sync").await;
        assert_eq!(name_of(&site, 1).await, name);
    }
}

#[tokio::test]
async fn the_mode_is_read_in_every_spelling_and_from_the_environment() {
    let mut site = Site::empty().await;
    let pairs = format!(
        "host=127.0.0.1 port={} user=postgres",
        variable("FRESHET_TEST_POSTGRES_PORT")
    );
    // PgBouncer speaks no TLS here, so only a mode that was ignored would connect.
    let without_tls = format!(
        "host=127.0.0.1 port={} user=postgres",
        variable("FRESHET_TEST_PGBOUNCER_PORT")
    );
    for (url, default, verdict) in [
        (without_tls.clone(), "", "ok"),
        (format!("{without_tls} sslmode = require"), "", "FAIL"),
        (format!("{without_tls}\tsslmode=require"), "", "FAIL"),
        (without_tls.clone(), "require", "FAIL"),
        (
            format!("{without_tls} sslmode = 'disable'"),
            "require",
            "ok",
        ),
        (
            format!(
                "{pairs} sslmode = verify-ca sslrootcert = {}",
                crate::support::site::certificate("ca")
            ),
            "",
            "ok",
        ),
    ] {
        site.set("DATABASE_URL", &url);
        site.set("PGSSLMODE", default);
        let finding = finding(&site).await;
        assert!(
            finding.starts_with(verdict),
            "{url} with PGSSLMODE={default}: {finding}"
        );
    }
}

#[tokio::test]
async fn an_old_server_certificate_and_a_certificate_login_work() {
    let _turn = take_turn();
    let (mut site, certificates) = on_private_postgres().await;
    let role = site.name.clone();
    // With no extensions, OpenSSL before 3.2 makes version 1; later ones must be told to.
    let sign = "openssl x509 -req -days 9 -CA ca.crt -CAkey ca.key -set_serial 2 $(openssl x509 -help 2>&1 | grep -o -- -x509v1)";
    let script = format!(
        "openssl req -new -key server.key -subj /CN=localhost | {sign} -out server.crt
         openssl req -newkey rsa:2048 -nodes -subj /CN={role} -keyout client.key | {sign} -out client.crt
         sed -i '1i hostssl all {role} 127.0.0.1/32 cert' ../postgres/pg_hba.conf"
    );
    shell(&certificates, &script).await;
    site.sql(&format!("CREATE ROLE {role} LOGIN")).await;
    site.sql(&format!(
        "ALTER SYSTEM SET ssl_ca_file = '{certificates}/ca.crt'"
    ))
    .await;
    let url = site.variables["DATABASE_URL"].replace("postgres@", &format!("{role}@"));
    let login = format!("sslcert={certificates}/client.crt&sslkey={certificates}/client.key");
    for protocol in ["TLSv1.2", "TLSv1.3"] {
        site.sql(&format!(
            "ALTER SYSTEM SET ssl_max_protocol_version = '{protocol}'"
        ))
        .await;
        local_services(SET, &["stop", "postgres"]).await;
        local_services(SET, &["start", "postgres"]).await;
        for (options, verdict) in [
            (format!("sslmode=require&{login}"), "ok"),
            (
                "sslmode=require".into(),
                "requires a valid client certificate",
            ),
        ] {
            site.set("DATABASE_URL", &with_option(&url, &options));
            let finding = finding(&site).await;
            assert!(
                finding.contains(verdict) && finding.starts_with("ok") == (verdict == "ok"),
                "{protocol}: {finding}"
            );
        }
    }
}

#[tokio::test]
async fn a_database_that_is_not_in_utf8_says_so_and_sticks_on_no_row_or_term() {
    for (encoding, refused) in [("SQL_ASCII", json!([["5", "name"]])), ("LATIN1", json!([]))] {
        let site = Site::with_database_options(&format!(
            "TEMPLATE template0 ENCODING '{encoding}' LOCALE 'C'"
        ))
        .await;
        site.sql(&format!(
            r"{KETTLES}; UPDATE t SET name = convert_from('caf\351', '{encoding}') WHERE id = 5"
        ))
        .await;
        site.configure(&settings(""));
        site.set_terms("водоём café bird");
        assert!(
            site.run("migrate", b"")
                .await
                .stderr
                .contains(&format!("server_encoding is {encoding}"))
        );
        site.ok("refresh c").await;
        assert!(
            site.ok("doctor")
                .await
                .contains(&format!("server_encoding is {encoding}"))
        );
        assert_eq!(refusals(&site).await, refused);
        let flagged = site
            .documents("c")
            .await
            .get("5")
            .map_or(Value::Null, |document| {
                document["sensitivity"]["any"].clone()
            });
        assert_eq!(
            flagged,
            if encoding == "LATIN1" {
                json!(true)
            } else {
                Value::Null
            }
        );
    }
}
