//! Which function reads each queue. The tests include this file, and hold it against
//! `template.yaml`. Pure.

use freshet_shared::message::Queue;
use freshet_shared::runtime::Function;

pub struct Consumer {
    /// The function's logical id in `template.yaml`.
    pub name: &'static str,
    pub function: &'static dyn Function,
}

pub fn consumer_of(queue: Queue) -> Consumer {
    let consumer = |name, function| Consumer { name, function };
    match queue {
        Queue::Terms => consumer("TermsFetcher", &terms_fetcher::TermsFetcher),
        Queue::Index | Queue::Moderation | Queue::Changes => {
            consumer("BatchIndexer", &batch_indexer::BatchIndexer)
        }
        Queue::UrgentCache | Queue::Cache => {
            consumer("CacheKeyCleaner", &cache_key_cleaner::CacheKeyCleaner)
        }
        Queue::UrgentPurge | Queue::Purge => {
            consumer("CloudflarePurger", &cloudflare_purger::CloudflarePurger)
        }
        Queue::Popularity => consumer("PopularityUpdater", &popularity_updater::PopularityUpdater),
        Queue::Reprocess => consumer("Reprocessor", &reprocessor::Reprocessor),
        Queue::Pool => consumer("PoolRefresher", &pool_refresher::PoolRefresher),
        Queue::Notice => consumer("SlackNotifier", &slack_notifier::SlackNotifier),
    }
}
