//! Simulated workers. Each runs the filter's own poller and store, over a connection of its own.

mod hashes;
mod link;

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use hashes::Shortener;
use link::Link;
use serde_json::{Value, json};
use tokio::sync::oneshot;
use tokio::task::{LocalSet, spawn_local};
use toolgate_filter::settings::Settings;
use toolgate_filter::sync::poller::{Answer, Poller};
use toolgate_filter::sync::store::Store;

use crate::manifests::merged;

/// How often Envoy calls the filter when it has no poll open.
const TICK: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Counts {
    /// How many times a worker has got its first policy.
    pub loaded: AtomicUsize,
    /// How many times a worker has got a later policy.
    pub updated: AtomicUsize,
    pub polls: AtomicUsize,
}

/// Workers on a thread of their own, until this is dropped.
pub struct Fleet {
    pub counts: Arc<Counts>,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<std::thread::JoinHandle<()>>,
}

impl Fleet {
    /// One worker for each of `scopes`, which are the filter's settings `server` and `namespaces`.
    pub fn start(policy_sync: SocketAddr, scopes: Vec<Value>) -> Self {
        Self::spawn(policy_sync, scopes, false)
    }

    /// The same, but a worker that has its policy drops it and starts again.
    pub fn keep_starting(policy_sync: SocketAddr, scopes: Vec<Value>) -> Self {
        Self::spawn(policy_sync, scopes, true)
    }

    fn spawn(policy_sync: SocketAddr, scopes: Vec<Value>, restarts: bool) -> Self {
        let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
        let files = rustix::process::Rlimit { current: files.maximum, ..files };
        _ = rustix::process::setrlimit(rustix::process::Resource::Nofile, files);
        let (counts, (stop, stopped)) = (Arc::new(Counts::default()), oneshot::channel());
        let shared = counts.clone();
        let thread = std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            LocalSet::new().block_on(&runtime, async {
                let shortener = Rc::new(Shortener::default());
                for scope in scopes {
                    let json = merged(json!({"policySync": {"cluster": "policy-sync"}}), scope).to_string();
                    let settings = Settings::parse(json.as_bytes(), None).unwrap();
                    let worker = Worker {
                        policy_sync,
                        settings,
                        counts: shared.clone(),
                        shortener: shortener.clone(),
                    };
                    spawn_local(async move {
                        loop {
                            worker.run(restarts).await;
                        }
                    });
                }
                _ = stopped.await;
            });
        });
        Self { counts, stop: Some(stop), thread: Some(thread) }
    }

    pub fn loaded(&self) -> usize {
        self.counts.loaded.load(SeqCst)
    }

    pub fn updated(&self) -> usize {
        self.counts.updated.load(SeqCst)
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        self.stop.take();
        _ = self.thread.take().map(std::thread::JoinHandle::join);
    }
}

struct Worker {
    policy_sync: SocketAddr,
    settings: Settings,
    counts: Arc<Counts>,
    shortener: Rc<Shortener>,
}

impl Worker {
    async fn run(&self, only_load: bool) {
        let (mut poller, mut store, mut link) =
            (Poller::on_node("simulated"), Store::default(), Link::to(self.policy_sync));
        while !only_load || store.root().is_none() {
            let mut poll = None;
            poller.run(&self.settings, &store, toolgate_service::now(), |body, timeout| {
                poll = Some((body.to_vec(), Duration::from_millis(timeout.unsigned_abs())));
                Some(1)
            });
            let Some((body, timeout)) = poll else {
                tokio::time::sleep(TICK).await;
                continue;
            };
            self.counts.polls.fetch_add(1, SeqCst);
            let reply = link.ask(&body, timeout).await;
            let status = reply.as_ref().map(|(status, _)| *status);
            let body = reply.map(|(_, body)| self.shortener.keep_hashes(body)).unwrap_or_default();
            let before = store.root();
            poller.receive(&mut store, &Answer { call: 1, status, body: &body }, toolgate_service::now());
            match before {
                _ if before == store.root() => {}
                None => _ = self.counts.loaded.fetch_add(1, SeqCst),
                Some(_) => _ = self.counts.updated.fetch_add(1, SeqCst),
            }
        }
    }
}
