//! Adds the reply's status and duration to the audit events of a request that was forwarded.
//!
//! The events are handed to Envoy again as the reply passes, and not only at its end. The filter is not told in
//! time if a client leaves, as many do once they have their result.

use toolgate_policy::Millis;
use toolgate_policy::audit::push_with_outcome;

use crate::host::Host;

pub struct Forwarded {
    events: String,
    decided: Millis,
    /// Absent until the reply begins.
    status: Option<u16>,
    is_streamed: bool,
    /// The duration that was last handed to Envoy.
    duration: u64,
}

impl Forwarded {
    pub(super) fn new(events: String, decided: Millis) -> Self {
        Self { events, decided, status: None, is_streamed: false, duration: 0 }
    }

    pub fn has_a_reply(&self) -> bool {
        self.status.is_some()
    }

    pub fn reply_began(&mut self, status: Option<u16>, is_streamed: bool, host: &impl Host) {
        self.status = status;
        self.is_streamed = is_streamed;
        self.duration = self.elapsed(host);
        self.write(host);
    }

    /// Until the last part, the duration may lag by a 64th, so that a busy stream does not pay for each chunk.
    pub fn reply_went_on(&mut self, is_last: bool, host: &impl Host) {
        if !self.is_streamed {
            return;
        }
        let duration = self.elapsed(host);
        let lag = if is_last { 0 } else { self.duration / 64 };
        if duration > self.duration + lag {
            self.duration = duration;
            self.write(host);
        }
    }

    /// Adds the events of a later verdict on the same request, as on a body that a GET should not have.
    pub fn join(&mut self, later: &Self, host: &impl Host) {
        self.add(&later.events, host);
    }

    /// Adds further events, one on each line.
    pub(super) fn add(&mut self, events: &str, host: &impl Host) {
        self.events.extend(["\n", events]);
        self.write(host);
    }

    fn write(&self, host: &impl Host) {
        let Some(status) = self.status else { return host.audit(&self.events) };
        let mut text = String::with_capacity(self.events.len() + 64);
        for event in self.events.split('\n') {
            if !text.is_empty() {
                text.push('\n');
            }
            push_with_outcome(&mut text, event, status, self.duration);
        }
        host.audit(&text);
    }

    fn elapsed(&self, host: &impl Host) -> u64 {
        host.now().saturating_sub(self.decided).max(0).unsigned_abs()
    }
}
