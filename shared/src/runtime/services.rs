//! A process's settings and clients. Each client is made when it is first used. It sends no request
//! of its own.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::Result;

#[cfg(feature = "redis")]
use crate::cache::Cache;
use crate::metrics::{self, Event};
#[cfg(feature = "postgres")]
use crate::postgres::{Database, Session};
#[cfg(feature = "search")]
use crate::search::Engine;
use crate::settings::Settings;

use crate::terms::MatcherCache;
use crate::transport::{MessageSender, ObjectStore};
use crate::variables::Variables;

type Observer = Box<dyn Fn(Event<'_>) + Send + Sync>;

/// What lasts from one delivery to the next. It is made anew when the settings or secrets change.
pub struct Services {
    /// From `freshet.toml`.
    pub settings: Settings,
    /// From the environment and the stack's secret.
    pub variables: Variables,
    pub(super) sender: Arc<dyn MessageSender>,
    pub(super) objects: Arc<dyn ObjectStore>,
    clients: Clients,
    made_at: SystemTime,
    observer: OnceLock<Observer>,
}

#[derive(Default)]
struct Clients {
    #[cfg(feature = "postgres")]
    database: Lazy<Database>,
    #[cfg(feature = "postgres")]
    catalog_database: Lazy<Database>,
    #[cfg(feature = "search")]
    engine: Lazy<Engine>,
    #[cfg(feature = "redis")]
    cache: Lazy<Cache>,
    #[cfg(feature = "http")]
    http: Lazy<reqwest::Client>,

    matchers: MatcherCache,
    /// Clients that one function defines for itself, by their type.
    of_functions: Mutex<HashMap<TypeId, Arc<dyn Any + Send + Sync>>>,
}

impl Services {
    /// It connects to nothing yet.
    pub fn new(
        settings: Settings,
        variables: Variables,
        sender: Arc<dyn MessageSender>,
        objects: Arc<dyn ObjectStore>,
    ) -> Arc<Self> {
        Arc::new(Self {
            settings,
            variables,
            sender,
            objects,
            clients: Clients::default(),
            made_at: SystemTime::now(),
            observer: OnceLock::new(),
        })
    }

    /// How long this process has had these settings.
    pub fn age(&self) -> Duration {
        self.made_at.elapsed().unwrap_or_default()
    }

    /// Whether this process is a function of a deployed stack.
    pub fn is_deployed(&self) -> bool {
        self.variables.get("FRESHET_STACK_NAME").is_some()
    }

    /// Publishes each metric for the whole stack, and for the collection. Embedded, it does
    /// nothing.
    pub fn publish(&self, collection: &str, values: &[(&str, i64)]) {
        if let Some(stack) = self.variables.get("FRESHET_STACK_NAME") {
            metrics::publish(stack, collection, values);
        }
    }

    /// Has `observer` called for each later event. Only the first observer counts.
    pub fn observe(&self, observer: impl Fn(Event<'_>) + Send + Sync + 'static) {
        let _ = self.observer.set(Box::new(observer));
    }

    /// Tells the observer, if there is one.
    pub fn report(&self, event: Event<'_>) {
        if let Some(observer) = self.observer.get() {
            observer(event);
        }
    }

    /// The pool for `DATABASE_URL`.
    #[cfg(feature = "postgres")]
    pub fn database(&self) -> Result<Arc<Database>> {
        self.clients
            .database
            .get_or_make(|| Database::new(&self.variables, "DATABASE_URL"))
    }

    #[cfg(feature = "postgres")]
    pub(super) fn catalog_database(&self) -> Result<Option<Arc<Database>>> {
        let variable = "CATALOG_DATABASE_URL";
        if self.variables.get(variable).is_none() {
            return Ok(None);
        }
        let make = || Database::new(&self.variables, variable);
        self.clients.catalog_database.get_or_make(make).map(Some)
    }

    /// A session with no time limit, which waits for locks. Jobs use `Delivery::session`.
    #[cfg(feature = "postgres")]
    pub async fn session_without_deadline(&self) -> Result<Session> {
        self.database()?.session().await
    }

    /// The client for `ELASTICSEARCH_URL`.
    #[cfg(feature = "search")]
    pub fn engine(&self) -> Result<Arc<Engine>> {
        self.clients
            .engine
            .get_or_make(|| Engine::new(&self.variables, &self.settings.bulk))
    }

    /// The client for `REDIS_URL`, or `None` where that is unset.
    #[cfg(feature = "redis")]
    pub fn cache(&self) -> Result<Option<Arc<Cache>>> {
        let Some(url) = self.variables.get("REDIS_URL") else {
            return Ok(None);
        };
        let make = || Cache::new(url, &self.variables, &self.settings.prefix);
        self.clients.cache.get_or_make(make).map(Some)
    }

    /// A client with timeouts, which trusts the system's authorities.
    #[cfg(feature = "http")]
    pub fn http(&self) -> Result<Arc<reqwest::Client>> {
        self.clients.http.get_or_make(|| {
            let roots = crate::tls::roots("", None)?;
            Ok(crate::http::builder(roots)?.build()?)
        })
    }

    pub(crate) fn matchers(&self) -> &MatcherCache {
        &self.clients.matchers
    }

    /// The process's one value of this type: for a client that a single function defines.
    pub fn keep<T: Any + Send + Sync>(&self, make: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        let kept = || {
            self.clients
                .of_functions
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
        };
        let known = kept().get(&TypeId::of::<T>()).cloned();
        let value = match known {
            Some(value) => value,
            None => {
                let made = Arc::new(make()?);
                kept().entry(TypeId::of::<T>()).or_insert(made).clone()
            }
        };
        Ok(value
            .downcast()
            .expect("values are kept under their own type"))
    }
}

/// A client that is made once. A failure to make it is not remembered.
struct Lazy<T>(OnceLock<Arc<T>>);

impl<T> Default for Lazy<T> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl<T> Lazy<T> {
    fn get_or_make(&self, make: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        if let Some(client) = self.0.get() {
            return Ok(client.clone());
        }
        let made = Arc::new(make()?);
        Ok(self.0.get_or_init(|| made).clone())
    }
}
