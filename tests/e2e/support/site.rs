//! One installation: a database, aliases, Redis keys and stand-ins that no other test shares.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;

use freshet_local::StandIns;
use freshet_shared::cache::{Cmd, cmd};
use freshet_shared::postgres::{Session, Transaction};
use freshet_shared::runtime::{Delivery, Services};
use freshet_shared::search::Method;
use freshet_shared::settings::Settings;
use freshet_shared::variables::Variables;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use super::broker::Memory;
use super::{in_checkout, in_time, variable};

pub struct Site {
    pub name: String,
    /// The `freshet` to run: this build's, unless the test sets another.
    pub command: PathBuf,
    /// Whether `configure` has every collection captured from the log.
    pub uses_log: bool,
    pub folder: tempfile::TempDir,
    pub stand_ins: StandIns,
    /// What the command and the handlers are given.
    pub variables: BTreeMap<String, String>,
    /// The test's own way to the servers, whatever `variables` say later.
    pub direct: Arc<Services>,
    server_url: String,
}

pub struct Outcome {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

pub fn bare_services(variables: &BTreeMap<String, String>) -> Arc<Services> {
    let memory = Arc::new(Memory::default());
    Services::new(
        Settings::default(),
        Variables(variables.clone()),
        memory.clone(),
        memory,
    )
}

pub fn with_option(url: &str, option: &str) -> String {
    format!("{url}{}{option}", if url.contains('?') { "&" } else { "?" })
}

impl Site {
    pub async fn empty() -> Site {
        Self::on(variable).await
    }

    /// With schema `freshet` and generated works.
    pub async fn with_works(rows: u32, settings: &str) -> Site {
        let site = Self::empty().await;
        site.fill(rows, settings).await;
        site
    }

    /// The same, with triggers and a live index of images.
    pub async fn live(rows: u32, settings: &str) -> Site {
        let site = Self::with_works(rows, settings).await;
        site.ok("triggers install image").await;
        site.ok("refresh image").await;
        site.stand_ins.record().purges.clear();
        site
    }

    pub async fn on(address: impl Fn(&str) -> String) -> Site {
        Self::create(address, "").await
    }

    /// `options` follow `CREATE DATABASE` and the name.
    pub async fn with_database_options(options: &str) -> Site {
        Self::create(variable, options).await
    }

    async fn create(address: impl Fn(&str) -> String, database_options: &str) -> Site {
        let name = format!(
            "freshet_test_{}",
            &uuid::Uuid::new_v4().simple().to_string()[..10]
        );
        let (folder, stand_ins) = (
            tempfile::tempdir().unwrap(),
            StandIns::start(0).await.unwrap(),
        );
        let (server_url, path) = (address("DATABASE_URL"), folder.path().display().to_string());
        let server = bare_services(&[("DATABASE_URL".into(), server_url.clone())].into());
        server
            .session_without_deadline()
            .await
            .unwrap()
            .script(&format!("CREATE DATABASE {name} {database_options}"))
            .await
            .unwrap();

        let mut variables = BTreeMap::from(
            [
                (
                    "DATABASE_URL",
                    with_option(&server_url, &format!("dbname={name}")),
                ),
                ("ELASTICSEARCH_URL", address("ELASTICSEARCH_URL")),
                ("REDIS_URL", address("REDIS_URL")),
                ("SENSITIVE_TERMS_URL", format!("{path}/terms.txt")),
                ("CLOUDFLARE_API_URL", format!("{}/client/v4", stand_ins.url)),
                ("CLOUDFLARE_ZONE_ID", freshet_local::ZONE.into()),
                ("CLOUDFLARE_API_TOKEN", freshet_local::TOKEN.into()),
                ("SLACK_WEBHOOK_URL", format!("{}/slack", stand_ins.url)),
                ("FRESHET_STATE_DIR", path),
                ("AWS_EC2_METADATA_DISABLED", "true".into()),
            ]
            .map(|(name, value)| (name.to_owned(), value)),
        );
        // On the local servers, a handshake for each connection and reading the system's authorities
        // would be the slowest parts of most commands. `connections` tests TLS.
        if std::env::var_os("FRESHET_TEST_CERTIFICATES").is_some() {
            variables.insert("SSL_CERT_FILE".into(), certificate("wrong-ca"));
            if server_url.contains("@127.0.0.1:") {
                variables.insert("PGSSLMODE".into(), "disable".into());
            }
        }
        if is_on_elasticsearch() {
            variables.insert(
                "ELASTICSEARCH_URL".into(),
                variable("FRESHET_TEST_ELASTICSEARCH_URL"),
            );
            // Trusted as the system's own, so that the `elasticsearch` crate's client is the one used.
            variables.insert("SSL_CERT_FILE".into(), variable("SSL_CERT_FILE"));
        }
        let command = env!("CARGO_BIN_EXE_freshet").into();
        let site = Site {
            name,
            command,
            uses_log: false,
            folder,
            stand_ins,
            direct: bare_services(&variables),
            variables,
            server_url,
        };
        site.set_terms("water running bird");
        site.configure("");
        site
    }

