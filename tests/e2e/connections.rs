use crate::support::kettles::kettles;
use crate::support::site::{certificate, with_option};
use crate::support::{Broker, NOWHERE, Proxy, Site, variable};

/// On the servers that `make test` starts, whatever others the environment names.
async fn on_local_postgres() -> Site {
    let url = format!(
        "postgres://postgres@127.0.0.1:{}/postgres",
        variable("FRESHET_TEST_POSTGRES_PORT")
    );
    Site::on(|name| {
        if name == "DATABASE_URL" {
            url.clone()
        } else {
            variable(name)
        }
    })
    .await
}

async fn finding(site: &Site, subject: &str) -> String {
    let report = site.run("doctor", b"").await.stdout;
    report
        .lines()
        .find(|line| line[6..].starts_with(subject))
        .unwrap_or_else(|| panic!("{report}"))
        .to_owned()
}

#[tokio::test]
async fn postgres_is_verified_as_libpq_would() {
    let mut site = on_local_postgres().await;
    let by_address = site.variables["DATABASE_URL"].clone();
    let by_name = by_address.replace("127.0.0.1", "localhost");
    for (url, mode, authority, verdict) in [
        (&by_name, "verify-full", "ca", "ok"),
        (&by_name, "verify-full", "wrong-ca", "UnknownIssuer"),
        (&by_address, "verify-full", "ca", "not valid for name"),
        (&by_address, "verify-ca", "ca", "ok"),
        (&by_address, "require", "wrong-ca", "UnknownIssuer"),
        (&by_address, "strict", "ca", "sslmode=strict"),
    ] {
        site.set(
            "DATABASE_URL",
            &with_option(
                url,
                &format!("sslmode={mode}&sslrootcert={}", certificate(authority)),
            ),
        );
        let finding = finding(&site, "Postgres").await;
        assert!(
            finding.contains(verdict),
            "{mode} with {authority}: {finding}"
        );
    }
}

#[tokio::test]
async fn redis_and_elasticsearch_are_verified_and_a_password_is_never_printed() {
    let mut site = Site::empty().await;
    site.set(
        "REDIS_URL",
        &format!(
            "rediss://localhost:{}",
            variable("FRESHET_TEST_REDIS_TLS_PORT")
        ),
    );
    site.set(
        "ELASTICSEARCH_URL",
        &variable("FRESHET_TEST_ELASTICSEARCH_URL"),
    );
    for (authority, verdict) in [("wrong-ca", "UnknownIssuer"), ("ca", "ok")] {
        site.set("REDIS_CA_CERT", &certificate(authority));
        site.set(
            "ELASTICSEARCH_CA_CERT",
            &std::fs::read_to_string(certificate(authority)).unwrap(),
        );
        for subject in ["Redis", "search engine"] {
            let finding = finding(&site, subject).await;
            assert!(finding.contains(verdict), "{finding}");
        }
    }
    site.set(
        "ELASTICSEARCH_URL",
        &variable("FRESHET_TEST_ELASTICSEARCH_URL").replace("local-only", "hush"),
    );
    assert!(!site.fails("doctor", 1, "401").await.contains("hush"));
}

/// Neither local engine takes these, so the proxy stands in and only the header is checked.
#[tokio::test]
async fn an_api_key_or_a_signature_is_sent() {
    let mut site = Site::empty().await;
    let proxy = Proxy::before(&mut site).await;
    site.set("ELASTICSEARCH_API_KEY", "a2V5");
    site.run("doctor", b"").await;
    assert_eq!(proxy.record().authorizations.pop().unwrap(), "ApiKey a2V5");

    site.set("ELASTICSEARCH_API_KEY", "");
    for (name, value) in [
        ("ELASTICSEARCH_AWS_REGION", "eu-west-1"),
        ("AWS_REGION", "eu-west-1"),
        ("AWS_ACCESS_KEY_ID", "test"),
        ("AWS_SECRET_ACCESS_KEY", "test"),
    ] {
        site.set(name, value);
    }
    site.run("doctor", b"").await;
    let shape = r"^AWS4-HMAC-SHA256 Credential=test/\d{8}/eu-west-1/es/aws4_request, SignedHeaders=host;x-amz-date, Signature=[0-9a-f]{64}$";
    assert!(
        regex::Regex::new(shape)
            .unwrap()
            .is_match(&proxy.record().authorizations.pop().unwrap())
    );
}

#[tokio::test]
async fn everything_works_through_pgbouncer_in_transaction_mode() {
    let mut site = on_local_postgres().await;
    site.set(
        "DATABASE_URL",
        &format!(
            "postgres://postgres@127.0.0.1:{}/{}",
            variable("FRESHET_TEST_PGBOUNCER_PORT"),
            site.name
        ),
    );
    site.fill(
        600,
        "defaults.text_features = ['title']\ndefaults.pool.min_per_topic = 3",
    )
    .await;
    let deindex = format!("moderate image deindex {}", site.identifier(1).await);
    for command in [
        "triggers install image",
        "refresh image",
        "pool fill image",
        "pool pick image",
        "popularity image",
        &deindex,
        "reprocess image",
        "verify image",
    ] {
        site.ok(command).await;
    }
    site.assert_in_step("image").await;
}

