//! Indices and aliases. It touches only the search engine.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};

use serde_json::{Value, json};

use super::{AliasLink, Engine, Method, segment};
use crate::refused;

/// What decides whether freshet may write an index.
#[derive(Debug, Default)]
pub struct IndexInfo {
    /// Each with its filter and routing.
    pub aliases: BTreeMap<String, Value>,
    /// The mapping's `_meta`.
    pub meta: Value,
    /// It has the field that every release of freshet maps.
    pub has_freshet_mapping: bool,
}

impl Engine {
    /// The indices that these names or aliases stand for. A missing one is left out.
    pub async fn describe(&self, names: &[&str]) -> Result<BTreeMap<String, IndexInfo>> {
        let names: Vec<_> = names.iter().map(|name| segment(name)).collect();
        // The uuid keeps an index with none of the others in the answer.
        let path = format!(
            "{}?ignore_unavailable=true&filter_path=*.aliases,*.mappings._meta,*.mappings.properties.freshet,*.settings.index.uuid",
            names.join(",")
        );
        let found: BTreeMap<String, Value> =
            self.request(Method::GET, &path, None).await?.parse()?;
        let info = |mut index: Value| IndexInfo {
            aliases: serde_json::from_value(index["aliases"].take()).unwrap_or_default(),
            has_freshet_mapping: index
                .pointer("/mappings/properties/freshet/properties/digest")
                .is_some(),
            meta: index["mappings"]["_meta"].take(),
        };
        Ok(found
            .into_iter()
            .map(|(name, index)| (name, info(index)))
            .collect())
    }

    /// Does nothing if the index exists.
    pub async fn create_index(&self, name: &str, definition: &Value) -> Result<()> {
        let reply = self
            .request(Method::PUT, &segment(name), Some(definition))
            .await?;
        if reply.status == 400 && !self.exists(name).await? {
            return Err(refused!(
                "{}; check the collection's index settings and definition",
                reply.error()
            ));
        }
        if reply.status == 400 {
            Ok(())
        } else {
            reply.parse::<Value>().map(drop)
        }
    }

    /// Does nothing if it is gone. It checks no owner.
    pub async fn delete_index(&self, name: &str) -> Result<()> {
        self.request(Method::DELETE, &segment(name), None)
            .await?
            .parse_if_found::<Value>()
            .map(drop)
    }

    /// Whether there is an index or an alias of this name.
    pub async fn exists(&self, name: &str) -> Result<bool> {
        Ok(self.resolve(name).await?.is_some())
    }

    /// Makes every write so far searchable. A missing index is no error.
    pub async fn refresh(&self, name: &str) -> Result<()> {
        let reply = self
            .request(Method::POST, &format!("{}/_refresh", segment(name)), None)
            .await?;
        let failed = reply
            .parse_if_found::<Value>()?
            .and_then(|reply| reply["_shards"]["failed"].as_i64())
            .unwrap_or(0);
        ensure!(
            failed == 0,
            "{failed} shards of {name} could not be refreshed"
        );
        Ok(())
    }

    /// Where the aliases point now.
    pub async fn links(&self, aliases: &[String]) -> Result<Vec<AliasLink>> {
        let mut links = Vec::new();
        for alias in aliases {
            for (index, found) in self.resolve(alias).await?.unwrap_or_default() {
                if index == *alias {
                    return Err(refused!(
                        "{alias} is an index, so it cannot be an alias; \
                         remove it, or set another `alias`"
                    ));
                }
                links.push(AliasLink {
                    alias: alias.clone(),
                    index,
                    options: found["aliases"][alias].clone(),
                });
            }
        }
        Ok(links)
    }

    /// One atomic call, which fails whole if an alias has moved since `from` was read.
    pub async fn relink(&self, from: &[AliasLink], to: &[AliasLink]) -> Result<()> {
        let is_kept = |link: &&AliasLink| {
            to.iter()
                .any(|new| (&new.alias, &new.index) == (&link.alias, &link.index))
        };
        let remove = |link: &AliasLink| {
            json!({
                "remove": {"index": link.index, "alias": link.alias, "must_exist": true},
            })
        };
        let add = |link: &AliasLink| {
            let mut action = link.options.clone();
            action["index"] = link.index.as_str().into();
            action["alias"] = link.alias.as_str().into();
            json!({"add": action})
        };
        let actions: Vec<_> = from
            .iter()
            .filter(|link| !is_kept(link))
            .map(remove)
            .chain(to.iter().map(add))
            .collect();
        let reply = self
            .json(Method::POST, "_aliases", Some(&json!({"actions": actions})))
            .await;
        if reply
            .as_ref()
            .is_ok_and(|reply| reply["acknowledged"] == true && reply["errors"] != true)
        {
            return Ok(());
        }
        // The call may have worked and lost its reply, in which case its repeat failed on
        // `must_exist`.
        if self.are_linked(from, to).await.unwrap_or(false) {
            return Ok(());
        }
        reply?;
        bail!("the search engine did not confirm the aliases")
    }

    /// Whether every link of `to` stands, and no other of `from`.
    async fn are_linked(&self, from: &[AliasLink], to: &[AliasLink]) -> Result<bool> {
        let aliases: BTreeSet<String> = from
            .iter()
            .chain(to)
            .map(|link| link.alias.clone())
            .collect();
        let now = self.links(&Vec::from_iter(aliases)).await?;
        let is_among = |link: &AliasLink, links: &[AliasLink]| {
            links
                .iter()
                .any(|other| (&other.alias, &other.index) == (&link.alias, &link.index))
        };
        Ok(to.iter().all(|link| is_among(link, &now))
            && from
                .iter()
                .all(|link| is_among(link, to) || !is_among(link, &now)))
    }

    /// The indices that a name stands for, each with its aliases.
    async fn resolve(&self, name: &str) -> Result<Option<BTreeMap<String, Value>>> {
        self.request(Method::GET, &format!("{}/_alias", segment(name)), None)
            .await?
            .parse_if_found()
    }
}
