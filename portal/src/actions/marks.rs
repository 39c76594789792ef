//! The writes that end sessions.

use futures::StreamExt;
use serde_json::{Value, json};
use toolgate_resources::object::Key;
use toolgate_resources::types::Kind;
use toolgate_resources::{duration, yaml};

use super::held::VOID;
use crate::context::{Actor, until_no_conflict};
use crate::failure::{Failure, Fallible};
use crate::objects::is_made_here;

pub const WRITES_AT_ONCE: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub enum Mark {
    /// Revokes a session, after which only a browser approves its agent again.
    Revoke,
    /// Revokes a session without making it a bar to its agent.
    Retire,
    /// Lets programs ask for the agent of a revoked session again. The session stays revoked.
    Forgive,
}

pub fn is_revoked(stored: &Value) -> bool {
    stored.pointer("/spec/revoked") == Some(&json!(true))
}

impl Mark {
    /// A session that cannot be marked does not hold up the rest.
    pub async fn all(self, actor: &Actor, keys: Vec<Key>) -> Fallible<()> {
        let writes = futures::stream::iter(keys)
            .map(|key| async move { until_no_conflict(|| self.one(actor, &key)).await })
            .buffer_unordered(WRITES_AT_ONCE);
        writes.collect::<Vec<_>>().await.into_iter().collect()
    }

    async fn one(self, actor: &Actor, key: &Key) -> Fallible<()> {
        let Some(stored) = actor.get(key).await? else {
            // Either it has just been deleted, or it is in a file in which the portal cannot find it.
            return actor.portal.until_in_force(key, None).await.map_err(|_| managed_elsewhere(key));
        };
        let mut marked = stored.clone();
        yaml::set(&mut marked, &["spec", "revoked"], true);
        let (action, voids) = match self {
            Self::Revoke => ("session.revoke", false),
            Self::Retire => ("session.revoke", !is_revoked(&stored)),
            Self::Forgive => ("session.approve_again", true),
        };
        if voids && is_made_here(&stored) {
            yaml::set(&mut marked, &["spec", "expiresAt"], duration::time(VOID));
        }
        match actor.write(action, key, Some(&stored), Some(marked)).await {
            Err(failure) if failure.reason == "managed_elsewhere" => Err(managed_elsewhere(key)),
            written => written,
        }
    }
}

fn managed_elsewhere(key: &Key) -> Failure {
    let change = yaml::object(Kind::Session, &key.namespace, &key.name, json!({"revoked": true}));
    let message = format!(
        "The session {} is managed outside the portal, so it has not been revoked. Commit this change there.",
        key.name
    );
    Failure { message, ..Failure::managed_elsewhere(Some(yaml::text(&[change.into()]))) }
}
