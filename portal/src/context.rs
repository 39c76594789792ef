//! What every action has to work with: the portal's parts, and the person who asks.

use std::sync::Arc;

use policy_sync::store::Store;
use serde_json::{Value, json};
use toolgate_access::{duration, yaml};
use toolgate_policy::{Caller, Server};
use toolgate_resources::is_dns_name;
use toolgate_resources::object::Key;
use toolgate_resources::problem::plain;

use crate::change_log::ChangeLog;
use crate::failure::{Failure, Outcome};
use crate::mirror::{Mirror, View};
use crate::objects::{Error, MADE_BY, Objects, Target};
use crate::oidc::Provider;
use crate::person::Person;
use crate::seal::Sealer;
use crate::settings::Settings;

pub struct Portal {
    pub(crate) settings: Settings,
    pub(crate) mirror: Mirror,
    pub(crate) sealer: Sealer,
    pub(crate) provider: Option<Provider>,
    objects: Box<dyn Objects>,
    changes: ChangeLog,
}

impl Portal {
    /// `store` must be fed from the same place that `objects` writes to.
    pub fn new(
        settings: Settings,
        store: Arc<Store>,
        objects: impl Objects + 'static,
        sealer: Sealer,
        changes: ChangeLog,
    ) -> anyhow::Result<Arc<Self>> {
        let provider = Provider::new(&settings)?;
        Ok(Arc::new(Self {
            settings,
            mirror: Mirror::new(store),
            sealer,
            provider,
            objects: Box::new(objects),
            changes,
        }))
    }

    /// The object as it is stored at this moment.
    pub(crate) async fn get(&self, target: &Target) -> Outcome<Option<Value>> {
        // The names come from requests, and go into paths.
        if let Target::Resource(key) = target
            && !(is_dns_name(&key.name, 253)
                && (!key.kind.is_namespaced() || is_dns_name(&key.namespace, 63)))
        {
            return Ok(None);
        }
        self.objects.get(target).await.map_err(|error| failure(error, "so it has changed nothing"))
    }
}

/// How the person proved who they are.
#[derive(Clone, Copy, PartialEq)]
pub enum Via {
    Browser,
    Token,
    ApiKey,
    Login,
    Header,
    /// The portal acts by itself.
    Cleanup,
}

#[derive(Clone)]
pub struct Actor {
    pub portal: Arc<Portal>,
    pub person: Person,
    pub via: Via,
}

impl Actor {
    pub fn read<T>(&self, read: impl FnOnce(&View<'_>) -> Outcome<T>) -> Outcome<T> {
        self.portal.mirror.read(read)
    }

    /// See [`Person::on`].
    pub fn on(&self, server: &Server, agent: Option<&str>, view: &View<'_>) -> Option<Caller> {
        self.person.on(server, agent, view.policy.teams(), &self.portal.settings)
    }

    pub async fn get(&self, key: &Key) -> Outcome<Option<Value>> {
        self.portal.get(&Target::Resource(key.clone())).await
    }

    /// Writes a resource as [`Objects::write`] does, and returns once the mirror has the change.
    pub async fn write(
        &self,
        action: &str,
        key: &Key,
        before: Option<&Value>,
        mut after: Option<Value>,
    ) -> Outcome<()> {
        if let Some(object) = &mut after {
            if before.is_none() {
                yaml::set(object, &["metadata", "labels", MADE_BY.0], MADE_BY.1);
            } else if before.and_then(|before| before.get("spec")) == object.get("spec") {
                return Ok(());
            }
        }
        let known = self.portal.mirror.digest(key);
        self.write_to(action, &Target::Resource(key.clone()), before, after.as_ref(), |object| {
            object.get("spec").cloned()
        })
        .await?;
        self.portal.mirror.wait_for_change(key, known).await;
        Ok(())
    }

    /// `logged` gives the part of an object that goes into the log of changes.
    pub async fn write_to(
        &self,
        action: &str,
        target: &Target,
        before: Option<&Value>,
        after: Option<&Value>,
        logged: impl Fn(&Value) -> Option<Value>,
    ) -> Outcome<()> {
        let (kind, namespace, name) = match target {
            Target::Resource(key) => (key.kind.name(), &*key.namespace, &*key.name),
            Target::ApiKeys => ("APIKey", "", ""),
        };
        let via = match self.via {
            Via::Browser => "browser",
            Via::Token => "token",
            Via::ApiKey => "api_key",
            Via::Login => "login",
            Via::Header => "header",
            Via::Cleanup => "cleanup",
        };
        let mut event = json!({
            "time": duration::time(policy_sync::now()), "who": self.person.id, "issuer": self.person.issuer, "via": via,
            "action": action, "kind": kind, "namespace": namespace, "name": name,
            "before": before.and_then(&logged), "after": after.and_then(&logged),
        });
        let written = self.portal.objects.write(target, before, after).await;
        if let Ok(()) | Err(Error::Unreachable(_)) = written {
            yaml::set(&mut event, &["outcome"], if written.is_ok() { "done" } else { "unknown" });
            self.portal.changes.record(&event);
        }
        written.map_err(|error| failure(error, "and cannot tell whether the change was made"))
    }
}

fn failure(error: Error, effect: &str) -> Failure {
    match error {
        Error::Conflict => Failure::conflict(),
        Error::ReadOnly => Failure::managed_elsewhere(None),
        Error::Refused(cause) => {
            tracing::error!("a request for an object was refused: {}", plain(&cause));
            Failure::new(
                502,
                "store_refused",
                format!("Nothing was changed, because the store refused: {}", plain(&cause)),
            )
        }
        Error::Unreachable(cause) => {
            tracing::error!("cannot reach the API server: {}", plain(&cause));
            Failure::unavailable(format!(
                "The portal cannot reach the API server, {effect}. Try again shortly."
            ))
        }
    }
}

/// Runs `attempt` again for as long as another write gets in between its read and its write.
pub async fn until_no_conflict<T, F: Future<Output = Outcome<T>>>(attempt: impl Fn() -> F) -> Outcome<T> {
    const MAX_TRIES: u64 = 20;
    for tries in 1..MAX_TRIES {
        match attempt().await {
            Err(failure) if failure.may_retry => {
                tokio::time::sleep(std::time::Duration::from_millis(fastrand::u64(..10 * tries))).await
            }
            outcome => return outcome,
        }
    }
    attempt().await
}