    pub async fn fill(&self, rows: u32, settings: &str) {
        self.configure(settings);
        self.ok("migrate").await;
        self.ok(&format!("sample --rows {rows}")).await;
    }

    /// `settings` are dotted keys, one on each line.
    pub fn configure(&self, settings: &str) {
        let mut lines = vec![format!("prefix = '{}-'", self.name), settings.into()];
        let definition = format!(
            "defaults.index.definition = {:?}",
            in_checkout("tests/fixtures/without-modules.json")
        );
        let usual = [
            "range_rows = 100",
            "defaults.flush_keys = []",
            "defaults.routes.hosts = ['api.example']",
        ];
        let usual = usual
            .into_iter()
            .chain(self.uses_log.then_some("defaults.capture = 'log'"))
            .chain(is_on_elasticsearch().then_some(definition.as_str()));
        lines.extend(
            usual
                .filter(|line| !settings.contains(line.split(' ').next().unwrap()))
                .map(String::from),
        );
        self.write("freshet.toml", &lines.join("\n"));
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::write(self.folder.path().join(name), text).unwrap();
    }

    pub fn set_terms(&self, terms: &str) {
        self.write("terms.txt", &terms.replace(' ', "\n"));
    }

    /// Returns the value that it had.
    pub fn set(&mut self, name: &str, value: &str) -> String {
        self.variables
            .insert(name.into(), value.into())
            .unwrap_or_default()
    }

    pub fn alias(&self, collection: &str) -> String {
        format!("{}-{collection}", self.name)
    }

    /// Arguments are split at spaces; `~` stands for a space inside one.
    pub fn spawn(&self, arguments: &str) -> Child {
        let mut command = Command::new(&self.command);
        command
            .args(arguments.split(' ').map(|word| word.replace('~', " ")))
            .current_dir(self.folder.path());
        command.env_clear().envs(&self.variables).kill_on_drop(true);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    }

    pub async fn run(&self, arguments: &str, input: &[u8]) -> Outcome {
        let mut child = self.spawn(arguments);
        child.stdin.take().unwrap().write_all(input).await.unwrap();
        let output = in_time(
            &format!("freshet {arguments} ends"),
            child.wait_with_output(),
        )
        .await
        .unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Outcome {
            status: output.status.code().unwrap_or(-1),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    pub async fn ok(&self, arguments: &str) -> String {
        let outcome = self.run(arguments, b"").await;
        assert_eq!(
            outcome.status, 0,
            "freshet {arguments}\n{}{}",
            outcome.stdout, outcome.stderr
        );
        outcome.stdout
    }

    pub async fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("--json {arguments}")).await).unwrap()
    }

    /// The counts in a run's report.
    pub async fn counts(&self, arguments: &str) -> Value {
        self.json(arguments).await["report"]["counts"].take()
    }

