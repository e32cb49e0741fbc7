//! A process's settings and clients. Each client is made when it is first used.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;

use super::{Bus, Store};
use crate::settings::Settings;
use crate::variables::Variables;

pub struct Services {
    pub settings: Settings,
    pub variables: Variables,
    pub(super) bus: Arc<dyn Bus>,
    pub(super) store: Arc<dyn Store>,
    kept: Mutex<HashMap<TypeId, Arc<dyn Any + Send + Sync>>>,
}

impl Services {
    pub fn new(settings: Settings, variables: Variables, bus: Arc<dyn Bus>, store: Arc<dyn Store>) -> Arc<Self> {
        Arc::new(Self { settings, variables, bus, store, kept: Mutex::default() })
    }

    pub fn is_deployed(&self) -> bool {
        self.variables.get("FRESHET_STACK_NAME").is_some()
    }

    /// The process's one value of this type. It goes when the secrets change, as it may have been made from them.
    pub fn keep<T: Any + Send + Sync>(&self, make: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        let kept = || self.kept.lock().unwrap_or_else(PoisonError::into_inner);
        let known = kept().get(&TypeId::of::<T>()).cloned();
        let value = match known {
            Some(value) => value,
            None => {
                let made = Arc::new(make()?);
                kept().entry(TypeId::of::<T>()).or_insert(made).clone()
            }
        };
        Ok(value.downcast().expect("values are kept under their own type"))
    }

    #[cfg(feature = "http")]
    pub fn http(&self) -> Result<Arc<reqwest::Client>> {
        self.keep(|| Ok(crate::http::builder(crate::tls::roots("", None)?)?.build()?))
    }
}
