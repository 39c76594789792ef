//! One worker with a policy, and one stream whose callbacks come as Envoy makes them.

use std::cell::{Ref, RefCell};
use std::rc::Rc;

use serde_json::{Value, json};
use toolgate_filter::host::Host;
use toolgate_filter::settings::Settings;
use toolgate_filter::stream::{Flow, Stream, Streams};
use toolgate_filter::sync::store::Store;
use toolgate_filter::worker::Worker;
use toolgate_policy::audit::Event;
use toolgate_policy::binding::Keys;
use toolgate_policy::format::LEVEL;

use crate::host::{MockHost, Pairs, Recorded};

pub const NOTES: &str = "outbound|80||notes.a.svc.cluster.local";
pub const UNDECLARED: &str = "outbound|80||other.a.svc.cluster.local";
pub const WEBSITE: &str = "outbound|80||site.web.svc.cluster.local";

/// The rules of the server `a/notes`, with `changes` in the place of their own fields. `user-1` may call `read_note`.
pub fn rules(changes: Value) -> Value {
    let rules = json!({
        "auth": {},
        "tools": {"read_note": {"effect": "read"}, "delete_note": {"effect": "destructive"}},
        "permits": [{
            "origin": {"name": "readers"},
            "to": [{"human": "user-1"}],
            "max_trust": "high",
            "tools": {"effects": ["read"]},
        }],
    });
    overlay(rules, changes)
}

fn overlay(mut object: Value, changes: Value) -> Value {
    object.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    object
}

fn pairs(headers: &[(&str, &str)]) -> Pairs {
    headers.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
}

pub struct Proxy {
    pub host: MockHost,
    pub streams: Rc<Streams>,
    pub stream: Stream,
    store: Rc<RefCell<Store>>,
    /// What has gone past the filter of the request's body, and of the reply's.
    pub to_server: String,
    pub to_client: String,
}

impl Proxy {
    pub fn new(settings: Value, rules: &Value) -> Self {
        let proxy = Self::without_a_policy(settings);
        proxy.deliver(rules);
        proxy.store.borrow_mut().receive_binding_keys(&Keys::from_secrets("secret").to_header(), 0);
        proxy
    }

    pub fn without_a_policy(settings: Value) -> Self {
        let usual =
            json!({"policySync": {"cluster": "sync"}, "namespaces": ["a"], "trustedPeers": ["10.0.0.0/8"]});
        let settings = Settings::parse(overlay(usual, settings).to_string().as_bytes(), None).unwrap();
        let store = Rc::new(RefCell::new(Store::default()));
        let streams = Rc::new(Streams::default());
        let stream = Stream::new(1, Rc::new(Worker::new(settings, store.clone())), streams.clone());
        let proxy = Self {
            host: MockHost::default(),
            streams,
            stream,
            store,
            to_server: String::new(),
            to_client: String::new(),
        };
        proxy.route_to(NOTES);
        proxy
    }

    /// Gives the worker these rules, as policy-sync would.
    pub fn deliver(&self, rules: &Value) {
        let mut store = self.store.borrow_mut();
        let hash = store.revision() + 1;
        let update = json!({
            "schema": 1,
            "level": LEVEL,
            "seal": {"root": hash, "cursor": "", "age": 0},
            "servers": {"a/notes": {"len": 1, "shards": [[0, hash, rules]]}},
        });
        store.apply(update.to_string().as_bytes(), self.host.now()).unwrap();
    }

    pub fn route_to(&self, cluster: &str) {
        self.host.state.borrow_mut().cluster = cluster.to_owned();
    }

    pub fn recorded(&self) -> Ref<'_, Recorded> {
        self.host.state.borrow()
    }

    /// The headers of a POST from `user-1`, whose body is still to come.
    pub fn post(&mut self, more: &[(&str, &str)]) -> Flow {
        let usual = [
            (":method", "POST"),
            (":path", "/mcp"),
            ("content-type", "application/json"),
            ("x-mcp-human-id", "user-1"),
        ];
        self.host.state.borrow_mut().request_headers = pairs(&[&usual, more].concat());
        self.stream.request_headers(false, &self.host)
    }

    pub fn send(&mut self, part: &str, last: bool) -> Flow {
        self.host.state.borrow_mut().request_body.extend(part.bytes());
        let held = self.recorded().request_body.len();
        let flow = self.stream.request_body(held, last, &self.host);
        self.release_if(flow == Flow::Continue);
        flow
    }

    pub fn send_trailers(&mut self, trailers: &[(&str, &str)]) -> Flow {
        self.host.state.borrow_mut().trailers = pairs(trailers);
        let flow = self.stream.request_trailers(&self.host);
        self.release_if(flow == Flow::Continue);
        flow
    }

    pub fn service_replies(&mut self, reply: &[u8]) {
        let before = self.recorded().resumed;
        self.stream.service_replied(reply, &self.host);
        let is_resumed = self.recorded().resumed > before;
        self.release_if(is_resumed);
    }

    fn release_if(&mut self, goes_on: bool) {
        if goes_on {
            let body = std::mem::take(&mut self.host.state.borrow_mut().request_body);
            self.to_server += str::from_utf8(&body).unwrap();
        }
    }

    pub fn begin_reply(&mut self, status: &str, content_type: &str) -> Flow {
        self.host.state.borrow_mut().reply_headers =
            pairs(&[(":status", status), ("content-type", content_type)]);
        self.stream.reply_headers(false, &self.host)
    }

    pub fn reply(&mut self, part: &str, last: bool) -> Flow {
        self.host.state.borrow_mut().reply_body = part.into();
        let flow = self.stream.reply_body(part.len(), last, &self.host);
        if flow == Flow::Continue {
            self.to_client += str::from_utf8(&self.host.state.borrow().reply_body).unwrap();
        }
        flow
    }

    /// The status and reason of each answer that the filter has given.
    pub fn refusals(&self) -> Vec<String> {
        let describe = |(status, body): &(u16, String)| {
            let error = &serde_json::from_str::<Value>(body).unwrap()["error"];
            format!("{status} {}", error["data"]["reason"].as_str().unwrap())
        };
        self.recorded().answers.iter().map(describe).collect()
    }

    pub fn events(&self) -> Vec<Event> {
        self.recorded().audit.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
