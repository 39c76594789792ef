//! The Proxy-Wasm entry point, and the root context that keeps the policy current.

mod allocator;
mod envoy;
mod startup;
mod stream;

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use proxy_wasm::hostcalls;
use proxy_wasm::traits::{Context, HttpContext, RootContext};
use proxy_wasm::types::{BufferType, ContextType, LogLevel, MapType};
use toolgate_policy::Millis;
use toolgate_policy::sync::{Hash, PATH};

use crate::exchange::Gate;
use crate::host::Host;
use crate::poller::{Answer, News, Poller};
use crate::settings::{Settings, TOKEN_VARIABLE};
use crate::store::Store;
use crate::watch::Watch;
use envoy::Envoy;
use startup::Startup;
use stream::Stream;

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

/// The replies under way that are watched, by context ID.
type Watches = Rc<RefCell<HashMap<u32, Watch>>>;

#[derive(Default)]
struct Root {
    id: u32,
    gate: Option<Rc<Gate>>,
    /// Names policy-sync and the scope: the key of the store, and of the root that the workers share.
    source: String,
    poller: Poller,
    startup: Rc<Startup>,
    streams: Watches,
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
                    self.startup.begin(Envoy.now());
                }
                self.gate = Some(Rc::new(Gate::new(settings, store)));
                // Polling starts on a tick, because Envoy also configures a VM that it throws away.
                self.set_tick_period(TICK);
            }
            Err(cause) => {
                envoy::log(LogLevel::Critical, &format!("the settings are refused: {}", cause.escape_debug()))
            }
        }
        self.gate.is_some()
    }

    fn on_tick(&mut self) {
        let Some(gate) = &self.gate else { return };
        let now = Envoy.now();
        let latest = self
            .get_shared_data(&self.source)
            .0
            .and_then(|bytes| bytes.try_into().ok())
            .map(Hash::from_le_bytes);
        self.poller.compare(latest, &gate.store.borrow(), now);
        self.poll(now);
        self.recheck(now);
        self.end_startup(now);
    }

    fn get_type(&self) -> Option<ContextType> {
        Some(ContextType::HttpContext)
    }

    fn create_http_context(&self, id: u32) -> Option<Box<dyn HttpContext>> {
        Some(Box::new(Stream::new(id, self.gate.clone()?, self.startup.clone(), self.streams.clone())))
    }
}

impl Context for Root {
    fn on_http_call_response(&mut self, call: u32, headers: usize, size: usize, _: usize) {
        let Some(gate) = &self.gate else { return };
        let now = Envoy.now();
        // A failed call has no headers, and asking for one would trap.
        let status = (headers > 0)
            .then(|| {
                envoy::with_head(MapType::HttpCallResponseHeaders, |head| head.first(":status").parse().ok())
            })
            .flatten();
        let body = if status == Some(200) {
            envoy::buffer(BufferType::HttpCallResponseBody, size)
        } else {
            Vec::new()
        };
        let before = gate.store.borrow().root();
        announce(self.poller.receive(
            &mut gate.store.borrow_mut(),
            &Answer { call, status, body: &body },
            now,
        ));
        if let Some(root) = gate.store.borrow().root().filter(|root| Some(*root) != before) {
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
        let has_policy = self.gate.as_ref().is_some_and(|gate| gate.store.borrow().root().is_some());
        self.startup.end_if_due(self.id, has_policy, now);
    }

    fn poll(&mut self, now: Millis) {
        let Some(gate) = &self.gate else { return };
        let sync = &gate.settings.policy_sync;
        let send = |body: &[u8], timeout: Millis| {
            let authorization = sync.token.as_ref().map(|token| format!("Bearer {token}"));
            let mut headers = vec![
                (":method", "POST"),
                (":path", PATH),
                (":authority", &*sync.authority),
                ("content-type", "application/json"),
            ];
            headers.extend(authorization.as_deref().map(|value| ("authorization", value)));
            hostcalls::dispatch_http_call(
                &sync.cluster,
                headers,
                Some(body),
                Vec::new(),
                Duration::from_millis(timeout.unsigned_abs()),
            )
            .ok()
        };
        announce(self.poller.run(&gate.settings, &gate.store.borrow(), now, send));
    }

    /// Closes the idle streams whose callers may no longer connect. Busy ones are checked at each chunk.
    fn recheck(&mut self, now: Millis) {
        let Some(gate) = &self.gate else { return };
        if now.abs_diff(self.rechecked) < RECHECK.unsigned_abs() {
            return;
        }
        self.rechecked = now;
        envoy::record_state(gate.store.borrow().age(now));
        let ended: Vec<_> = self.streams.borrow_mut().extract_if(|_, watch| watch.is_over(now)).collect();
        for (id, _) in ended {
            if hostcalls::set_effective_context(id).is_ok() {
                _ = hostcalls::reset_http_response();
            }
        }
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

fn announce(news: Option<News>) {
    match news {
        Some(News::Trouble(cause)) => envoy::log(LogLevel::Warn, &cause),
        Some(News::Recovered) => envoy::log(LogLevel::Info, "the policy is current again"),
        None => {}
    }
}
