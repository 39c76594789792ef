//! Adds the reply's status and duration to the audit events of a request that was forwarded.
//!
//! The events are handed to Envoy again as the reply passes, and not only at its end. The filter is not told in
//! time if a client leaves, as many do once they have their result.

use toolgate_policy::Millis;
use toolgate_policy::audit::push_with_outcome;

use crate::host::Host;

pub struct Outcome {
    events: String,
    decided: Millis,
    status: u16,
    /// The duration that was last handed to Envoy.
    written: Option<u64>,
}

impl Outcome {
    pub fn new((events, decided): (String, Millis), status: u16) -> Self {
        Self { events, decided, status, written: None }
    }

    /// Until the last part, the duration may lag by a 64th, so that a busy stream does not pay for each chunk.
    pub fn record(&mut self, is_last: bool, host: &impl Host) {
        let duration = host.now().saturating_sub(self.decided).max(0).unsigned_abs();
        if self.written.is_some_and(|written| duration <= written + if is_last { 0 } else { written / 64 }) {
            return;
        }
        self.written = Some(duration);
        let mut text = String::with_capacity(self.events.len() + 64);
        for event in self.events.split('\n') {
            text.extend((!text.is_empty()).then_some('\n'));
            push_with_outcome(&mut text, event, self.status, duration);
        }
        host.audit(&text);
    }
}
