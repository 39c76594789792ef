//! Decides when to poll policy-sync and handles its answers. The adapter does the sending.

use toolgate_policy::Millis;
use toolgate_policy::sync::{Hash, MAX_HOLD, MAX_NODE, Poll};

use crate::settings::Settings;
use crate::sync::store::{Progress, Store};

/// How much longer than its hold a poll may take.
const GRACE: Millis = 5000;
/// The pause after a failure doubles from the first of these to the second. Up to half as much again is added at
/// random, so that a fleet does not ask in step.
const PAUSES: std::ops::RangeInclusive<Millis> = 20..=1000;
const LONGEST_PAUSE: Millis = *PAUSES.end() * 3 / 2;
/// A held poll is abandoned to ask for fresh keys at most this often.
const INTERRUPT_EVERY: Millis = 1000;
const CATCH_UP_FOR: Millis = 2000;

#[derive(Default)]
pub struct Poller {
    /// Envoy's node ID.
    node: String,
    waiting: Option<Sent>,
    not_before: Millis,
    failures: u32,
    /// How many answers in a row came from a replica that is behind this worker.
    conflicts: u32,
    /// The last error that was logged, so that a long outage is logged only once.
    logged_error: Option<String>,
    /// The root that some worker received last, and when we first saw it.
    latest: (Option<Hash>, Millis),
    /// This worker's root, if it differed from `latest` when the two were last compared.
    lagging_root: Option<Hash>,
    catching_up: bool,
}

struct Sent {
    call: u32,
    at: Millis,
    revision: u64,
    may_be_held: bool,
    asked_for_keys: bool,
}

pub struct Answer<'a> {
    pub call: u32,
    /// `None` if the call failed.
    pub status: Option<u16>,
    pub body: &'a [u8],
}

/// A line for Envoy's log.
#[derive(Debug, PartialEq)]
pub enum LogLine {
    Trouble(String),
    Recovered,
}

/// How long policy-sync may hold a poll. It is a tenth of `maxStaleness`, so that a policy that does not
/// change is confirmed long before it is stale.
pub fn hold(settings: &Settings) -> Millis {
    settings.max_staleness.0.map_or(MAX_HOLD, |limit| (limit / 10).min(MAX_HOLD))
}

/// Whether the policy is older than `maxStaleness`. A policy that does not change is confirmed only when a held poll
/// ends, so the time of one hold is added.
pub fn is_stale(settings: &Settings, store: &Store, now: Millis) -> bool {
    let limit = settings.max_staleness.0.map(|limit| limit.saturating_add(hold(settings)));
    store.age(now).zip(limit).is_some_and(|(age, limit)| age > limit)
}

/// How long to wait after a failure that follows `earlier` others.
fn pause(earlier: u32, store: &Store, now: Millis) -> Millis {
    let least = (PAUSES.start() << earlier.min(16)).min(*PAUSES.end());
    least + fastrand::Rng::with_seed(store.id() ^ now.unsigned_abs()).i64(0..=least / 2)
}

impl Poller {
    /// `node` is Envoy's node ID, by which `toolgate status` names this proxy.
    pub fn on_node(node: &str) -> Self {
        Self { node: node.chars().take(MAX_NODE).collect(), ..Self::default() }
    }

    /// Compares this worker's root with the one that any worker received last. If they differ twice in a row,
    /// this worker may be polling a replica that lags. For a while it then asks for an answer at once,
    /// instead of waiting for a change.
    pub fn compare(&mut self, latest: Option<Hash>, store: &Store, now: Millis) {
        if std::mem::replace(&mut self.latest.0, latest) != latest {
            self.latest.1 = now;
        }
        let lags = latest.is_some() && latest != store.root() && now - self.latest.1 < CATCH_UP_FOR;
        let before = std::mem::replace(&mut self.lagging_root, store.root().filter(|_| lags));
        self.catching_up = before.is_some() && before == self.lagging_root;
    }

