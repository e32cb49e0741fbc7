//! Indices and aliases.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Engine, Method, segment};
use crate::refused;

/// One alias on one index, with its filter and routing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AliasLink {
    pub alias: String,
    pub index: String,
    pub options: Value,
}

impl Engine {
    /// Does nothing if the index exists.
    pub async fn create_index(&self, name: &str, definition: &Value) -> Result<()> {
        let reply = self.request(Method::PUT, &segment(name), Some(definition)).await?;
        if reply.status == 400 && !self.exists(name).await? {
            return Err(refused!("{}; check the collection's index settings and definition", reply.error()));
        }
        if reply.status == 400 { Ok(()) } else { reply.parse::<Value>().map(drop) }
    }

    pub async fn delete_index(&self, name: &str) -> Result<()> {
        self.request(Method::DELETE, &segment(name), None).await?.parse_if_found::<Value>().map(drop)
    }

    pub async fn exists(&self, name: &str) -> Result<bool> {
        Ok(self.resolve(name).await?.is_some())
    }

    pub async fn refresh(&self, name: &str) -> Result<()> {
        let reply = self.request(Method::POST, &format!("{}/_refresh", segment(name)), None).await?;
        let failed =
            reply.parse_if_found::<Value>()?.and_then(|reply| reply["_shards"]["failed"].as_i64()).unwrap_or(0);
        ensure!(failed == 0, "{failed} shards of {name} could not be refreshed");
        Ok(())
    }

    /// Where the aliases point now.
    pub async fn links(&self, aliases: &[String]) -> Result<Vec<AliasLink>> {
        let mut links = Vec::new();
        for alias in aliases {
            for (index, found) in self.resolve(alias).await?.unwrap_or_default() {
                if index == *alias {
                    return Err(refused!(
                        "{alias} is an index, so it cannot be an alias; remove it, or set another `alias`"
                    ));
                }
                links.push(AliasLink { alias: alias.clone(), index, options: found["aliases"][alias].clone() });
            }
        }
        Ok(links)
    }

    /// One atomic call, which fails whole if an alias has moved since `from` was read.
    pub async fn relink(&self, from: &[AliasLink], to: &[AliasLink]) -> Result<()> {
        let is_kept = |link: &&AliasLink| to.iter().any(|new| (&new.alias, &new.index) == (&link.alias, &link.index));
        let remove =
            |link: &AliasLink| json!({"remove": {"index": link.index, "alias": link.alias, "must_exist": true}});
        let add = |link: &AliasLink| {
            let mut action = link.options.clone();
            action["index"] = link.index.as_str().into();
            action["alias"] = link.alias.as_str().into();
            json!({"add": action})
        };
        let actions: Vec<_> = from.iter().filter(|link| !is_kept(link)).map(remove).chain(to.iter().map(add)).collect();
        let reply = self.json(Method::POST, "_aliases", Some(&json!({"actions": actions}))).await?;
        ensure!(
            reply["acknowledged"] == true && reply["errors"] != true,
            "the search engine did not confirm the aliases"
        );
        Ok(())
    }

    /// The indices that a name stands for, each with its aliases.
    async fn resolve(&self, name: &str) -> Result<Option<BTreeMap<String, Value>>> {
        self.request(Method::GET, &format!("{}/_alias", segment(name)), None).await?.parse_if_found()
    }
}
