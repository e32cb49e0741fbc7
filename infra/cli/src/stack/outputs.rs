//! Finds a deployed stack's queues, settings and connections from its outputs. It reads
//! CloudFormation and Secrets Manager.

use std::sync::Arc;

use anyhow::{Context, Result};
use freshet_shared::aws::SqsBus;
use freshet_shared::message::Queue;
use freshet_shared::runtime::MessageSender;
use freshet_shared::settings::Settings;
use freshet_shared::variables::Variables;
use freshet_shared::{aws, usage};

pub struct Stack {
    pub(super) bus: Arc<SqsBus>,
    settings_uri: Option<String>,
}

impl Stack {
    /// It adds the stack's queues and connections to `variables`.
    pub async fn find(name: &str, variables: &mut Variables) -> Result<Self> {
        add_variables(name, variables).await?;
        Ok(Self {
            bus: Arc::new(SqsBus::new(variables)),
            settings_uri: variables.get("FRESHET_SETTINGS").map(String::from),
        })
    }

    pub async fn read_settings(&self) -> Result<Settings> {
        aws::read_settings(self.settings_uri.as_deref()).await
    }

    pub fn sender(&self) -> Arc<dyn MessageSender> {
        self.bus.clone()
    }
}

/// A connection that the environment names wins over the stack's secret, as for a tunnel into the
/// VPC.
async fn add_variables(name: &str, variables: &mut Variables) -> Result<()> {
    let request = aws_sdk_cloudformation::Client::new(aws::config().await)
        .describe_stacks()
        .stack_name(name);
    let described = request
        .send()
        .await
        .map_err(aws::failure)
        .with_context(|| format!("cannot describe the stack {name:?}"))?;
    let outputs = described.stacks().iter().flat_map(|stack| stack.outputs());
    let outputs = Variables(
        outputs
            .filter_map(|output| {
                Some((
                    output.output_key()?.to_uppercase(),
                    output.output_value()?.into(),
                ))
            })
            .collect(),
    );

    for variable in Queue::ALL.map(Queue::variable) {
        let url = outputs.get(&variable.replace('_', "")).ok_or_else(|| {
            usage!("the stack {name:?} was not made from freshet's template.yaml")
        })?;
        variables.0.insert(variable, url.into());
    }
    let settings = outputs
        .get("SETTINGSURI")
        .filter(|uri| uri.starts_with("s3://"));
    variables.0.insert(
        "FRESHET_SETTINGS".into(),
        settings.unwrap_or_default().into(),
    );
    add_secrets(&outputs, variables).await
}

/// With both URLs at hand, the command can do without the secret, but then knows of no cache.
async fn add_secrets(outputs: &Variables, variables: &mut Variables) -> Result<()> {
    let has_own_database = variables.get("DATABASE_URL").is_some();
    let is_connected = has_own_database && variables.get("ELASTICSEARCH_URL").is_some();
    let has_own_engine_login = ["ELASTICSEARCH_API_KEY", "ELASTICSEARCH_AWS_REGION"]
        .iter()
        .any(|name| variables.get(name).is_some())
        || variables
            .get("ELASTICSEARCH_URL")
            .is_some_and(|url| url.contains('@'));
    if let Some(secret) = outputs.get("CONNECTIONSSECRETARN") {
        match aws::read_secret(secret).await {
            Ok(mut stored) => {
                // The engine takes one way of logging in.
                if has_own_engine_login {
                    stored.0.remove("ELASTICSEARCH_API_KEY");
                    stored.0.remove("ELASTICSEARCH_AWS_REGION");
                }
                variables.fill_from(stored);
            }
            Err(error) if is_connected => {
                tracing::warn!("only this shell's variables are used: {error:#}")
            }
            Err(error) => return Err(error),
        }
    }
    let database_secret = outputs
        .get("DATABASESECRETARN")
        .filter(|arn| *arn != "none");
    if let Some(secret) = database_secret.filter(|_| !has_own_database) {
        variables.fill_from(aws::read_database_secret(secret).await?);
    }
    Ok(())
}