    /// Polls if it is time. `send` takes the body and a timeout, and returns the call's ID.
    pub fn run(
        &mut self,
        settings: &Settings,
        store: &Store,
        now: Millis,
        send: impl FnOnce(&[u8], Millis) -> Option<u32>,
    ) -> Option<LogLine> {
        let catching_up = self.catching_up && self.lagging_root == store.root();
        let due = match &self.waiting {
            // The second test keeps a clock that was set back from stopping the polls.
            None => now >= self.not_before || self.not_before - now > LONGEST_PAUSE,
            Some(sent) => {
                let wants_keys = (!sent.asked_for_keys || now - sent.at >= INTERRUPT_EVERY)
                    && store.key_requests(now).next().is_some();
                sent.may_be_held && (catching_up || wants_keys)
            }
        };
        if !due {
            return None;
        }
        // After a failure the poll is not held, because requests may be getting 503 until an answer arrives.
        let hold = if self.failures == 0 && !catching_up { hold(settings) } else { 0 };
        let poll = Poll { scope: settings.scope.clone(), hold, node: self.node.clone(), ..store.poll(now) };
        let call = serde_json::to_vec(&poll).ok().and_then(|body| send(&body, hold + GRACE));
        let may_be_held = hold > 0 && poll.inventory.is_none() && poll.from.is_none();
        let asked_for_keys = !poll.refresh.is_empty();
        self.waiting =
            call.map(|call| Sent { call, at: now, revision: store.revision(), may_be_held, asked_for_keys });
        match call {
            Some(_) => None,
            None => self.fail(
                store,
                now,
                format!(
                    "Envoy has no usable cluster `{}` (policySync.cluster)",
                    settings.policy_sync.cluster
                ),
            ),
        }
    }

    /// Whether this is the latest poll, and not one that was abandoned.
    pub fn awaits(&self, call: u32) -> bool {
        self.waiting.as_ref().is_some_and(|sent| sent.call == call)
    }

    pub fn receive(&mut self, store: &mut Store, answer: &Answer<'_>, now: Millis) -> Option<LogLine> {
        let sent = self.waiting.take_if(|sent| sent.call == answer.call)?;
        // Another configuration of the filter shares the store, and has moved it on since we asked.
        if sent.revision != store.revision() {
            return None;
        }
        let cause = match answer.status {
            Some(200) => match store.apply(answer.body, now) {
                Ok(progress) => {
                    let idle = progress == Progress::Unchanged;
                    // Answers that come at once and bring nothing must not make a busy loop.
                    self.not_before = if idle && self.failures == 0 { sent.at + 50 } else { now };
                    self.failures = 0;
                    self.conflicts = 0;
                    return self.logged_error.take().map(|_| LogLine::Recovered);
                }
                Err(error) => format!("refused an update from policy-sync: {error}"),
            },
            // That replica lags behind us. The next poll may reach another.
            Some(409) => {
                self.not_before = sent.at + pause(self.conflicts, store, now);
                self.conflicts = self.conflicts.saturating_add(1);
                return self.report(
                    "a policy-sync replica is behind this filter; if all stay so, raise --epoch".to_owned(),
                );
            }
            Some(401) => "policy-sync refused the token (policySync.token, or TOOLGATE_SYNC_TOKEN), \
                 which is missing, wrong, or held to fewer namespaces than this filter governs"
                .to_owned(),
            Some(429) => "policy-sync is busy with other proxies that are starting".to_owned(),
            Some(status) => format!("policy-sync is unreachable or not ready (status {status})"),
            None => "policy-sync is unreachable".to_owned(),
        };
        self.fail(store, now, cause)
    }

    fn fail(&mut self, store: &Store, now: Millis, cause: String) -> Option<LogLine> {
        self.not_before = now + pause(self.failures, store, now);
        self.failures = self.failures.saturating_add(1);
        self.report(cause)
    }

    fn report(&mut self, cause: String) -> Option<LogLine> {
        let cause: String = cause.escape_debug().take(512).collect();
        let earlier = self.logged_error.replace(cause.clone());
        (earlier.as_ref() != Some(&cause)).then_some(LogLine::Trouble(cause))
    }
}

#[cfg(test)]
mod tests;
