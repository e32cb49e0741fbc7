//! `doctor`'s checks of a collection in the search engine. It touches Postgres and the search
//! engine.

use anyhow::{Context, Result, bail, ensure};
use batch_indexer::health;
use freshet_shared::fault::Fault;
use freshet_shared::indices::compare::IndexComparer;
use freshet_shared::indices::ownership::{self, Owner};
use freshet_shared::indices::{Index, IndexClients, IndexState};
use freshet_shared::runtime::Delivery;
use freshet_shared::search::{Engine, Method, segment};
use freshet_shared::settings::Collection;
use freshet_shared::source::{SourceQuery, Table};
use search_api::internal::check_boosts;
use serde_json::{Value, json};

use super::{CheckResult, note, ok};

pub async fn live_index(delivery: &Delivery, collection: &Collection) -> CheckResult {
    let clients = &IndexClients::of(delivery)?;
    let engine = &clients.engine;
    let session = clients.postgres.session().await?;
    let Collection { name, alias, .. } = collection;
    let refresh = format!("run `freshet refresh {name}`");
    batch_indexer::internal::check_cluster(engine, collection).await?;
    let links = engine
        .links(&[alias.clone(), collection.filtered_alias()])
        .await?;
    let indices = Index::targets(&session, name).await?;
    indices
        .iter()
        .try_for_each(|index| index.require_alias_of(collection))?;
    if let Some(problem) = health::alias_problem(clients, collection).await? {
        bail!("{problem}");
    }
    let Some(live) = indices
        .iter()
        .find(|index| index.state == IndexState::Live && index.pin.is_some())
    else {
        if !links.is_empty() {
            batch_indexer::changes::check_adoptable(clients, collection).await?;
        }
        return note(format!("none that freshet made is live; {refresh}"));
    };

    let filtered = collection.filtered_alias();
    let points_at_it = |alias: &String| {
        links
            .iter()
            .any(|link| link.alias == *alias && link.index == live.name)
    };
    ensure!(
        points_at_it(alias) && (points_at_it(&filtered) || !collection.legacy_fields),
        "{alias} or {filtered} does not point at {}; {refresh}",
        live.name
    );
    if let Some(other) = links.iter().find(|link| link.index != live.name) {
        bail!(
            "{} also points at {}, so searches mix two indices; take the alias off that one",
            other.alias,
            other.index
        );
    }
    let table = Table::require(&session, &collection.table).await?;
    ensure!(
        live.table == Some(table.oid),
        "{} was built from another table than {}, whose edits do not reach it; {refresh}",
        live.name,
        table.name
    );
    let source = SourceQuery::bind(&session, collection, table).await?;
    IndexComparer::new(engine, live)
        .check_mapping(&source)
        .await?;
    for index in indices
        .iter()
        .filter(|index| index.pin.is_some() && index.state != IndexState::Building)
    {
        check_takes_writes(clients, collection, index).await?;
    }
    if engine.replicates_segments(&live.name).await {
        return note(format!(
            "{} uses segment replication, so its replicas lag; \
             search with preference=_primary_first before you cache an answer",
            live.name
        ));
    }
    ok(&live.name)
}

/// With a real write, which conflicts on purpose and so changes nothing.
async fn check_takes_writes(
    clients: &IndexClients<'_>,
    collection: &Collection,
    index: &Index,
) -> Result<()> {
    let engine = &clients.engine;
    let name = &index.name;
    let found = engine.describe(&[name]).await?;
    // The next drain retires a held or former index that has been deleted.
    let Some(info) = found.get(name) else {
        return Ok(());
    };
    let owner = Owner::of_collection(&clients.postgres.session().await?, &collection.name).await?;
    ownership::check_owner(index, name, info, &owner)?;
    let write_alias = index.write_alias();
    ensure!(
        info.aliases.contains_key(&write_alias),
        "the alias {write_alias} has been removed; `freshet sync` puts it back"
    );
    let refusal = match engine.try_write(&write_alias, None).await {
        Ok(None) => return Ok(()),
        Ok(Some(refusal)) => refusal,
        Err(error) => format!("{error:#}"),
    };
    bail!(
        "{name} takes no write ({refusal}){}",
        blocking_settings(engine, name).await.unwrap_or_default()
    )
}

