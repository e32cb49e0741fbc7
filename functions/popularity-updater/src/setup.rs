//! Adds what popularity needs to the host's database. What exists is left as it is.

use anyhow::Result;
use freshet_shared::postgres::{Session, quote_name, quote_text};
use freshet_shared::source::Table;

use crate::{Catalog, formula};

const TRIGGER: &str = "freshet_popularity";

/// Returns what it added.
pub async fn add_missing(catalog: &Catalog<'_>, with_trigger: bool) -> Result<Vec<String>> {
    catalog.retry_while_locked(|| add_in_one_transaction(catalog, with_trigger)).await
}

/// Whether the scoring trigger is an older release's, which fails the application's writes after some migrations.
pub async fn has_unsafe_trigger(catalog: &Catalog<'_>) -> Result<bool> {
    Ok(trigger_is_safe(&catalog.session().await?, catalog).await? == Some(false))
}

/// `None` where there is no trigger.
async fn trigger_is_safe(session: &Session, catalog: &Catalog<'_>) -> Result<Option<bool>> {
    let sql = "SELECT prosrc LIKE '%EXCEPTION WHEN OTHERS%' FROM pg_trigger JOIN pg_proc ON pg_proc.oid = tgfoid
               WHERE tgrelid = $1 AND tgname = $2";
    Ok(session.column(sql, &[&catalog.table.oid, &TRIGGER]).await?.pop())
}

async fn add_in_one_transaction(catalog: &Catalog<'_>, with_trigger: bool) -> Result<Vec<String>> {
    let (settings, table) = (catalog.settings, &catalog.table.name);
    let qualified = |name: &str| name.splitn(2, '.').map(quote_name).collect::<Vec<_>>().join(".");
    let (score, function) = (quote_name(&settings.score_column), qualified(&settings.function));
    let transaction = catalog.begin().await?;
    transaction.script("SET LOCAL lock_timeout = '300ms'").await?;
    transaction.use_host_schemas().await?;
    let mut added = Vec::new();

    if Table::find(&transaction, &settings.metrics_table).await?.is_none() {
        let columns =
            "provider varchar(80) PRIMARY KEY, metric varchar(80), percentile float8, val float8, constant float8";
        transaction.script(&format!("CREATE TABLE {} ({columns})", qualified(&settings.metrics_table))).await?;
        added.push(format!("table {}", settings.metrics_table));
    }
    if !catalog.table.has(&settings.score_column) {
        transaction.script(&format!("ALTER TABLE {table} ADD COLUMN {score} float8")).await?;
        added.push(format!("column {}, which the index takes up with the next refresh", settings.score_column));
    }
    let metrics = Table::require(&transaction, &settings.metrics_table).await?.name;
    let score_of = |provider: &str, metadata: &str| {
        let row = format!(
            "SELECT {metadata} ->> m.metric::text AS raw, m.constant FROM {metrics} m WHERE m.provider = {provider}"
        );
        format!("SELECT score FROM ({}) scored", formula::scored(&row))
    };
    if transaction.value("SELECT to_regprocedure($1) IS NULL", &[&format!("{function}(text, jsonb)")]).await? {
        let body = quote_text(&score_of("$1", "$2"));
        let signature = "(provider text, meta_data jsonb) RETURNS float8 LANGUAGE sql STABLE STRICT PARALLEL SAFE";
        transaction.script(&format!("CREATE FUNCTION {function}{signature} AS {body}")).await?;
        added.push(format!("function {}", settings.function));
    }

    let is_safe = trigger_is_safe(&transaction, catalog).await?;
    if is_safe == Some(false) || (is_safe.is_none() && with_trigger) {
        // It does not call the function above, which may be the host's own and may raise.
        let new = |column: &String| format!("NEW.{}", quote_name(column));
        let provider =
            settings.provider_column.as_ref().map_or("'all'".into(), |column| format!("{}::text", new(column)));
        let metadata = settings
            .metadata_column
            .as_ref()
            .map_or("to_jsonb(NEW)".into(), |column| format!("{}::jsonb", new(column)));
        // Compared here, since a trigger that names its columns would stop them being dropped or retyped.
        let inputs = |row: &str| {
            let columns = settings.metadata_column.iter().chain(&settings.provider_column);
            columns.map(|column| format!("{row}.{}", quote_name(column))).collect::<Vec<_>>().join(", ")
        };
        let is_unchanged = match settings.metadata_column {
            Some(_) => format!("TG_OP = 'UPDATE' AND record_image_eq(ROW({}), ROW({}))", inputs("OLD"), inputs("NEW")),
            None => "false".into(),
        };
        // The block only reads, so it takes no transaction id. The next run scores a row that it could not.
        let body = quote_text(&format!(
            "BEGIN
                 IF NOT ({is_unchanged}) THEN NEW.{score} := ({}); END IF;
                 RETURN NEW;
             EXCEPTION WHEN OTHERS THEN
                 RAISE WARNING 'freshet could not score a row of %: %', TG_TABLE_NAME, SQLERRM;
                 RETURN NEW;
             END",
            score_of(&provider, &metadata)
        ));
        let scorer = qualified(&format!("{}_trigger", settings.function));
        let create = format!(
            "CREATE OR REPLACE FUNCTION {scorer}() RETURNS trigger LANGUAGE plpgsql
             SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS {body};
             CREATE OR REPLACE TRIGGER {TRIGGER} BEFORE INSERT OR UPDATE ON {table} FOR EACH ROW EXECUTE FUNCTION {scorer}()"
        );
        transaction.script(&create).await?;
        added.push(format!("trigger {TRIGGER}"));
    }
    transaction.commit().await?;
    Ok(added)
}