    /// Each run of images that `status` shows: its id, ranges, finished ranges and rows.
    pub async fn progress(&self) -> Vec<[i64; 4]> {
        let runs = self.json("status").await["collections"]["image"]["runs"].take();
        let figures = |run: &Value| {
            ["id", "ranges", "ranges_done", "rows"].map(|name| run[name].as_i64().unwrap())
        };
        runs.as_array().unwrap().iter().map(figures).collect()
    }

    /// Returns all that it printed.
    pub async fn fails(&self, arguments: &str, status: i32, cause: &str) -> String {
        let outcome = self.run(arguments, b"").await;
        let printed = outcome.stdout + &outcome.stderr;
        assert!(
            outcome.status == status && printed.contains(cause),
            "freshet {arguments} gave {}:\n{printed}",
            outcome.status
        );
        printed
    }

    pub async fn session(&self) -> Session {
        self.direct.session_without_deadline().await.unwrap()
    }

    pub async fn begin(&self, script: &str) -> Transaction {
        let transaction = self.session().await.begin(Delivery::LONGEST).await.unwrap();
        transaction.script(script).await.unwrap();
        transaction
    }

    pub async fn sql(&self, script: &str) {
        self.session()
            .await
            .script(script)
            .await
            .unwrap_or_else(|error| panic!("{script}: {error:#}"));
    }

    /// The first column, as text.
    pub async fn texts(&self, query: &str) -> Vec<String> {
        let query = format!("SELECT coalesce(first::text, 'null') FROM ({query}) rows (first)");
        self.session()
            .await
            .column(&query, &[])
            .await
            .unwrap_or_else(|error| panic!("{query}: {error:#}"))
    }

    pub async fn text(&self, query: &str) -> String {
        self.texts(query).await.remove(0)
    }

    pub async fn count(&self, from: &str) -> i64 {
        self.text(&format!("SELECT count(*) FROM {from}"))
            .await
            .parse()
            .unwrap()
    }

    pub async fn identifier(&self, id: i32) -> String {
        self.text(&format!("SELECT identifier FROM image WHERE id = {id}"))
            .await
    }

    pub async fn engine(&self, method: &str, path: &str, body: Value) -> Value {
        let (engine, body) = (
            self.direct.engine().unwrap(),
            Some(&body).filter(|body| !body.is_null()),
        );
        engine
            .json(method.parse().unwrap(), path, body)
            .await
            .unwrap_or_else(|error| panic!("{path}: {error:#}"))
    }

    /// Every index of this site.
    pub async fn indices(&self) -> Vec<String> {
        self.behind("*").await
    }

    pub async fn behind(&self, alias: &str) -> Vec<String> {
        let found = self
            .engine("GET", &format!("{}/_alias", self.alias(alias)), Value::Null)
            .await;
        found.as_object().unwrap().keys().cloned().collect()
    }

    /// By `_id`.
    pub async fn documents(&self, alias: &str) -> BTreeMap<String, Value> {
        let (engine, alias) = (self.direct.engine().unwrap(), self.alias(alias));
        engine.refresh(&alias).await.unwrap();
        engine
            .scroll(&alias, json!({}))
            .collect()
            .await
            .unwrap()
            .iter()
            .map(|hit| (hit.id.clone(), hit.document()))
            .collect()
    }

    /// The index holds exactly what `preview` prints.
    pub async fn assert_in_step(&self, collection: &str) {
        let mut stored = self.documents(collection).await;
        for line in self.ok(&format!("preview {collection}")).await.lines() {
            let wanted: Value = serde_json::from_str(line).unwrap();
            let key = wanted["freshet"].get("key").unwrap_or(&wanted["id"]);
            assert_eq!(
                stored
                    .remove(&key.as_str().map_or_else(|| key.to_string(), String::from))
                    .as_ref(),
                Some(&wanted)
            );
        }
        assert_eq!(
            stored.keys().collect::<Vec<_>>(),
            Vec::<&String>::new(),
            "documents without a row"
        );
    }

