//! Refuses `--stack` in a build without the feature `aws`. Pure.

use std::sync::Arc;

use anyhow::Result;
use freshet_shared::internal::needs_aws;
use freshet_shared::runtime::MessageSender;
use freshet_shared::settings::Settings;
use freshet_shared::variables::Variables;

use super::DeadLetter;
use crate::arguments::Dlq;

/// It has no value, so none of its methods can be reached.
pub enum Stack {}

impl Stack {
    pub async fn find(_name: &str, _variables: &mut Variables) -> Result<Self> {
        Err(needs_aws("--stack"))
    }

    pub async fn read_settings(&self) -> Result<Settings> {
        match *self {}
    }

    pub fn sender(&self) -> Arc<dyn MessageSender> {
        match *self {}
    }

    pub async fn list_or_redrive(&self, _command: &Dlq) -> Result<Vec<DeadLetter>> {
        match *self {}
    }
}
