//! What every action has to work with: the portal's parts, and the person who asks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::sync::{Notify, OwnedRwLockReadGuard, RwLock};
use tokio::time::{sleep, timeout};
use toolgate_policy::{Caller, Server, Sha256};
use toolgate_resources::object::Key;
use toolgate_resources::problem::plain;
use toolgate_resources::{duration, is_dns_name, yaml};

use crate::change_log::ChangeLog;
use crate::failure::{Failure, Fallible};
use crate::mirror::{Mirror, View, mirrored_spec};
use crate::objects::{Error, MADE_BY, Objects, Target};
use crate::oidc::Provider;
use crate::person::Person;
use crate::quota::Reservations;
use crate::seal::Sealer;
use crate::settings::Settings;

/// How long a write may take to come into force, before the person is told that it has not.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
const BETWEEN_LOOKS: Duration = Duration::from_millis(5);
/// While a write has not come back, the object is read this often, in case another write has replaced it.
const BETWEEN_READS: Duration = Duration::from_millis(500);
/// These only end access, or take back half a change. They go on while the log of changes cannot be written.
const URGENT_ACTIONS: [&str; 5] =
    ["session.revoke", "agent.stop", "api_key.revoke", "session.undo", "sharing.undo"];

pub struct Portal {
    pub(crate) settings: Settings,
    pub(crate) mirror: Arc<Mirror>,
    pub(crate) sealer: Sealer,
    pub(crate) provider: Option<Provider>,
    pub(crate) cleanup_wanted: Notify,
    pub(crate) reservations: Reservations,
    pub(crate) changes: ChangeLog,
    objects: Objects,
    /// Each piece of work that may write holds this for reading.
    work: Arc<RwLock<()>>,
}

impl Portal {
    /// `mirror` must be fed from the same place that `objects` writes to.
    pub fn new(
        settings: Settings,
        mirror: Arc<Mirror>,
        objects: Objects,
        sealer: Sealer,
        changes: ChangeLog,
    ) -> anyhow::Result<Arc<Self>> {
        let provider = Provider::new(&settings)?;
        Ok(Arc::new(Self {
            settings,
            mirror,
            sealer,
            provider,
            cleanup_wanted: Notify::new(),
            reservations: Reservations::default(),
            changes,
            objects,
            work: Arc::default(),
        }))
    }

    /// A portal that is told to stop waits until the result is dropped.
    pub(crate) async fn begin_work(&self) -> OwnedRwLockReadGuard<()> {
        self.work.clone().read_owned().await
    }

    /// The work goes on even if its client leaves, so that no write goes unlogged.
    pub(crate) async fn run_to_its_end<T: Send + 'static>(
        &self,
        work: impl Future<Output = Fallible<T>> + Send + 'static,
    ) -> Fallible<T> {
        let working = self.begin_work().await;
        let task = tokio::spawn(async move {
            let outcome = work.await;
            drop(working);
            outcome
        });
        task.await.map_err(anyhow::Error::from)?
    }

    pub(crate) async fn until_idle(&self) {
        drop(self.work.write().await);
    }

    /// The object as it is stored at this moment. One that is being deleted counts as gone.
    pub(crate) async fn get(&self, target: &Target) -> Fallible<Option<Value>> {
        // The names come from requests, and go into paths.
        if let Target::Resource(key) = target
            && !(is_dns_name(&key.name, 253)
                && (!key.kind.is_namespaced() || is_dns_name(&key.namespace, 63)))
        {
            return Ok(None);
        }
        let stored =
            self.objects.get(target).await.map_err(|error| failure(error, "so it has changed nothing"))?;
        Ok(stored.filter(|stored| !is_being_deleted(stored)))
    }

    /// Waits until the mirror has an object as it was `stored`, or as it has been at some time since. Where the filters
    /// get their policy from this process, it waits for them too.
    pub(crate) async fn until_in_force(&self, key: &Key, stored: Option<&Value>) -> Fallible<()> {
        let arrives = async {
            let mut versions = vec![mirrored_spec(key, stored)];
            let mut seen = self.mirror.digest(key);
            let mut read_at = Instant::now();
            while !self.mirror.has_any(key, &versions) {
                // Under constant edits the mirror skips versions, and so may never show this one.
                let before = std::mem::replace(&mut seen, self.mirror.digest(key));
                if before != seen || read_at.elapsed() > BETWEEN_READS {
                    let later = self.get(&Target::Resource(key.clone())).await.ok();
                    versions.extend(later.map(|later| mirrored_spec(key, later.as_ref())));
                    read_at = Instant::now();
                }
                sleep(BETWEEN_LOOKS).await;
            }
            self.mirror.until_filters_follow().await;
        };
        timeout(LONGEST_WAIT, arrives).await.map_err(|_| Failure::not_in_force())
    }

    /// Another replica may have written sessions that this one's mirror does not have yet.
    pub(crate) async fn until_mirror_has_those_approved_by(&self, approver: &str) -> Fallible<()> {
        let keys = self.objects.approved_by(approver).await;
        for key in keys.map_err(|error| failure(error, "so it cannot find the sessions"))? {
            if self.mirror.digest(&key).is_none() {
                self.until_in_force(&key, self.get(&Target::Resource(key.clone())).await?.as_ref()).await?;
            }
        }
        Ok(())
    }
}

