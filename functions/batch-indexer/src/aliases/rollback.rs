//! Moves the aliases back to the former index.

use anyhow::Result;
use freshet_shared::indices::{Index, IndexState};
use freshet_shared::message::{Message, Queue};
use freshet_shared::refused;
use freshet_shared::runtime::Call;
use freshet_shared::settings::Collection;

use super::{Standing, follow, request_reprocess, switch_to};

/// Returns the index that is now live. The one that it replaces is kept, so a second rollback undoes the first.
pub async fn rollback(call: &Call, collection: &Collection) -> Result<Index> {
    if let Standing::MovedTo(index) = follow(call, collection).await?
        && index.state == IndexState::Former
    {
        // An earlier rollback moved the aliases and was cut short. Another now would undo it.
        return move_to(call, collection, *index).await;
    }
    let name = &collection.name;
    let former = Index::in_state(&call.session().await?, name, IndexState::Former).await?;
    let former =
        former.ok_or_else(|| refused!("{name} has no former index; one is kept from the second refresh on"))?;
    move_to(call, collection, former).await
}

/// Points the aliases at the former or the live index, whichever has this name. It is safe to repeat.
pub async fn rollback_to(call: &Call, collection: &Collection, name: &str) -> Result<Index> {
    follow(call, collection).await?;
    let mut choices = Index::targets(&call.session().await?, &collection.name).await?;
    choices.retain(|index| matches!(index.state, IndexState::Live | IndexState::Former));
    let Some(index) = choices.iter().find(|index| index.name == name) else {
        let names: Vec<_> = choices.iter().map(|index| index.name.as_str()).collect();
        let (collection, names) = (&collection.name, names.join(", "));
        return Err(refused!("{name} is neither the live nor the former index of {collection}; those are: {names}"));
    };
    move_to(call, collection, index.clone()).await
}

async fn move_to(call: &Call, collection: &Collection, index: Index) -> Result<Index> {
    let name = &collection.name;
    index.require_alias_of(collection)?;
    let foreign = index.foreign_aliases.iter().flatten().map(|link| &link.index);
    for part in foreign.chain([&index.name]) {
        if !call.engine()?.exists(part).await? {
            return Err(refused!("the former index {part} has been deleted; run `freshet refresh {name}` instead"));
        }
    }
    if !crate::changes::catch_up(call, collection, &index).await? {
        return Err(refused!("{name} has a long backlog of changes; run `freshet sync`, then try again"));
    }
    switch_to(call, collection, &index).await?;

    // The aliases have moved. An error from here on would invite a second rollback, which would undo this one.
    let notice = Message::Notice { text: format!("{name} was rolled back to {}", index.name) };
    let sent = [request_reprocess(call, collection, &index).await, call.send(Queue::Notice, notice).await];
    for error in sent.into_iter().filter_map(Result::err) {
        tracing::warn!("the rollback is done, but a message that follows it was not sent: {error:#}");
    }
    Ok(index)
}
