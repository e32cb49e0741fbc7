//! Finds the keys that a write to a related table reaches. It only reads Postgres.

use std::collections::HashSet;

use anyhow::Result;

use super::{Reader, Route, SourceQuery};
use crate::key::KeyRange;
use crate::postgres::{self, quote_name};
use crate::store::changes::{ChangeQueue, JoinValues};

impl SourceQuery {
    /// The routes that take the values of this watch. Empty where the settings have no such watch.
    pub fn routes_of(&self, watch: &str) -> Vec<&Route> {
        self.routes
            .routes
            .iter()
            .filter(|route| route.watch == watch)
            .collect()
    }

    /// A `CREATE INDEX` for each side of a join that no index serves.
    pub fn missing_join_indices(&self) -> Vec<String> {
        let mut statements = Vec::new();
        for lookup in &self.routes.lookups {
            let is_indexed = |name: &String| {
                lookup
                    .table
                    .column(name)
                    .is_ok_and(|column| column.is_indexed)
            };
            if !lookup.columns.iter().any(is_indexed) {
                let columns =
                    Vec::from_iter(lookup.columns.iter().map(|name| plain_or_quoted(name)))
                        .join(", ");
                statements.push(format!(
                    "CREATE INDEX ON {} ({columns});",
                    lookup.table.name
                ));
            }
        }
        statements
    }
}

/// Most join columns end in `_id`, as no keyword does.
fn plain_or_quoted(name: &str) -> String {
    let is_plain = name.ends_with("_id")
        && name.starts_with(char::is_alphabetic)
        && name
            .chars()
            .all(|letter| letter.is_ascii_lowercase() || letter.is_ascii_digit() || letter == '_');
    if is_plain {
        name.to_owned()
    } else {
        quote_name(name)
    }
}

impl Reader {
    /// Up to `limit` of the keys, in no order.
    pub async fn some_keys_reached(
        &self,
        route: &Route,
        values: &JoinValues,
        limit: usize,
    ) -> Result<Vec<String>> {
        self.keys_reached(
            route,
            values,
            &KeyRange::default(),
            &format!("LIMIT {limit}"),
            &[],
        )
        .await
    }

    /// The first `limit` of the keys above `after`.
    pub async fn next_keys_reached(
        &self,
        route: &Route,
        values: &JoinValues,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Vec<String>> {
        let range = KeyRange {
            after: after.map(String::from),
            through: None,
        };
        self.keys_reached(
            route,
            values,
            &range,
            &format!("ORDER BY {} LIMIT {limit}", route.key.order()),
            &[],
        )
        .await
    }

    /// Whether the write may have taken rows out of the view that this route cannot find.
    pub async fn may_miss_removed_rows(&self, route: &Route, values: &JoinValues) -> Result<bool> {
        let Some(has_a_row) = &route.misses_removed_rows else {
            return Ok(false);
        };
        let JoinValues::Only(values) = values else {
            return Ok(true);
        };
        let sql = format!(
            "SELECT EXISTS (SELECT FROM unnest($1) freshet_value (freshet_value)
                WHERE NOT ({has_a_row}))"
        );
        self.session().value(&sql, &[values]).await
    }

    /// Those of `keys` that a queued write to a related table reaches.
    pub(crate) async fn awaiting_related_changes(
        &self,
        keys: &[String],
    ) -> Result<HashSet<String>> {
        let queue = ChangeQueue::of(&self.source.collection.name);
        let mut waiting = HashSet::new();
        let mut after_id = 0;
        while !self.source.routes.routes.is_empty() && waiting.len() < keys.len() {
            let mut changes = queue.related_above(self.session(), after_id).await?;
            let Some(last) = changes.last() else { break };
            after_id = last.id;
            changes.sort_by(|one, other| one.watch.cmp(&other.watch));
            for group in changes.chunk_by(|one, next| one.watch == next.watch) {
                let values = JoinValues::of_all(group);
                for route in self.source.routes_of(&group[0].watch) {
                    let among = format!("AND {}", route.key.among("$4"));
                    match self
                        .keys_reached(route, &values, &KeyRange::default(), &among, keys)
                        .await
                    {
                        // The drain will record such a change as missed.
                        Err(error) if postgres::may_come_from_a_row(&error) => {}
                        reached => waiting.extend(reached?),
                    }
                }
            }
        }
        Ok(waiting)
    }

    /// `rest` ends the query, and may use `keys` as parameter 4.
    async fn keys_reached(
        &self,
        route: &Route,
        values: &JoinValues,
        range: &KeyRange,
        rest: &str,
        keys: &[String],
    ) -> Result<Vec<String>> {
        let Route { table, key, .. } = route;
        let (condition, values) = match values {
            JoinValues::Only(values) => (route.condition.as_str(), values.as_slice()),
            JoinValues::Every => ("true", [].as_slice()),
        };
        let sql = format!(
            "SELECT {} FROM {table} t WHERE {} AND {condition} {rest}",
            key.text(),
            key.within(range)
        );
        self.session()
            .column(
                &sql,
                &[
                    &range.after,
                    &range.through,
                    &values,
                    &key.well_formed(keys),
                ],
            )
            .await
    }
}