fn is_being_deleted(object: &Value) -> bool {
    object.pointer("/metadata/deletionTimestamp").is_some_and(Value::is_string)
}

/// How the person proved who they are.
#[derive(Clone, Copy, PartialEq)]
pub enum Via {
    Browser,
    Token,
    /// With the hash of the key.
    ApiKey(Sha256),
    /// With the hash of the token.
    Login(Sha256),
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
    pub fn read<T>(&self, read: impl FnOnce(&View<'_>) -> Fallible<T>) -> Fallible<T> {
        self.portal.mirror.read(read)
    }

    /// See [`Person::on`].
    pub fn on(&self, server: &Server, agent: Option<&str>, view: &View<'_>) -> Option<Caller> {
        self.person.on(server, agent, view.policy.teams(), &self.portal.settings)
    }

    pub async fn get(&self, key: &Key) -> Fallible<Option<Value>> {
        self.portal.get(&Target::Resource(key.clone())).await
    }

    /// Writes a resource as [`Objects::write`] does, and returns once the change is in force.
    pub async fn write(
        &self,
        action: &str,
        key: &Key,
        before: Option<&Value>,
        mut after: Option<Value>,
    ) -> Fallible<()> {
        if let Some(object) = &mut after {
            if before.is_none() {
                yaml::set(object, &["metadata", "labels", MADE_BY.0], MADE_BY.1);
            } else if before.and_then(|before| before.get("spec")) == object.get("spec") {
                // Another request has made the same change, and may still be waiting for it.
                return self.portal.until_in_force(key, before).await;
            }
        }
        let target = Target::Resource(key.clone());
        let logged = |object: &Value| object.get("spec").cloned();
        let stored = self.write_to(action, &target, before, after.as_ref(), logged).await?;
        self.portal.until_in_force(key, stored.as_ref()).await
    }

    /// `logged` gives the part of an object that goes into the log of changes.
    pub async fn write_to(
        &self,
        action: &str,
        target: &Target,
        before: Option<&Value>,
        after: Option<&Value>,
        logged: impl Fn(&Value) -> Option<Value>,
    ) -> Fallible<Option<Value>> {
        if let Some(cause) = self.portal.changes.trouble().filter(|_| !URGENT_ACTIONS.contains(&action)) {
            tracing::error!("refusing {action}, because the log of changes is held up: {cause}");
            return Err(Failure::log_unavailable());
        }
        let (kind, namespace, name) = match target {
            Target::Resource(key) => (key.kind.name(), &*key.namespace, &*key.name),
            Target::ApiKeys => ("APIKey", "", ""),
        };
        let via = match self.via {
            Via::Browser => "browser",
            Via::Token => "token",
            Via::ApiKey(_) => "api_key",
            Via::Login(_) => "login",
            Via::Header => "header",
            Via::Cleanup => "cleanup",
        };
        let mut event = json!({
            "time": duration::time(toolgate_service::now()), "who": self.person.id, "issuer": self.person.issuer, "via": via,
            "action": action, "kind": kind, "namespace": namespace, "name": name,
            "before": before.and_then(&logged), "after": after.and_then(&logged),
        });
        let written = self.portal.objects.write(target, before, after).await;
        if let Ok(_) | Err(Error::Unreachable(_)) = written {
            yaml::set(&mut event, &["outcome"], if written.is_ok() { "done" } else { "unknown" });
            self.portal.changes.record(&event).await;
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
        Error::Busy => {
            tracing::error!("the API server goes on answering 429");
            Failure::unavailable(
                "The API server is too busy, so the portal could not finish. Try again shortly.",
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
pub async fn until_no_conflict<T, F: Future<Output = Fallible<T>>>(attempt: impl Fn() -> F) -> Fallible<T> {
    const MAX_TRIES: u64 = 20;
    for tries in 1..MAX_TRIES {
        match attempt().await {
            Err(failure) if failure.may_retry => {
                sleep(Duration::from_millis(fastrand::u64(..10 * tries))).await
            }
            outcome => return outcome,
        }
    }
    attempt().await
}
