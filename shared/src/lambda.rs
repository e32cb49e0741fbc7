//! Runs a function in Lambda: settings and secrets, SQS batches, schedules and deadlines. It
//! touches Lambda's runtime API, Secrets Manager, S3 and SQS.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow};
use aws_lambda_events::sqs::{SqsBatchResponse, SqsEvent, SqsMessage};
use futures::future::BoxFuture;
use lambda_runtime::{Context, Diagnostic, LambdaEvent, service_fn};
use serde_json::Value;
use tokio::sync::Mutex;
use tracing_subscriber::EnvFilter;

use crate::aws::{self, S3Store, SqsBus};
#[doc(hidden)]
pub use crate::compat::lambda::*;
use crate::fault::Fault;
use crate::message::Envelope;
use crate::runtime::{Access, Delivery, Function, Services};
use crate::variables::Variables;

/// Left for reporting which messages failed.
const RESERVE: Duration = Duration::from_secs(3);

/// How soon a warm function sees a new settings file. It is less than the time between two ticks,
/// so no tick goes by older settings than the one before it.
const RELOAD_SETTINGS_EVERY: Duration = Duration::from_secs(30);

/// How soon a function reads a new secret that caused no failure.
const RELOAD_SECRET_EVERY: Duration = Duration::from_secs(300);

/// What a function keeps between invocations.
pub struct LambdaState {
    bus: Arc<SqsBus>,
    loaded: Mutex<Option<Loaded>>,
}

#[derive(Clone)]
struct Loaded {
    services: Arc<Services>,
    // Not `Instant`, whose clock may stand still while the function is frozen.
    at: SystemTime,
    secret_read_at: SystemTime,
    /// Whether this load found other settings or secrets than the one before.
    has_changed: bool,
}

impl LambdaState {
    /// Sets up logging. Nothing is fetched until the first event.
    fn start() -> Self {
        let filter = EnvFilter::try_from_env("FRESHET_LOG")
            .unwrap_or_else(|_| EnvFilter::new("info,aws=warn"));
        tracing_subscriber::fmt()
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .with_env_filter(filter)
            .init();
        Self {
            bus: Arc::new(SqsBus::new(&Variables::from_environment())),
            loaded: Mutex::default(),
        }
    }

    /// A delivery that ends a little before the invocation does. It loads the settings and secrets
    /// if they are old.
    pub async fn delivery(&self, access: Access, context: &Context) -> Result<Delivery> {
        let services = self.load(RELOAD_SECRET_EVERY).await?.services;
        let allowance = context
            .deadline()
            .duration_since(SystemTime::now())
            .unwrap_or_default();
        let mut delivery = Delivery::new(services, access, allowance - RESERVE.min(allowance / 4));
        delivery.id.clone_from(&context.request_id);
        Ok(delivery)
    }

    /// Reads the secret again after a failure, which may have been a rotated password. Returns
    /// whether it changed.
    pub async fn secret_was_rotated(&self) -> bool {
        self.load(Duration::ZERO)
            .await
            .is_ok_and(|loaded| loaded.has_changed)
    }

    // Boxed, because the AWS clients' futures nest deeper than the compiler's default limit.
    fn load(&self, max_secret_age: Duration) -> BoxFuture<'_, Result<Loaded>> {
        Box::pin(self.load_if_older(max_secret_age))
    }

    async fn load_if_older(&self, max_secret_age: Duration) -> Result<Loaded> {
        let mut loaded = self.loaded.lock().await;
        let with_recent_secret = loaded
            .as_ref()
            .filter(|loaded| is_within(loaded.secret_read_at, max_secret_age));
        let mut secret_read_at = SystemTime::now();
        let variables = match with_recent_secret {
            Some(recent) if is_within(recent.at, RELOAD_SETTINGS_EVERY) => {
                return Ok(recent.clone());
            }
            Some(recent) => {
                secret_read_at = recent.secret_read_at;
                recent.services.variables.clone()
            }
            None => read_variables().await?,
        };
        let settings = aws::read_settings(variables.get("FRESHET_SETTINGS")).await?;
        let is_same = |services: &Arc<Services>| {
            services.variables == variables && services.settings == settings
        };
        let kept = loaded.take().map(|loaded| loaded.services).filter(is_same);
        let has_changed = kept.is_none();
        let services = kept.unwrap_or_else(|| {
            let store = S3Store {
                bucket: variables
                    .get("FRESHET_BUCKET")
                    .unwrap_or_default()
                    .to_owned(),
            };
            Services::new(settings, variables, self.bus.clone(), Arc::new(store))
        });
        Ok(loaded
            .insert(Loaded {
                services,
                at: SystemTime::now(),
                secret_read_at,
                has_changed,
            })
            .clone())
    }
}

/// False also if the clock has been set back past `time`.
fn is_within(time: SystemTime, age: Duration) -> bool {
    time.elapsed().is_ok_and(|elapsed| elapsed < age)
}

async fn read_variables() -> Result<Variables> {
    let mut variables = Variables::from_environment();
    if let Some(secret) = variables.get("FRESHET_SECRET") {
        variables.fill_from(aws::read_secret(secret).await?);
    }
    if let Some(secret) = variables.get("FRESHET_DATABASE_SECRET") {
        variables.fill_from(aws::read_database_secret(secret).await?);
    }
    Ok(variables)
}

/// Takes SQS events, and single messages from a schedule or a direct invocation.
pub fn serve(function: &'static dyn Function) -> Result<()> {
    run(&|state, event| Box::pin(invoke(state, function, event)))
}

