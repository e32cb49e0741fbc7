//! Adds what popularity needs to the application's database: a table, a column, a function and
//! a trigger. What exists is left as it is. It touches only Postgres.

use anyhow::Result;
use freshet_shared::postgres::{Session, quote_name, quote_text};
use freshet_shared::settings::Popularity;
use freshet_shared::source::Table;

use crate::catalog::Catalog;
use crate::formula;

pub(crate) const TRIGGER: &str = "freshet_popularity";

#[derive(PartialEq)]
enum TriggerState {
    Missing,
    /// An older release's, which fails the application's writes after some migrations.
    Unsafe,
    Current,
}

/// Adds all that is missing or none of it, and returns a description of each addition. An unsafe
/// trigger is replaced even without `with_trigger`.
pub async fn add_missing(catalog: &Catalog<'_>, with_trigger: bool) -> Result<Vec<String>> {
    let attempt = || async move {
        let transaction = catalog.begin().await?;
        transaction
            .script("SET LOCAL lock_timeout = '300ms'")
            .await?;
        transaction.use_host_schemas().await?;
        let setup = Setup {
            session: &transaction,
            settings: catalog.settings,
            table: &catalog.table,
        };
        let mut added = Vec::new();
        added.extend(setup.add_metrics_table().await?);
        added.extend(setup.add_score_column().await?);
        let metrics = Table::require(&transaction, &catalog.settings.metrics_table).await?;
        added.extend(setup.add_function(&metrics).await?);
        match trigger_state(&transaction, &catalog.table).await? {
            TriggerState::Missing if !with_trigger => {}
            TriggerState::Missing | TriggerState::Unsafe => {
                added.push(setup.add_trigger(&metrics).await?)
            }
            TriggerState::Current => {}
        }
        transaction.commit().await?;
        Ok(added)
    };
    catalog.postgres.retry_while_locked(attempt).await
}

/// Whether the scoring trigger is an older release's, which fails the application's writes after
/// some migrations.
pub async fn has_unsafe_trigger(catalog: &Catalog<'_>) -> Result<bool> {
    Ok(trigger_state(&catalog.session().await?, &catalog.table).await? == TriggerState::Unsafe)
}

async fn trigger_state(session: &Session, table: &Table) -> Result<TriggerState> {
    let sql = "
        SELECT prosrc LIKE '%EXCEPTION WHEN OTHERS%'
        FROM pg_trigger JOIN pg_proc ON pg_proc.oid = tgfoid WHERE tgrelid = $1 AND tgname = $2";
    Ok(
        match session.column(sql, &[&table.oid, &TRIGGER]).await?.pop() {
            None => TriggerState::Missing,
            Some(false) => TriggerState::Unsafe,
            Some(true) => TriggerState::Current,
        },
    )
}

/// Each method returns a description of what it added.
struct Setup<'a> {
    session: &'a Session,
    settings: &'a Popularity,
    table: &'a Table,
}

impl Setup<'_> {
    async fn add_metrics_table(&self) -> Result<Option<String>> {
        let name = &self.settings.metrics_table;
        if Table::find(self.session, name).await?.is_some() {
            return Ok(None);
        }
        let sql = format!(
            "CREATE TABLE {} (provider varchar(80) PRIMARY KEY, metric varchar(80),
                percentile float8, val float8, constant float8)",
            qualified(name)
        );
        self.session.script(&sql).await?;
        Ok(Some(format!("table {name}")))
    }

    async fn add_score_column(&self) -> Result<Option<String>> {
        let name = &self.settings.score_column;
        if self.table.has(name) {
            return Ok(None);
        }
        self.session
            .script(&format!(
                "ALTER TABLE {} ADD COLUMN {} float8",
                self.table.name,
                quote_name(name)
            ))
            .await?;
        Ok(Some(format!(
            "column {name}, which the index takes up with the next refresh"
        )))
    }

    async fn add_function(&self, metrics: &Table) -> Result<Option<String>> {
        let function = qualified(&self.settings.function);
        let signature = format!("{function}(text, jsonb)");
        if self
            .session
            .value("SELECT to_regprocedure($1) IS NOT NULL", &[&signature])
            .await?
        {
            return Ok(None);
        }
        let body = quote_text(&score_sql(metrics, "$1", "$2"));
        let sql = format!(
            "CREATE FUNCTION {function}(provider text, meta_data jsonb) RETURNS float8
             LANGUAGE sql STABLE STRICT PARALLEL SAFE AS {body}"
        );
        self.session.script(&sql).await?;
        Ok(Some(format!("function {}", self.settings.function)))
    }

    async fn add_trigger(&self, metrics: &Table) -> Result<String> {
        let function = qualified(&format!("{}_trigger", self.settings.function));
        let body = quote_text(&self.trigger_body(metrics));
        let sql = format!(
            "CREATE OR REPLACE FUNCTION {function}() RETURNS trigger LANGUAGE plpgsql
             SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS {body};
             CREATE OR REPLACE TRIGGER {TRIGGER} BEFORE INSERT OR UPDATE ON {}
             FOR EACH ROW EXECUTE FUNCTION {function}()",
            self.table.name
        );
        self.session.script(&sql).await?;
        Ok(format!("trigger {TRIGGER}"))
    }

    /// It does not call the scoring function, which may be the application's own and may raise.
    fn trigger_body(&self, metrics: &Table) -> String {
        let Popularity {
            provider_column,
            metadata_column,
            score_column,
            ..
        } = self.settings;
        let provider = match provider_column {
            Some(column) => format!("NEW.{}::text", quote_name(column)),
            None => "'all'".into(),
        };
        let metadata = match metadata_column {
            Some(column) => format!("NEW.{}::jsonb", quote_name(column)),
            None => "to_jsonb(NEW)".into(),
        };
        // Compared here, since a trigger that names its columns would stop them being dropped or
        // retyped.
        let inputs_of = |row: &str| {
            let columns = metadata_column.iter().chain(provider_column);
            Vec::from_iter(columns.map(|column| format!("{row}.{}", quote_name(column)))).join(", ")
        };
        let is_unchanged = match metadata_column {
            Some(_) => {
                format!(
                    "TG_OP = 'UPDATE' AND record_image_eq(ROW({}), ROW({}))",
                    inputs_of("OLD"),
                    inputs_of("NEW")
                )
            }
            None => "false".into(),
        };
        let column = quote_name(score_column);
        let score = score_sql(metrics, &provider, &metadata);
        // The block only reads, so it takes no transaction id. The next run scores a row that it
        // could not.
        format!(
            "BEGIN
                IF NOT ({is_unchanged}) THEN NEW.{column} := ({score}); END IF;
                RETURN NEW;
             EXCEPTION WHEN OTHERS THEN
                RAISE WARNING 'freshet could not score a row of %: %', TG_TABLE_NAME, SQLERRM;
                RETURN NEW;
             END"
        )
    }
}

/// A query for one row's score. `provider` and `metadata` are SQL.
fn score_sql(metrics: &Table, provider: &str, metadata: &str) -> String {
    let row = format!(
        "SELECT {metadata} ->> m.metric::text AS raw, m.constant \
         FROM {} m WHERE m.provider = {provider}",
        metrics.name
    );
    format!("SELECT score FROM ({}) scored", formula::scored(&row))
}

/// `name` or `schema.name`, as SQL.
fn qualified(name: &str) -> String {
    Vec::from_iter(name.splitn(2, '.').map(quote_name)).join(".")
}
