//! Keeps governed requests waiting while a new VM fetches its first policy.
//!
//! Envoy sends traffic to a new VM at once, as when the module is upgraded. Without this wait, the requests
//! of the first few milliseconds would get 503.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use toolgate_policy::Millis;

use super::flow::{Flow, request_headers};
use crate::exchange::Exchange;
use crate::host::{HeaderMap, Host};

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
    stream: u32,
    /// Gone if the client has left.
    exchange: Weak<RefCell<Exchange>>,
    has_no_body: bool,
}

impl Startup {
    pub fn begin(&self, now: Millis) {
        self.began.set(Some(now));
    }

    /// Puts the request among those that wait, if it has to.
    pub(super) fn keeps(
        &self,
        stream: u32,
        exchange: &Rc<RefCell<Exchange>>,
        has_no_body: bool,
        host: &impl Host,
    ) -> bool {
        let keeps = self.began.get().is_some()
            && self.waiting.borrow().len() < MAX_WAITING
            && host.with_headers(HeaderMap::Request, |headers| {
                exchange.borrow().needs_a_policy(headers, has_no_body, host)
            });
        if keeps {
            self.waiting.borrow_mut().push(Waiting {
                stream,
                exchange: Rc::downgrade(exchange),
                has_no_body,
            });
        }
        keeps
    }

    /// Lets the waiting requests go on to be judged, once there is a policy or the time is up. Returns whether
    /// the wait has just ended.
    pub fn end_if_due(&self, has_policy: bool, now: Millis, host: &impl Host) -> bool {
        let Some(began) = self.began.get() else { return false };
        if !has_policy && now.abs_diff(began) < LONGEST_WAIT.unsigned_abs() {
            return false;
        }
        self.began.set(None);
        for request in self.waiting.take() {
            let Some(exchange) = request.exchange.upgrade() else { continue };
            host.on_stream(request.stream, || {
                if request_headers(&mut exchange.borrow_mut(), request.has_no_body, host) == Flow::Continue {
                    host.resume_request();
                }
            });
        }
        true
    }
}
