//! Moves the aliases back to the former index, once that has every queued change. It touches
//! Postgres, the search engine and the queues.

use anyhow::Result;
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::refused;
use freshet_shared::runtime::Delivery;
use freshet_shared::settings::Collection;

use crate::aliases::{AliasState, Aliases};
use crate::changes;

/// Returns the index that is now live. The one that it replaces is kept, so a second rollback
/// undoes the first.
pub async fn rollback(delivery: &Delivery, collection: &Collection) -> Result<Index> {
    if let AliasState::MovedTo(index) = Aliases::of(delivery, collection)?.follow().await?
        && index.state == IndexState::Former
    {
        // An earlier rollback moved the aliases and was cut short. Another now would undo it.
        return move_to(delivery, collection, *index).await;
    }
    let name = &collection.name;
    let former = Index::in_state(&delivery.session().await?, name, IndexState::Former).await?;
    let Some(former) = former else {
        return Err(refused!(
            "{name} has no former index; one is kept from the second refresh on"
        ));
    };
    move_to(delivery, collection, former).await
}

/// Points the aliases at the former or the live index, whichever has this name. It is safe to
/// repeat.
pub async fn rollback_to(
    delivery: &Delivery,
    collection: &Collection,
    name: &str,
) -> Result<Index> {
    Aliases::of(delivery, collection)?.follow().await?;
    let mut choices = Index::targets(&delivery.session().await?, &collection.name).await?;
    choices.retain(|index| matches!(index.state, IndexState::Live | IndexState::Former));
    let Some(index) = choices.iter().find(|index| index.name == name) else {
        let names = Vec::from_iter(choices.iter().map(|index| index.name.as_str())).join(", ");
        let collection = &collection.name;
        return Err(refused!(
            "{name} is neither the live nor the former index of {collection}; those are: {names}"
        ));
    };
    move_to(delivery, collection, index.clone()).await
}

async fn move_to(delivery: &Delivery, collection: &Collection, index: Index) -> Result<Index> {
    let name = &collection.name;
    index.require_alias_of(collection)?;
    for part in index.parts() {
        if !delivery.engine()?.exists(part).await? {
            return Err(refused!(
                "the former index {part} has been deleted; run `freshet refresh {name}` instead"
            ));
        }
    }
    if !changes::catch_up(delivery, collection, &index).await? {
        return Err(refused!(
            "{name} has a long backlog of changes; run `freshet sync`, then try again"
        ));
    }
    let aliases = Aliases::of(delivery, collection)?;
    aliases.switch_to(&index).await?;

    // The aliases have moved. An error from here on would invite a second rollback, which would
    // undo this one.
    let requested = aliases.request_reprocess(&index).await;
    let notified = delivery
        .queues()
        .notify(format!("{name} was rolled back to {}", index.name))
        .await;
    for error in [requested, notified].into_iter().filter_map(Result::err) {
        tracing::warn!(
            "the rollback is done, but a message that follows it was not sent: {error:#}"
        );
    }
    Ok(index)
}