/// One invocation's payload, with its context.
pub type Event = LambdaEvent<Value>;

/// Answers events until Lambda ends the process.
pub fn run(answer: &dyn Fn(&LambdaState, Event) -> BoxFuture<'_, Result<Value>>) -> Result<()> {
    tokio::runtime::Runtime::new()?.block_on(async {
        let state = LambdaState::start();
        let handler = service_fn(|event| async { answer(&state, event).await.map_err(diagnostic) });
        lambda_runtime::run(handler)
            .await
            .map_err(|error| anyhow!(error))
    })
}

fn diagnostic(error: anyhow::Error) -> Diagnostic {
    let error_type = if Fault::of(&error).is_some() {
        "Refused"
    } else {
        "Failed"
    };
    Diagnostic {
        error_type: error_type.into(),
        error_message: format!("{error:#}"),
    }
}

async fn invoke(state: &LambdaState, function: &dyn Function, event: Event) -> Result<Value> {
    let LambdaEvent {
        payload, context, ..
    } = event;
    if payload.get("Records").is_none() {
        let mut record = SqsMessage::default();
        record.body = Some(payload.to_string());
        let results = deliver(state, function, &context, &[&record]).await;
        return match results.and_then(|mut results| results.remove(0)) {
            Err(error) if !is_left_to_the_next(&record, &error) => Err(error),
            _ => Ok(Value::Null),
        };
    }
    let event: SqsEvent = serde_json::from_value(payload)?;
    let records: Vec<_> = event.records.iter().collect();
    let results = match deliver(state, function, &context, &records).await {
        Ok(results) => results,
        Err(error) => records.iter().map(|_| Err(anyhow!("{error:#}"))).collect(),
    };
    let mut response = SqsBatchResponse::default();
    for (record, result) in records.into_iter().zip(results) {
        let Err(error) = result else { continue };
        if is_left_to_the_next(record, &error) {
            continue;
        }
        let id = record.message_id.clone().unwrap_or_default();
        let receives = receives(record);
        tracing::error!(
            message_id = id,
            receives,
            error = format!("{error:#}"),
            "message failed"
        );
        // What cannot succeed goes to its dead-letter queue quickly; the rest backs off.
        let seconds = if Fault::of(&error).is_some() {
            1
        } else {
            (2 << receives.min(9)).min(900)
        };
        if let Some((queue, receipt)) = record
            .event_source_arn
            .as_ref()
            .zip(record.receipt_handle.as_ref())
            && let Err(error) = state.bus.retry_in(queue, receipt, seconds).await
        {
            tracing::warn!(
                error = format!("{error:#}"),
                "the message waits out its visibility timeout"
            );
        }
        response.add_failure(id);
    }
    Ok(serde_json::to_value(response)?)
}

/// Logs the failure of a message that comes again by itself. Were it kept, an outage would fill the
/// dead-letter queues with those, and hide the messages that matter. The alarm on the oldest change
/// reports the outage.
fn is_left_to_the_next(record: &SqsMessage, error: &anyhow::Error) -> bool {
    let envelope = Envelope::decode(record.body.as_deref().unwrap_or_default());
    let comes_again = envelope.is_ok_and(|envelope| envelope.message.comes_again());
    if comes_again {
        tracing::error!(
            error = format!("{error:#}"),
            "message failed, and is left to the next of its kind"
        );
    }
    comes_again
}

async fn deliver(
    state: &LambdaState,
    function: &dyn Function,
    context: &Context,
    records: &[&SqsMessage],
) -> Result<Vec<Result<()>>> {
    let mut results = attempt(
        function,
        &state.delivery(function.access(), context).await?,
        records,
    )
    .await;
    if results.iter().any(Result::is_err) && state.secret_was_rotated().await {
        let delivery = state.delivery(function.access(), context).await?;
        for (result, record) in results
            .iter_mut()
            .zip(records)
            .filter(|(result, _)| result.is_err())
        {
            *result = attempt(function, &delivery, &[record]).await.remove(0);
        }
    }
    Ok(results)
}

/// Each body is decoded on its own, so that a bad one fails alone.
async fn attempt(
    function: &dyn Function,
    delivery: &Delivery,
    records: &[&SqsMessage],
) -> Vec<Result<()>> {
    let max_receives = delivery
        .variables
        .get("FRESHET_MAX_RECEIVES")
        .and_then(|count| count.parse().ok())
        .unwrap_or(u32::MAX);
    let mut batch = Vec::new();
    let decode = |record: &&SqsMessage| {
        let Envelope { hop, message } =
            Envelope::decode(record.body.as_deref().unwrap_or_default())?;
        let mut delivery = delivery.clone();
        delivery.id = record.message_id.clone().unwrap_or(delivery.id);
        delivery.hop = hop;
        delivery.is_last_attempt = receives(record) >= max_receives;
        batch.push((delivery, message));
        Ok(())
    };
    let mut results: Vec<Result<()>> = records.iter().map(decode).collect();
    for (result, handled) in results
        .iter_mut()
        .filter(|result| result.is_ok())
        .zip(function.handle_batch(batch).await)
    {
        *result = handled;
    }
    results
}

fn receives(record: &SqsMessage) -> u32 {
    record
        .attributes
        .get("ApproximateReceiveCount")
        .and_then(|count| count.parse().ok())
        .unwrap_or(1)
}