/// The blocks and pipelines that are set on the index or the cluster, as the end of a sentence.
async fn blocking_settings(engine: &Engine, index: &str) -> Result<String> {
    let path = format!("{}/_settings?flat_settings=true", segment(index));
    let of_index = engine.json(Method::GET, &path, None).await?[index]["settings"].take();
    let of_cluster = engine
        .json(Method::GET, "_cluster/settings?flat_settings=true", None)
        .await
        .unwrap_or_default();
    let groups = [
        &of_index,
        &of_cluster["persistent"],
        &of_cluster["transient"],
    ];
    let settings = groups.into_iter().filter_map(Value::as_object).flatten();
    let blocking = settings.filter(|(name, value)| {
        (name.contains(".blocks.") || name.ends_with("_pipeline")) && *value != "false"
    });
    let named: Vec<_> = blocking
        .map(|(name, value)| format!("{name} = {value}"))
        .collect();
    Ok(if named.is_empty() {
        "; check its mapping and the role's privileges".into()
    } else {
        format!("; check {}", named.join(", "))
    })
}

/// A template that gives every new index the collection's alias shows it to searches for a moment
/// before freshet takes it off.
pub async fn templates(delivery: &Delivery, collection: &Collection) -> CheckResult {
    let engine = delivery.engine()?;
    let name = format!("{}-{}", collection.alias, "0".repeat(32));
    let simulated = engine
        .request(
            Method::POST,
            &format!("_index_template/_simulate_index/{}", segment(&name)),
            None,
        )
        .await?;
    if simulated.status == 403 {
        return note("this role may not read them");
    }
    let mut applied =
        vec![simulated.parse::<Value>().context("they cannot be read")?["template"].take()];
    // The older kind applies only where none of the newer does.
    if applied[0].is_null() {
        let older = engine
            .json(Method::GET, "_template", None)
            .await
            .unwrap_or(json!({}));
        let fits = |template: &&Value| {
            let mut patterns = template["index_patterns"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(Value::as_str);
            patterns.any(|pattern| matches_pattern(pattern, &name))
        };
        applied.extend(
            older
                .as_object()
                .into_iter()
                .flat_map(|templates| templates.values())
                .filter(fits)
                .cloned(),
        );
    }
    for alias in [collection.alias.clone(), collection.filtered_alias()] {
        ensure!(
            applied
                .iter()
                .all(|template| template["aliases"].get(&alias).is_none()),
            "one gives each new index the alias {alias}, which only a promotion may set; \
             take the alias out of the template"
        );
    }
    ok("none sets the collection's aliases")
}

/// `*` stands for any text.
fn matches_pattern(pattern: &str, name: &str) -> bool {
    match pattern.split_once('*') {
        None => pattern == name,
        Some((start, rest)) => name.strip_prefix(start).is_some_and(|tail| {
            (0..=tail.len()).any(|skipped| {
                tail.get(skipped..)
                    .is_some_and(|end| matches_pattern(rest, end))
            })
        }),
    }
}

/// `None` for a collection with no boosts, or with no index yet.
pub async fn boosts(delivery: &Delivery, collection: &Collection) -> Option<CheckResult> {
    collection
        .search
        .as_ref()
        .filter(|search| !search.boosts.is_empty())?;
    match check_boosts(delivery, collection).await {
        Ok(()) => Some(ok("the index can answer each")),
        Err(error) if matches!(Fault::of(&error), Some(Fault::NotFound(_))) => None,
        Err(error) => Some(Err(error.context("searches go without one"))),
    }
}
