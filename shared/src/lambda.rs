//! Runs a function in Lambda: settings and secrets, SQS batches, schedules and deadlines.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow};
use aws_lambda_events::sqs::{SqsBatchResponse, SqsEvent, SqsMessage};
use futures::future::BoxFuture;
use lambda_runtime::{Context, Diagnostic, LambdaEvent, service_fn};
use serde_json::Value;
use tokio::sync::Mutex;
use tracing_subscriber::EnvFilter;

use crate::aws::{self, S3Store, SqsBus};
use crate::fault::Fault;
use crate::message::Envelope;
use crate::runtime::{Access, Call, Function, Services};
use crate::variables::Variables;

/// Left for reporting which messages failed.
const RESERVE: Duration = Duration::from_secs(3);

/// How soon a warm function sees a new settings file or secret that caused no failure.
const RELOAD_EVERY: Duration = Duration::from_secs(300);

/// What a function keeps between invocations.
pub struct Host {
    bus: Arc<SqsBus>,
    loaded: Mutex<Option<(Arc<Services>, Instant)>>,
}

impl Host {
    /// Sets up logging. Nothing is fetched until the first event.
    fn start() -> Self {
        let filter = EnvFilter::try_from_env("FRESHET_LOG").unwrap_or_else(|_| EnvFilter::new("info,aws=warn"));
        tracing_subscriber::fmt().json().flatten_event(true).with_span_list(false).with_env_filter(filter).init();
        Self { bus: Arc::new(SqsBus::new(&Variables::from_environment())), loaded: Mutex::default() }
    }

    pub async fn call(&self, access: Access, context: &Context) -> Result<Call> {
        let services = self.load(RELOAD_EVERY).await?.0;
        let allowance = context.deadline().duration_since(SystemTime::now()).unwrap_or_default();
        let mut call = Call::new(services, access, allowance - RESERVE.min(allowance / 4));
        call.id.clone_from(&context.request_id);
        Ok(call)
    }

    /// Reads the secret again after a failure, which may have been a rotated password. Returns whether it changed.
    pub async fn secret_was_rotated(&self) -> bool {
        self.load(Duration::ZERO).await.is_ok_and(|(_, has_changed)| has_changed)
    }

    // Boxed, because the AWS clients' futures nest deeper than the compiler's default limit.
    fn load(&self, max_age: Duration) -> BoxFuture<'_, Result<(Arc<Services>, bool)>> {
        Box::pin(self.load_if_older(max_age))
    }

    async fn load_if_older(&self, max_age: Duration) -> Result<(Arc<Services>, bool)> {
        let mut loaded = self.loaded.lock().await;
        if let Some((services, _)) = loaded.as_ref().filter(|(_, at)| at.elapsed() < max_age) {
            return Ok((services.clone(), false));
        }
        let mut variables = Variables::from_environment();
        if let Some(secret) = variables.get("FRESHET_SECRET") {
            variables.fill_from(aws::read_secret(secret).await?);
        }
        let settings = aws::read_settings(variables.get("FRESHET_SETTINGS")).await?;
        let is_same = |services: &Arc<Services>| services.variables == variables && services.settings == settings;
        let kept = loaded.take().map(|(services, _)| services).filter(is_same);
        let has_changed = kept.is_none();
        let services = kept.unwrap_or_else(|| {
            let store = S3Store { bucket: variables.get("FRESHET_BUCKET").unwrap_or_default().to_owned() };
            Services::new(settings, variables, self.bus.clone(), Arc::new(store))
        });
        *loaded = Some((services.clone(), Instant::now()));
        Ok((services, has_changed))
    }
}

/// Takes SQS events, and single messages from a schedule or a direct invocation.
pub fn serve(function: &'static dyn Function) -> Result<()> {
    run(&|host, event| Box::pin(invoke(host, function, event)))
}

pub type Event = LambdaEvent<Value>;

