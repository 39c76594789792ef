//! The Proxy-Wasm entry point, and the root context that keeps the policy current.

mod callbacks;
mod envoy;
mod stat_name;

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use envoy::Envoy;
use foldhash::HashMap;
use proxy_wasm::hostcalls;
use proxy_wasm::traits::{Context, HttpContext, RootContext};
use proxy_wasm::types::{BufferType, ContextType, LogLevel, MapType};
use toolgate_policy::sync::{Hash, PATH};
use toolgate_policy::{Millis, binding};

use crate::host::Host;
use crate::settings::{Settings, TOKEN_VARIABLE};
use crate::stream::{Stream, Streams};
use crate::sync::cluster_choice::ClusterChoice;
use crate::sync::poller::{Answer, LogLine, Poller};
use crate::sync::store::Store;
use crate::worker::Worker;

const TICK: Duration = Duration::from_millis(50);
/// How often idle streams are looked at.
const RECHECK: Millis = 500;

proxy_wasm::main! {{
    proxy_wasm::set_root_context(|id| Box::new(Root { id, ..Root::default() }));
}}

thread_local! {
    /// A new configuration gets a new root in the same VM. It takes over the policy, and so has no 503s.
    static STORES: RefCell<HashMap<String, Weak<RefCell<Store>>>> = RefCell::default();
}

#[derive(Default)]
struct Root {
    id: u32,
    worker: Option<Rc<Worker>>,
    /// Identifies the policy-sync cluster and the scope. It is the key of the store, and of the root that the
    /// workers share.
    source: String,
    poller: Poller,
    cluster_choice: ClusterChoice,
    streams: Rc<Streams>,
    /// When the streams were last looked at.
    rechecked: Millis,
}

impl RootContext for Root {
    fn on_configure(&mut self, size: usize) -> bool {
        let json = envoy::buffer(BufferType::PluginConfiguration, size);
        match Settings::parse(&json, std::env::var(TOKEN_VARIABLE).ok()) {
            Ok(settings) => {
                self.source = format!(
                    "toolgate:{}:{}",
                    settings.policy_sync.cluster,
                    serde_json::to_string(&settings.scope).unwrap_or_default()
                );
                let store = shared_store(&self.source);
                if store.borrow().root().is_none() {
                    self.streams.startup.begin(Envoy.now());
                }
                self.poller = Poller::on_node(&envoy::node_id());
                self.worker = Some(Rc::new(Worker::new(settings, store)));
                // Polling starts on a tick, because Envoy also configures a VM that it throws away.
                self.set_tick_period(TICK);
            }
            Err(cause) => {
                envoy::log(LogLevel::Critical, &format!("the settings are refused: {}", cause.escape_debug()))
            }
        }
        self.worker.is_some()
    }

    fn on_tick(&mut self) {
        envoy::report_counts();
        let Some(worker) = &self.worker else { return };
        let now = Envoy.now();
        let latest = self
            .get_shared_data(&self.source)
            .0
            .and_then(|bytes| bytes.try_into().ok())
            .map(Hash::from_le_bytes);
        self.poller.compare(latest, &worker.store.borrow(), now);
        self.poll(now);
        self.recheck(now);
        self.end_startup(now);
    }

    fn get_type(&self) -> Option<ContextType> {
        Some(ContextType::HttpContext)
    }

    fn create_http_context(&self, id: u32) -> Option<Box<dyn HttpContext>> {
        Some(Box::new(Stream::new(id, self.worker.clone()?, self.streams.clone())))
    }
}

impl Context for Root {
    fn on_http_call_response(&mut self, call: u32, header_count: usize, size: usize, _: usize) {
        let Some(worker) = &self.worker else { return };
        let now = Envoy.now();
        // A failed call has no headers, and asking for one would trap.
        let status = (header_count > 0)
            .then(|| {
                envoy::with_headers(MapType::HttpCallResponseHeaders, |headers| {
                    worker.store.borrow_mut().receive_binding_keys(headers.first(binding::HEADER), now);
                    headers.first(":status").parse().ok()
                })
            })
            .flatten();
        if self.poller.awaits(call) {
            self.cluster_choice.note(matches!(status, Some(200 | 409 | 429)), now);
        }
        let body = if status == Some(200) {
            envoy::buffer(BufferType::HttpCallResponseBody, size)
        } else {
            Vec::new()
        };
        let before = worker.store.borrow().root();
        log(self.poller.receive(&mut worker.store.borrow_mut(), &Answer { call, status, body: &body }, now));
        if let Some(root) = worker.store.borrow().root().filter(|root| Some(*root) != before) {
            _ = self.set_shared_data(&self.source, Some(&root.to_le_bytes()), None);
        }
        // Envoy may report a failure from inside a dispatch, so a failed call is retried from the tick.
        if matches!(status, Some(200 | 409)) {
            self.poll(now);
        }
        self.end_startup(now);
    }
}

impl Root {
    fn end_startup(&self, now: Millis) {
        let has_policy = self.worker.as_ref().is_some_and(|worker| worker.store.borrow().root().is_some());
        if self.streams.startup.end_if_due(has_policy, now, &Envoy) {
            _ = hostcalls::set_effective_context(self.id);
        }
    }

    fn poll(&mut self, now: Millis) {
        let Some(worker) = &self.worker else { return };
        let sync = &worker.settings.policy_sync;
        let send = |body: &[u8], timeout: Millis| {
            let authorization = sync.token.as_ref().map(|token| format!("Bearer {token}"));
            let mut headers = vec![
                (":method", "POST"),
                (":path", PATH),
                (":authority", &*sync.authority),
                ("content-type", "application/json"),
            ];
            headers.extend(authorization.as_deref().map(|value| ("authorization", value)));
            let call = hostcalls::dispatch_http_call(
                self.cluster_choice.choose(sync, now),
                headers,
                Some(body),
                Vec::new(),
                Duration::from_millis(timeout.unsigned_abs()),
            );
            if call.is_err() {
                self.cluster_choice.note(false, now);
            }
            call.ok()
        };
        log(self.poller.run(&worker.settings, &worker.store.borrow(), now, send));
    }

    fn recheck(&mut self, now: Millis) {
        let Some(worker) = &self.worker else { return };
        if now.abs_diff(self.rechecked) < RECHECK.unsigned_abs() {
            return;
        }
        self.rechecked = now;
        envoy::record_state(worker.store.borrow().age(now));
        self.streams.close_ended(now, &Envoy);
        _ = hostcalls::set_effective_context(self.id);
    }
}

fn shared_store(source: &str) -> Rc<RefCell<Store>> {
    STORES.with_borrow_mut(|stores| {
        stores.retain(|_, store| store.strong_count() > 0);
        let slot = stores.entry(source.to_owned()).or_default();
        let store = slot.upgrade().unwrap_or_default();
        *slot = Rc::downgrade(&store);
        store
    })
}

fn log(line: Option<LogLine>) {
    match line {
        Some(LogLine::Trouble(cause)) => envoy::log(LogLevel::Warn, &cause),
        Some(LogLine::Recovered) => envoy::log(LogLevel::Info, "the policy is current again"),
        None => {}
    }
}
