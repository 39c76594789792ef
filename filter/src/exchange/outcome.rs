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
    is_streamed: bool,
    /// The duration that was last handed to Envoy.
    duration: u64,
}

impl Outcome {
    pub fn begin(
        (events, decided): (String, Millis),
        status: u16,
        is_streamed: bool,
        host: &impl Host,
    ) -> Self {
        let outcome = Self { events, decided, status, is_streamed, duration: since(decided, host) };
        outcome.write(host);
        outcome
    }

    /// Until the last part, the duration may lag by a 64th, so that a busy stream does not pay for each chunk.
    pub fn went_on(&mut self, is_last: bool, host: &impl Host) {
        let duration = if self.is_streamed { since(self.decided, host) } else { 0 };
        if duration > self.duration + if is_last { 0 } else { self.duration / 64 } {
            self.duration = duration;
            self.write(host);
        }
    }

    /// Adds further events, one on each line.
    pub fn add(&mut self, events: &str, host: &impl Host) {
        self.events.extend(["\n", events]);
        self.write(host);
    }

    fn write(&self, host: &impl Host) {
        let mut text = String::with_capacity(self.events.len() + 64);
        for event in self.events.split('\n') {
            text.extend((!text.is_empty()).then_some('\n'));
            push_with_outcome(&mut text, event, self.status, self.duration);
        }
        host.audit(&text);
    }
}

fn since(start: Millis, host: &impl Host) -> u64 {
    host.now().saturating_sub(start).max(0).unsigned_abs()
}