/// Answers events until Lambda ends the process.
pub fn run(answer: &dyn Fn(&Host, Event) -> BoxFuture<'_, Result<Value>>) -> Result<()> {
    tokio::runtime::Runtime::new()?.block_on(async {
        let host = Host::start();
        let handler = service_fn(|event| async { answer(&host, event).await.map_err(diagnostic) });
        lambda_runtime::run(handler).await.map_err(|error| anyhow!(error))
    })
}

fn diagnostic(error: anyhow::Error) -> Diagnostic {
    let error_type = if Fault::of(&error).is_some() { "Refused" } else { "Failed" };
    Diagnostic { error_type: error_type.into(), error_message: format!("{error:#}") }
}

async fn invoke(host: &Host, function: &dyn Function, event: Event) -> Result<Value> {
    let LambdaEvent { payload, context, .. } = event;
    if payload.get("Records").is_none() {
        let mut record = SqsMessage::default();
        record.body = Some(payload.to_string());
        return deliver(host, function, &context, &[&record]).await?.remove(0).map(|()| Value::Null);
    }
    let event: SqsEvent = serde_json::from_value(payload)?;
    let records: Vec<_> = event.records.iter().collect();
    let results = match deliver(host, function, &context, &records).await {
        Ok(results) => results,
        Err(error) => records.iter().map(|_| Err(anyhow!("{error:#}"))).collect(),
    };
    let mut response = SqsBatchResponse::default();
    for (record, error) in records.into_iter().zip(results).filter_map(|(record, result)| Some((record, result.err()?)))
    {
        let (id, receives) = (record.message_id.clone().unwrap_or_default(), receives(record));
        tracing::error!(message_id = id, receives, error = format!("{error:#}"), "message failed");
        // What cannot succeed goes to its dead-letter queue quickly; the rest backs off.
        let seconds = if Fault::of(&error).is_some() { 1 } else { (2 << receives.min(9)).min(900) };
        if let Some((queue, receipt)) = record.event_source_arn.as_ref().zip(record.receipt_handle.as_ref())
            && let Err(error) = host.bus.retry_in(queue, receipt, seconds).await
        {
            tracing::warn!(error = format!("{error:#}"), "the message waits out its visibility timeout");
        }
        response.add_failure(id);
    }
    Ok(serde_json::to_value(response)?)
}

async fn deliver(
    host: &Host,
    function: &dyn Function,
    context: &Context,
    records: &[&SqsMessage],
) -> Result<Vec<Result<()>>> {
    let mut results = attempt(function, &host.call(function.access(), context).await?, records).await;
    if results.iter().any(Result::is_err) && host.secret_was_rotated().await {
        let call = host.call(function.access(), context).await?;
        for (result, record) in results.iter_mut().zip(records).filter(|(result, _)| result.is_err()) {
            *result = attempt(function, &call, &[record]).await.remove(0);
        }
    }
    Ok(results)
}

/// Each body is decoded on its own, so that a bad one fails alone.
async fn attempt(function: &dyn Function, call: &Call, records: &[&SqsMessage]) -> Vec<Result<()>> {
    let max_receives =
        call.variables.get("FRESHET_MAX_RECEIVES").and_then(|count| count.parse().ok()).unwrap_or(u32::MAX);
    let mut batch = Vec::new();
    let decode = |record: &&SqsMessage| {
        let Envelope { hop, message } = Envelope::decode(record.body.as_deref().unwrap_or_default())?;
        let mut call = call.clone();
        call.id = record.message_id.clone().unwrap_or(call.id);
        call.hop = hop;
        call.is_last_attempt = receives(record) >= max_receives;
        batch.push((call, message));
        Ok(())
    };
    let mut results: Vec<Result<()>> = records.iter().map(decode).collect();
    for (result, handled) in results.iter_mut().filter(|result| result.is_ok()).zip(function.handle_batch(batch).await)
    {
        *result = handled;
    }
    results
}

fn receives(record: &SqsMessage) -> u32 {
    record.attributes.get("ApproximateReceiveCount").and_then(|count| count.parse().ok()).unwrap_or(1)
}
