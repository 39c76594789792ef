//! Keeps governed requests waiting while a new VM fetches its first policy.
//!
//! Envoy sends traffic to a new VM at once, as when the module is upgraded. Without this wait, the requests
//! of the first few milliseconds would get 503.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use proxy_wasm::hostcalls;
use proxy_wasm::types::{Action, MapType};
use toolgate_policy::Millis;

use super::actions::request_headers;
use super::envoy::{self, Envoy};
use crate::exchange::Exchange;

/// For how long after its start a VM keeps requests waiting.
const LONGEST_WAIT: Millis = 5000;
/// Further requests get their 503 at once.
const MAX_WAITING: usize = 4096;

#[derive(Default)]
pub struct Startup {
    /// When the wait began. Absent once it is over.
    began: Cell<Option<Millis>>,
    waiting: RefCell<Vec<Waiting>>,
}

struct Waiting {
    context: u32,
    /// Gone if the client has left.
    exchange: Weak<RefCell<Exchange>>,
    has_no_body: bool,
}

impl Startup {
    pub fn begin(&self, now: Millis) {
        self.began.set(Some(now));
    }

    /// Puts the request among those that wait, if it has to.
    pub fn keeps(&self, context: u32, exchange: &Rc<RefCell<Exchange>>, has_no_body: bool) -> bool {
        let keeps = self.began.get().is_some()
            && self.waiting.borrow().len() < MAX_WAITING
            && envoy::with_headers(MapType::HttpRequestHeaders, |headers| {
                exchange.borrow().needs_a_policy(headers, has_no_body, &Envoy)
            });
        if keeps {
            self.waiting.borrow_mut().push(Waiting {
                context,
                exchange: Rc::downgrade(exchange),
                has_no_body,
            });
        }
        keeps
    }

    /// Lets the waiting requests go on to be judged, once there is a policy or the time is up.
    pub fn end_if_due(&self, root_context: u32, has_policy: bool, now: Millis) {
        let Some(began) = self.began.get() else { return };
        if !has_policy && now.abs_diff(began) < LONGEST_WAIT.unsigned_abs() {
            return;
        }
        self.began.set(None);
        for request in self.waiting.take() {
            if let Some(exchange) = request.exchange.upgrade()
                && hostcalls::set_effective_context(request.context).is_ok()
                && request_headers(&mut exchange.borrow_mut(), request.has_no_body) == Action::Continue
            {
                _ = hostcalls::resume_http_request();
            }
        }
        _ = hostcalls::set_effective_context(root_context);
    }
}