    /// Words are split at spaces, and `@` stands for the site's prefix.
    pub async fn redis(&self, words: &str) -> freshet_shared::cache::Value {
        let mut command = Cmd::new();
        command.arg(
            words
                .replace('@', &self.alias(""))
                .split(' ')
                .collect::<Vec<_>>(),
        );
        self.direct
            .cache()
            .unwrap()
            .unwrap()
            .try_all(&[command])
            .await
            .unwrap()
            .remove(0)
    }

    /// The site's keys that start with `prefix`, without the site's own.
    pub async fn redis_keys(&self, prefix: &str) -> Vec<String> {
        let mut keys = scan(&self.direct, &self.alias(prefix)).await.unwrap();
        keys.sort();
        keys.iter()
            .map(|key| key[self.name.len() + 1..].to_owned())
            .collect()
    }

    pub async fn is_in_a_cached_response(&self, identifier: &str) -> bool {
        for key in self.redis_keys("rescache:").await {
            let body: Option<String> =
                freshet_shared::cache::read(self.redis(&format!("GET @{key}")).await).unwrap();
            if body.is_some_and(|body| body.contains(identifier)) {
                return true;
            }
        }
        false
    }

    /// Cloudflare's stand-in has had exactly these images' URLs since it was last asked.
    pub fn assert_purged(&self, identifiers: &[&str]) {
        let urls = |identifier| {
            ["", "related/", "thumb/"]
                .map(|tail| format!("https://api.example/v1/images/{identifier}/{tail}"))
        };
        let mut wanted: Vec<_> = identifiers.iter().flat_map(urls).collect();
        let mut purged = std::mem::take(&mut self.stand_ins.record().purges).concat();
        wanted.sort();
        purged.sort();
        assert_eq!(purged, wanted);
    }
}

pub fn is_on_elasticsearch() -> bool {
    std::env::var("FRESHET_TEST_ENGINE").is_ok_and(|engine| engine == "elasticsearch")
}

pub fn certificate(name: &str) -> String {
    format!("{}/{name}.crt", variable("FRESHET_TEST_CERTIFICATES"))
}

async fn scan(services: &Services, prefix: &str) -> anyhow::Result<Vec<String>> {
    let (cache, mut keys) = (services.cache()?.unwrap(), Vec::new());
    for node in cache.nodes().await? {
        let mut position = 0;
        loop {
            let (next, page) = cache.scan(node.as_deref(), position, prefix).await?;
            keys.extend(page.into_iter().map(|key| String::from_utf8(key).unwrap()));
            position = next;
            if position == 0 {
                break;
            }
        }
    }
    Ok(keys)
}

impl Drop for Site {
    fn drop(&mut self) {
        let (name, mut variables) = (self.name.clone(), self.direct.variables.0.clone());
        variables.insert("DATABASE_URL".into(), self.server_url.clone());
        let clear_away = async move {
            let services = bare_services(&variables);
            services
                .session_without_deadline()
                .await?
                .script(&format!("DROP DATABASE {name} WITH (FORCE)"))
                .await?;
            services
                .session_without_deadline()
                .await?
                .script(&format!("DROP ROLE IF EXISTS {name}"))
                .await?;
            let indices = services
                .engine()?
                .json(Method::GET, &format!("{name}-*/_alias"), None)
                .await?;
            for index in indices.as_object().into_iter().flatten() {
                services.engine()?.delete_index(index.0).await?;
            }
            let unlinks: Vec<_> = scan(&services, &name)
                .await?
                .iter()
                .map(|key| cmd("UNLINK").arg(key).clone())
                .collect();
            services.cache()?.unwrap().try_all(&unlinks).await.map(drop)
        };
        let cleared = std::thread::spawn(|| tokio::runtime::Runtime::new()?.block_on(clear_away))
            .join()
            .unwrap();
        assert!(cleared.is_ok() || std::thread::panicking(), "{cleared:?}");
    }
}
