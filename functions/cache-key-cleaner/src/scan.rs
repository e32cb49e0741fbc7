//! Walks the keys under some prefixes, on every primary, from a cursor that can be put in a
//! message. It touches only Redis.

use anyhow::Result;
use freshet_shared::cache::Cache;
use freshet_shared::message::ScanCursor;

pub(crate) struct Scan<'a> {
    cache: &'a Cache,
    prefixes: Vec<String>,
    nodes: Vec<Option<String>>,
    /// `None` once the scan is complete.
    pub cursor: Option<ScanCursor>,
}

impl<'a> Scan<'a> {
    pub async fn new(
        cache: &'a Cache,
        prefixes: Vec<String>,
        from: Option<ScanCursor>,
    ) -> Result<Self> {
        let nodes = cache.nodes().await?;
        let start = ScanCursor {
            node: nodes.first().cloned().flatten(),
            ..ScanCursor::default()
        };
        // A position means nothing on another node, so after a failover the scan starts again.
        let from =
            from.filter(|cursor| nodes.contains(&cursor.node) && cursor.pattern < prefixes.len());
        Ok(Self {
            cache,
            prefixes,
            nodes,
            cursor: Some(from.unwrap_or(start)),
        })
    }

    pub async fn next(&mut self) -> Result<Option<Vec<Vec<u8>>>> {
        let Some(ScanCursor {
            pattern,
            node,
            position,
        }) = self.cursor.take()
        else {
            return Ok(None);
        };
        let (position, keys) = self
            .cache
            .scan(node.as_deref(), position, &self.prefixes[pattern])
            .await?;
        let next_node = self.nodes.iter().find(|other| **other > node).cloned();
        self.cursor = match (position, next_node) {
            (1.., _) => Some(ScanCursor {
                pattern,
                node,
                position,
            }),
            (0, Some(node)) => Some(ScanCursor {
                pattern,
                node,
                position,
            }),
            (0, None) => (pattern + 1 < self.prefixes.len()).then(|| ScanCursor {
                pattern: pattern + 1,
                node: self.nodes[0].clone(),
                position,
            }),
        };
        Ok(Some(keys))
    }
}