#[tokio::test]
async fn a_connection_that_died_while_idle_is_replaced() {
    let site = Site::with_works(1, "").await;
    let call = Broker::new(&site).call();
    let backend = async || {
        call.session()
            .await
            .unwrap()
            .value::<i32>("SELECT pg_backend_pid()", &[])
            .await
            .unwrap()
    };
    let first = backend().await;
    site.sql(&format!("SELECT pg_terminate_backend({first}, 5000)"))
        .await;
    assert_ne!(backend().await, first);

    let cache = call.cache().unwrap().unwrap();
    let client = async || {
        cache
            .all::<i64>(&[freshet_shared::cache::cmd("CLIENT").arg("ID").clone()])
            .await
            .unwrap()[0]
    };
    let first = client().await;
    site.redis(&format!("CLIENT KILL ID {first}")).await;
    assert_ne!(client().await, first);
}

#[tokio::test]
async fn each_frameworks_url_connects_and_none_weakens_tls_unasked() {
    let mut site = on_local_postgres().await;
    let port = variable("FRESHET_TEST_POSTGRES_PORT");
    let place = format!("127.0.0.1:{port}/{}", site.name);
    site.sql(
        r#"CREATE SCHEMA "Shop"; CREATE TABLE "Shop".t (id int PRIMARY KEY, name text);
           CREATE TABLE t (LIKE "Shop".t INCLUDING ALL);
           INSERT INTO "Shop".t VALUES (1, 'in the shop'); INSERT INTO t VALUES (1, 'in public')"#,
    )
    .await;
    site.configure("collections.c.table = 't'");
    site.ok("migrate").await;
    for (url, status, expected) in [
        ("postgresql://postgres@PLACE?schema=public", 0, "in public"),
        ("postgresql://postgres@PLACE?schema=Shop", 0, "in the shop"),
        (
            "postgresql://postgres@PLACE?pgbouncer=true&connection_limit=1",
            0,
            "in public",
        ),
        (
            "postgres://postgres@PLACE?pool=5&timeout=5000&encoding=unicode",
            0,
            "in public",
        ),
        ("postgis://postgres@PLACE", 0, "in public"),
        ("postgresql+psycopg://postgres@PLACE", 0, "in public"),
        (
            "jdbc:postgresql://PLACE?user=postgres&currentSchema=%22Shop%22",
            0,
            "in the shop",
        ),
        (
            "postgres://postgres@PLACE?sslmode=no-verify",
            0,
            "in public",
        ),
        (
            "postgres://postgres@PLACE?gssencmode=disable&client_encoding=utf8",
            0,
            "in public",
        ),
        ("\"postgres://postgres@PLACE\"", 0, "in public"),
        ("'postgres://postgres@PLACE'", 0, "in public"),
        ("postgres://postgres@PLACE?sslmod=require", 2, "sslmod"),
        (
            "jdbc:postgresql://PLACE?user=postgres&ssl=true",
            1,
            "UnknownIssuer",
        ),
        (
            "postgres://postgres@PLACE?gssencmode=require",
            2,
            "Kerberos",
        ),
    ] {
        site.set("DATABASE_URL", &url.replace("PLACE", &place));
        let outcome = site.run("preview c", b"").await;
        let printed = outcome.stdout + &outcome.stderr;
        assert!(
            outcome.status == status && printed.contains(expected),
            "{url}: {printed}"
        );
    }
}

#[tokio::test]
async fn an_engines_url_needs_a_scheme_and_a_dead_node_of_a_list_is_passed_over() {
    let mut site = kettles().await;
    let requests = site.count("freshet.requests").await;
    let url = site.set("ELASTICSEARCH_URL", "localhost:9200");
    for command in ["refresh c", "reprocess c", "verify c", "sync"] {
        site.fails(command, 2, "put http:// or https://").await;
    }
    assert_eq!(site.count("freshet.requests").await, requests);

    site.set("ELASTICSEARCH_URL", &format!("http://{NOWHERE},{url}"));
    site.ok("refresh c").await;
    assert_eq!(site.json("search c kettle").await["result_count"], 200);
}

#[tokio::test]
async fn an_http_proxy_that_never_connects_is_given_up_on_as_a_host_is() {
    let mut site = Site::empty().await;
    site.configure("collections.image = {}");
    // It takes connections into its backlog, and answers no CONNECT.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    site.set(
        "HTTPS_PROXY",
        &format!("http://{}", silent.local_addr().unwrap()),
    );
    site.set("ELASTICSEARCH_URL", &format!("https://{NOWHERE}"));
    let finding = finding(&site, "search engine").await;
    assert!(
        finding.contains("Connect") && finding.contains("timed out"),
        "{finding}"
    );
}
