//! The portal's copy of the objects, and of the policy that they render to. No page lists anything from the API
//! server.
//!
//! The policy comes from the same renderer as the filters' does. Each change makes a new snapshot, so a request
//! never waits for a change.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use serde::Deserialize;
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use toolgate_policy::sync::Hash;
use toolgate_policy::{Millis, Server, ServerId};
use toolgate_resources::catalog::{Catalog, Touched};
use toolgate_resources::object::{Key, Object, ReadFrom, Spec};
use toolgate_resources::render::{PolicySnapshot, Renderer};
use toolgate_resources::types::{Kind, ServerSpec, Time};
use toolgate_service::locked;
use toolgate_service::source::{Contents, Source, Subscriber};

use crate::failure::{Failure, Fallible};
use crate::objects::PATIENCE;

const BETWEEN_LOOKS: Duration = Duration::from_millis(50);
/// Each reader may keep an older snapshot in memory, so no more than these read at once.
const MAX_READERS: usize = 8;

/// Waits until the filters have every change that the source has published so far.
pub type UntilFiltersFollow = Box<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>;

pub struct Mirror {
    source: Arc<Source>,
    renderer: Mutex<Renderer>,
    /// It is locked only to take or replace the pointer.
    latest: Mutex<Arc<Snapshot>>,
    readers: Semaphore,
    filters: Option<UntilFiltersFollow>,
}

/// The objects and the policy at one moment.
#[derive(Default)]
struct Snapshot {
    catalog: Catalog,
    policy: PolicySnapshot,
    is_ready: bool,
    is_cut_off: bool,
    is_throttled: bool,
    is_holding_back: bool,
}

pub struct View<'a> {
    pub catalog: &'a Catalog,
    pub policy: &'a PolicySnapshot,
    pub now: Millis,
    /// The view has every change that the mirror had at this moment.
    pub taken: Instant,
}

impl Subscriber for Mirror {
    fn publish(&self, contents: &Contents, touched: &Touched) {
        if !contents.is_ready() {
            *locked(&self.latest) =
                Arc::new(Snapshot { is_throttled: contents.is_throttled(), ..Snapshot::default() });
            return;
        }
        let mut renderer = locked(&self.renderer);
        // This keeps the earlier snapshot, so that it is not freed while `latest` is locked.
        let earlier = self.snapshot();
        let mut policy = earlier.policy.clone();
        renderer.update(&contents.catalog, touched.clone(), contents.may_lack_objects(), &mut policy);
        *locked(&self.latest) = Arc::new(Snapshot {
            catalog: contents.catalog.clone(),
            policy,
            is_ready: true,
            is_cut_off: contents.outage().is_some(),
            is_throttled: contents.is_throttled(),
            is_holding_back: renderer.waiting() > 0,
        });
    }
}

impl Mirror {
    /// Call it before any feed of `source` starts. `filters` is for filters that get their policy from the same
    /// source, as they do under `toolgate up`.
    pub fn of(source: &Arc<Source>, filters: Option<UntilFiltersFollow>) -> Arc<Self> {
        let mirror = Arc::new(Self {
            source: source.clone(),
            renderer: Mutex::default(),
            latest: Mutex::default(),
            readers: Semaphore::new(MAX_READERS),
            filters,
        });
        source.subscribe(&mirror);
        mirror
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        locked(&self.latest).clone()
    }

    /// Whether the objects have been read once, and the loop that applies changes is not stuck.
    pub(crate) fn is_ready(&self) -> bool {
        self.snapshot().is_ready && !self.source.is_stuck()
    }

    /// Waits a while for watches that the API server has told to come back later.
    pub(crate) async fn until_not_throttled(&self) {
        let started = Instant::now();
        while started.elapsed() < PATIENCE && self.snapshot().is_throttled {
            tokio::time::sleep(BETWEEN_LOOKS).await;
        }
    }

    /// Fails while the copy may be out of date, since it decides who may do what.
    pub(crate) fn read<T>(&self, read: impl FnOnce(&View<'_>) -> Fallible<T>) -> Fallible<T> {
        // Some pages go through every session, which takes too long for a thread that serves other requests.
        tokio::task::block_in_place(|| {
            let _turn = Handle::current().block_on(self.readers.acquire());
            self.read_now(read)
        })
    }

    fn read_now<T>(&self, read: impl FnOnce(&View<'_>) -> Fallible<T>) -> Fallible<T> {
        let taken = Instant::now();
        let snapshot = self.snapshot();
        if !snapshot.is_ready || snapshot.is_cut_off || self.source.is_stuck() {
            return Err(Failure::unavailable(
                "The portal cannot reach the API server, so it has changed nothing. Try again shortly.",
            ));
        }
        let view = View {
            catalog: &snapshot.catalog,
            policy: &snapshot.policy,
            now: toolgate_service::now(),
            taken,
        };
        read(&view)
    }

    pub(crate) fn digest(&self, key: &Key) -> Option<Hash> {
        self.snapshot().catalog.get(key).map(|object| object.digest)
    }

    pub(crate) fn has_any(&self, key: &Key, versions: &[Option<Spec>]) -> bool {
        let snapshot = self.snapshot();
        let object = snapshot.catalog.get(key).filter(|object| !object.is_terminating());
        let spec = object.map(|object| &object.spec);
        snapshot.is_ready && versions.iter().any(|version| version.as_ref() == spec)
    }

    /// While a part of the policy cannot be read, it may hold a deny. So a change that gives access waits for it.
    pub(crate) fn require_nothing_held_back(&self) -> Fallible<()> {
        if !self.snapshot().is_holding_back {
            return Ok(());
        }
        let message = "A part of the policy cannot be read, and no change gives new access until it can. Tell an admin, who finds the cause in the portal's log.";
        Err(Failure { message: message.to_owned(), ..Failure::not_in_force() })
    }

    pub(crate) async fn until_filters_follow(&self) {
        if let Some(wait) = &self.filters {
            wait().await;
        }
    }
}

/// What an object says, as the mirror would hold it. `None` for an object that does not exist, or is being deleted.
pub fn mirrored_spec(key: &Key, stored: Option<&Value>) -> Option<Spec> {
    let object = stored?;
    let created = object.pointer("/metadata/creationTimestamp").and_then(|time| Time::deserialize(time).ok());
    let spec = object.get("spec").cloned().unwrap_or_default();
    Some(Object::read(key.clone(), created.map(Time::millis), spec, ReadFrom::Cluster).object.spec)
}

impl<'a> View<'a> {
    /// Fails if the portal may not read teams, since it would then show each one as missing.
    pub fn require_teams(&self) -> Fallible<()> {
        if self.catalog.is_unread(Kind::Team) {
            return Err(Failure::unavailable("The portal has no permission to read teams. Tell an admin."));
        }
        Ok(())
    }

    /// `None` also for a server that an error has closed.
    pub fn server(&self, id: &ServerId) -> Option<(&'a Server, &'a ServerSpec)> {
        Some((self.policy.server(id.as_str())?.1, self.catalog.server_spec(id)?))
    }

    /// In order of namespace and name.
    pub fn servers(&self) -> impl Iterator<Item = (&'a ServerId, &'a Server, &'a ServerSpec)> {
        self.catalog.server_ids().filter_map(|id| self.server(id).map(|(server, spec)| (id, server, spec)))
    }
}
