//! Terms snapshots on disk, apart for each database. It touches nothing else.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::OnceLock;

use anyhow::{Context, Result};
use async_trait::async_trait;
use freshet_shared::runtime::ObjectStore;
use freshet_shared::variables::Variables;

pub struct FolderStore {
    root: PathBuf,
    installation: OnceLock<String>,
}

impl FolderStore {
    pub fn new(variables: &Variables) -> Self {
        let under = |name, path| {
            variables
                .get(name)
                .map(|base| PathBuf::from(base).join(path))
        };
        let root = under("FRESHET_STATE_DIR", "")
            .or(under("XDG_STATE_HOME", "freshet"))
            .or(under("HOME", ".local/state/freshet"));
        Self {
            root: root.unwrap_or_else(|| ".freshet".into()),
            installation: OnceLock::new(),
        }
    }

    pub fn belongs_to(&self, installation: String) {
        let _ = self.installation.set(installation);
    }

    pub fn path(&self, key: &str) -> Result<PathBuf> {
        Ok(self
            .root
            .join(
                self.installation
                    .get()
                    .context("the database has not been opened")?,
            )
            .join(key))
    }
}

#[async_trait]
impl ObjectStore for FolderStore {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        match tokio::fs::read(self.path(key)?).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            other => other.map(Some).with_context(|| {
                format!(
                    "cannot read from {}; set FRESHET_STATE_DIR",
                    self.root.display()
                )
            }),
        }
    }

    /// Through a rename, so that a reader never sees half a file.
    async fn put(&self, key: &str, bytes: Vec<u8>) -> Result<()> {
        let path = self.path(key)?;
        let partial = path.with_file_name(uuid::Uuid::new_v4().to_string());
        let write = async {
            tokio::fs::create_dir_all(path.with_file_name("")).await?;
            tokio::fs::write(&partial, bytes).await?;
            tokio::fs::rename(&partial, &path).await
        };
        write.await.with_context(|| {
            format!(
                "cannot write to {}; set FRESHET_STATE_DIR to a folder that you can",
                self.root.display()
            )
        })
    }
}
