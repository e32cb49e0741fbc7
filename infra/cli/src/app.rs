//! Settings and services for one command, embedded or against a deployed stack. It reads the
//! settings files, the stack's description and the schema's version.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use freshet_shared::postgres::migrate;
use freshet_shared::runtime::{Access, Delivery, Services};
use freshet_shared::settings::{self, Collection, Settings};
use freshet_shared::usage;
use freshet_shared::variables::Variables;

use crate::embedded::{Channels, FolderStore};
use crate::output::Output;
use crate::stack::Stack;

pub const DEFAULT_SETTINGS: &str = "freshet.toml";

#[derive(Clone)]
pub enum Mode {
    Embedded(Arc<Channels>),
    Deployed(Arc<Stack>),
}

#[derive(Clone)]
pub struct App {
    pub services: Arc<Services>,
    pub mode: Mode,
    pub output: Output,
    folder: Arc<FolderStore>,
    /// The file that an embedded command's settings came from.
    settings_path: Option<PathBuf>,
}

impl App {
    pub async fn open(config: Option<&Path>, stack: Option<&str>, output: Output) -> Result<App> {
        let mut variables = Variables::from_environment();
        let folder = Arc::new(FolderStore::new(&variables));
        let Some(stack) = stack else {
            let path = config.or(Some(Path::new(DEFAULT_SETTINGS)).filter(|path| path.exists()));
            let settings = read_settings(path)?;
            let channels = Arc::new(Channels::default());
            let services = Services::new(settings, variables, channels.clone(), folder.clone());
            channels.start(&services);
            return Ok(App {
                services,
                mode: Mode::Embedded(channels),
                settings_path: path.map(Path::to_owned),
                output,
                folder,
            });
        };
        let stack = Stack::find(stack, &mut variables).await?;
        let settings = match config {
            Some(_) => read_settings(config)?,
            None => stack.read_settings().await?,
        };
        Ok(App {
            services: Services::new(settings, variables, stack.sender(), folder.clone()),
            mode: Mode::Deployed(Arc::new(stack)),
            settings_path: None,
            output,
            folder,
        })
    }

    pub fn delivery(&self) -> Delivery {
        Delivery::new(self.services.clone(), Access::ALL, Delivery::LONGEST)
    }

    pub fn collection(&self, name: &str) -> Result<&Collection> {
        self.services.settings.collection(name)
    }

    /// For commands that use schema `freshet`.
    pub async fn require_schema(&self) -> Result<()> {
        let session = self.services.session_without_deadline().await?;
        migrate::check_usable(&session).await?;
        self.folder
            .belongs_to(migrate::installation(&session).await?);
        Ok(())
    }

    /// Where this database's terms lists are kept, if any are. It needs `require_schema`.
    pub fn state_folder(&self) -> Option<PathBuf> {
        self.folder.path("").ok().filter(|path| path.exists())
    }

    /// The settings as their file has them now. `None` if they came from no file.
    pub fn read_settings_again(&self) -> Option<Result<Settings>> {
        self.settings_path
            .as_deref()
            .map(|path| read_settings(Some(path)))
    }

    /// Whether this process has the queues, and no message in them.
    pub fn is_idle(&self) -> bool {
        matches!(&self.mode, Mode::Embedded(channels) if channels.is_idle())
    }

    /// Embedded, returns when every message sent so far has gone down its whole chain.
    pub async fn finish_chain(&self) -> Result<()> {
        match &self.mode {
            Mode::Embedded(channels) => channels.finish().await,
            Mode::Deployed(_) => Ok(()),
        }
    }
}

pub fn read_settings(path: Option<&Path>) -> Result<Settings> {
    let Some(path) = path else {
        return Settings::parse(b"");
    };
    let bytes = settings::read_file(path).map_err(|error| {
        usage!(
            "cannot read {}: {error}; `freshet init` writes one",
            path.display()
        )
    })?;
    let mut settings =
        Settings::parse(&bytes).map_err(|error| usage!("{}: {error}", path.display()))?;
    for index in settings
        .collections
        .values_mut()
        .map(|collection| &mut collection.index)
    {
        if let Some(definition) = &index.definition {
            index.define(settings::read_file(
                &path.with_file_name("").join(definition),
            ))?;
        }
    }
    Ok(settings)
}
