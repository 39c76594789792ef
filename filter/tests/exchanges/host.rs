//! Stands in for Envoy on one stream, and records what the filter has it do.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use toolgate_filter::headers::{Edit, Headers};
use toolgate_filter::host::{Attribute, Direction, FilterState, HeaderMap, Host, SharedData};
use toolgate_filter::refusal::Response;
use toolgate_filter::settings::RateLimitService;
use toolgate_policy::{Millis, Reason, ServerId};

pub type Pairs = Vec<(String, String)>;

#[derive(Default)]
pub struct MockHost {
    pub now: Cell<Millis>,
    pub state: RefCell<Recorded>,
}

#[derive(Default)]
pub struct Recorded {
    /// The cluster of the request's current route.
    pub cluster: String,
    pub request_headers: Pairs,
    pub trailers: Pairs,
    pub reply_headers: Pairs,
    /// What Envoy holds of each body.
    pub request_body: Vec<u8>,
    pub reply_body: Vec<u8>,
    pub filter_state: BTreeMap<&'static str, String>,
    /// The status and body of each answer that the filter gave in the server's place.
    pub answers: Vec<(u16, String)>,
    pub audit: String,
    pub counted: Vec<(bool, Reason)>,
    pub questions: usize,
    pub service_failures: usize,
    pub resumed: usize,
    pub was_reset: bool,
    shared: BTreeMap<String, (Vec<u8>, Option<u32>)>,
}

impl Recorded {
    fn headers(&mut self, map: HeaderMap) -> &mut Pairs {
        match map {
            HeaderMap::Request => &mut self.request_headers,
            HeaderMap::RequestTrailers => &mut self.trailers,
            HeaderMap::Reply => &mut self.reply_headers,
        }
    }

    fn body(&mut self, direction: Direction) -> &mut Vec<u8> {
        match direction {
            Direction::Request => &mut self.request_body,
            Direction::Reply => &mut self.reply_body,
        }
    }
}

impl SharedData for MockHost {
    fn shared(&self, key: &str) -> (Vec<u8>, Option<u32>) {
        self.state.borrow().shared.get(key).cloned().unwrap_or_default()
    }

    fn replace_shared(&self, key: &str, value: &[u8], version: Option<u32>) -> bool {
        if self.shared(key).1 != version {
            return false;
        }
        let next = Some(version.unwrap_or(0) + 1);
        self.state.borrow_mut().shared.insert(key.to_owned(), (value.to_vec(), next));
        true
    }
}

impl Host for MockHost {
    fn now(&self) -> Millis {
        self.now.get()
    }

    fn attribute(&self, attribute: Attribute) -> Option<Vec<u8>> {
        match attribute {
            Attribute::ClusterName => Some(self.state.borrow().cluster.clone().into_bytes()),
            Attribute::SourceAddress => Some(b"10.0.0.1:4000".to_vec()),
            _ => None,
        }
    }

    fn set_state(&self, state: FilterState, value: &str) {
        self.state.borrow_mut().filter_state.insert(state.key(), value.to_owned());
    }

    fn with_headers<T>(&self, map: HeaderMap, work: impl FnOnce(Headers<'_>) -> T) -> T {
        let pairs = self.state.borrow_mut().headers(map).clone();
        let bytes: Vec<_> = pairs.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect();
        work(Headers(&bytes))
    }

    fn edit_headers(&self, map: HeaderMap, edits: Vec<Edit>) {
        let mut state = self.state.borrow_mut();
        let pairs = state.headers(map);
        for edit in edits {
            match edit {
                Edit::Remove(name) => pairs.retain(|(own, _)| own.as_bytes() != name),
                Edit::Set(name, value) => {
                    pairs.retain(|(own, _)| *own != name);
                    pairs.push((name, value));
                }
            }
        }
    }

    fn body(&self, direction: Direction, size: usize) -> Vec<u8> {
        self.state.borrow_mut().body(direction)[..size].to_vec()
    }

    fn replace_body(&self, direction: Direction, size: usize, new: &[u8]) -> bool {
        self.state.borrow_mut().body(direction).splice(..size, new.iter().copied());
        true
    }

    fn respond(&self, response: &Response) {
        self.state.borrow_mut().answers.push((response.status, response.body.clone()));
    }

    fn resume_request(&self) {
        self.state.borrow_mut().resumed += 1;
    }

    fn reset_reply(&self) {
        self.state.borrow_mut().was_reset = true;
    }

    fn on_stream(&self, _: u32, work: impl FnOnce()) {
        work();
    }

    fn ask_rate_limit_service(&self, _: &RateLimitService, _: &[u8]) -> bool {
        self.state.borrow_mut().questions += 1;
        true
    }

    fn audit(&self, events: &str) {
        self.state.borrow_mut().audit = events.to_owned();
    }

    fn count(&self, _: Option<&ServerId>, allowed: bool, reason: Reason) {
        self.state.borrow_mut().counted.push((allowed, reason));
    }

    fn count_rate_limit_failure(&self) {
        self.state.borrow_mut().service_failures += 1;
    }
}
