//! Finds out from the filters' cursors that etcd has been restored, as a replica must that has started since.
//!
//! A cursor that is ahead of us usually means that we lag. But etcd's revision only grows, so if it is below one
//! that a filter was given earlier, then the filter's policy is from a history that has been lost.

use std::sync::Arc;
use std::time::Duration;

use kube::Client;
use tokio::time::sleep;
use toolgate_resources::types::Kind;
use toolgate_service::api_server;

use crate::store::Store;

/// A replica that merely lags has caught up by the next look, and so asks the API server nothing.
const BETWEEN_LOOKS: Duration = Duration::from_millis(200);
const BETWEEN_REQUESTS: Duration = Duration::from_secs(2);

/// Runs for ever. `namespace` is one in which servers may be listed, or `None` if they may be in all.
pub async fn look_for_restores(client: Client, store: Arc<Store>, namespace: Option<String>) {
    loop {
        let earlier = store.delivery.furthest_ahead();
        sleep(BETWEEN_LOOKS).await;
        let Some(theirs) = store.delivery.furthest_ahead().filter(|now| Some(*now) == earlier) else {
            continue;
        };
        // The revision must be asked for after the cursor came, or it would prove nothing.
        let revision = api_server::revision(&client, Kind::Server, namespace.as_deref()).await;
        if revision.as_ref().is_ok_and(|revision| *revision < theirs.mark.position) {
            store.source.note_restore(theirs.restores);
        }
        let asked = revision.err().and_then(|error| api_server::retry_after(&error));
        sleep(asked.unwrap_or_default().max(BETWEEN_REQUESTS)).await;
    }
}
