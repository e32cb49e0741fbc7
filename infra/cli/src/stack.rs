//! Finds a deployed stack's queues, settings and connections from its outputs. It reads
//! CloudFormation and Secrets Manager.

use anyhow::{Context, Result};
use freshet_shared::message::Queue;
use freshet_shared::variables::Variables;
use freshet_shared::{aws, usage};

/// A connection that the environment names wins over the stack's secret, as for a tunnel into the
/// VPC.
pub async fn add_variables(name: &str, variables: &mut Variables) -> Result<()> {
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
    let is_connected = ["DATABASE_URL", "ELASTICSEARCH_URL"]
        .iter()
        .all(|name| variables.get(name).is_some());
    if let Some(secret) = outputs
        .get("CONNECTIONSSECRETARN")
        .filter(|_| !is_connected)
    {
        variables.fill_from(aws::read_secret(secret).await?);
    }
    Ok(())
}
