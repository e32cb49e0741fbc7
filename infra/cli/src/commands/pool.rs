//! `freshet pool`. It touches Postgres, the search engine and the queues.

use anyhow::Result;
use freshet_shared::message::{Message, Queue};
use search_api::pool;
use serde_json::json;

use crate::app::{App, Mode};
use crate::arguments::{Pool, Review};

pub async fn run(app: &App, command: Pool) -> Result<()> {
    let delivery = app.delivery();
    match command {
        Pool::Fill { collection } if matches!(app.mode, Mode::Deployed(_)) => {
            delivery
                .send(
                    Queue::Pool,
                    Message::FillPool {
                        collection: Some(app.collection(&collection)?.name.clone()),
                    },
                )
                .await?;
            app.output.result(
                json!({"state": "queued"}),
                format!("queued; `freshet pool stats {collection}` shows the levels"),
            )?;
        }
        Pool::Fill { collection } => {
            let counts = pool_refresher::fill(&delivery, app.collection(&collection)?).await?;
            app.output.result(&counts, counts.to_string())?;
        }
        Pool::Pick { collection, topic } => {
            let task =
                pool::pick(&delivery, app.collection(&collection)?, topic.as_deref()).await?;
            let suggestions = task.suggestions.iter().map(|each| {
                format!(
                    "  {:.2}  {}",
                    each["score"].as_f64().unwrap_or(0.0),
                    each["tag"]
                )
            });
            let headline = format!(
                "{} in {}, revision {}",
                task.identifier, task.topic, task.revision
            );
            app.output
                .lines(&task, [headline].into_iter().chain(suggestions), "")?;
        }
        Pool::Review(Review {
            collection,
            identifier,
            accept,
            reject,
            skip,
            revision,
            reviewer,
        }) => {
            let review = pool::Review {
                revision,
                reviewer,
                accept,
                reject,
                skip,
            };
            let counts = pool::review(
                &delivery,
                app.collection(&collection)?,
                &identifier,
                &review,
            )
            .await?;
            app.output.result(&counts, format!("reviewed: {counts}"))?;
        }
        Pool::Stats { collection } => {
            let topics = pool_refresher::stats(&delivery, app.collection(&collection)?).await?;
            let lines = topics.iter().map(|(name, topic)| {
                let rate = topic
                    .acceptance_rate
                    .map(|rate| format!(", {:.0}% of suggestions accepted", rate * 100.0));
                format!(
                    "{name}: {} of {} tasks{}",
                    topic.tasks,
                    topic.minimum,
                    rate.unwrap_or_default()
                )
            });
            app.output.lines(&topics, lines, "there are no topics")?;
        }
        Pool::Evaluate { collection } => {
            let result = pool_refresher::evaluate(&delivery, app.collection(&collection)?).await?;
            let scores = [
                ("recommender", &result.recommender),
                ("commonest tags", &result.commonest_tags),
            ]
            .map(|(name, score)| {
                format!(
                    "  {name}: precision {:.3}, recall {:.3}",
                    score.precision, score.recall
                )
            });
            let headline = format!(
                "learned from {} rows; {} tags hidden from {} others",
                result.learned_from, result.hidden_tags, result.tested_on
            );
            app.output
                .lines(&result, [headline].into_iter().chain(scores), "")?;
        }
    }
    app.finish_chain().await
}
