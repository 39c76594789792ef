//! The gRPC messages of Envoy's rate-limit service, `envoy.service.ratelimit.v3`.
//!
//! Each descriptor carries its own limit, so the service needs no configuration for any team.

use prost::Message;
use toolgate_policy::{Millis, Reason, Sha256};

use super::Charge;
use crate::refusal::Refusal;

#[cfg(target_os = "wasi")]
pub const PATH: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
/// The service's units of time, by their numbers in the protocol.
const UNITS: [(i32, Millis); 4] = [(1, 1000), (2, 60_000), (3, 3_600_000), DAY];
const DAY: (i32, Millis) = (4, 86_400_000);
const OK: i32 = 1;
const OVER_LIMIT: i32 = 2;
/// A reply to the largest question has about 40 KiB. Decoding one takes several times its size.
const MAX_REPLY: usize = 1 << 20;

#[derive(Message)]
struct Request {
    #[prost(string, tag = "1")]
    domain: String,
    #[prost(message, repeated, tag = "2")]
    descriptors: Vec<Descriptor>,
}

#[derive(Clone, Message)]
struct Descriptor {
    #[prost(message, repeated, tag = "1")]
    entries: Vec<Entry>,
    #[prost(message, optional, tag = "2")]
    limit: Option<Rate>,
}

#[derive(Clone, Message)]
struct Entry {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
}

#[derive(Clone, Message)]
struct Rate {
    #[prost(uint32, tag = "1")]
    requests_per_unit: u32,
    #[prost(int32, tag = "2")]
    unit: i32,
}

#[derive(Message)]
struct Reply {
    /// In shadow mode this is OK, whatever the statuses say.
    #[prost(int32, tag = "1")]
    overall_code: i32,
    #[prost(message, repeated, tag = "2")]
    statuses: Vec<Status>,
}

#[derive(Message)]
struct Status {
    #[prost(int32, tag = "1")]
    code: i32,
    #[prost(message, optional, tag = "2")]
    current_limit: Option<Rate>,
}

/// A question to the service.
pub struct Question {
    /// The body of the gRPC request.
    pub body: Vec<u8>,
    /// For each descriptor, the answer if it is over its limit.
    refusals: Vec<Refusal>,
}

/// The service counts only by whole seconds, minutes, hours and days. Any other period is a part of such a unit,
/// with a counter of its own. Returns the unit, and the start and end of the period that holds `now`.
fn period(every: Millis, now: Millis) -> ((i32, Millis), Millis, Millis) {
    let every = every.max(1);
    let unit = UNITS.into_iter().find(|(_, unit)| unit % every == 0 || *unit >= 60 * every).unwrap_or(DAY);
    let within = now.rem_euclid(unit.1);
    let start = now - within % every;
    (unit, start, start.saturating_add(every).min((now - within).saturating_add(unit.1)))
}

/// Tells a period from the others of its unit. The service keeps stats for each name until it restarts, so the names
/// must repeat. It keeps the counts of different units apart by itself.
///
/// The names repeat only every second unit. Otherwise a call that reached the service just after the end of a unit
/// would be counted in the last period of the next.
fn period_name(start: Millis, unit: Millis) -> String {
    (start.rem_euclid(2 * unit) / 1000).to_string()
}

impl Question {
    pub fn new(domain: &str, server: &str, charges: &[Charge<'_>], now: Millis) -> Self {
        let mut descriptors = Vec::new();
        let mut refusals = Vec::new();
        for charge in charges {
            let ((unit, length), start, end) = period(charge.limit.every, now);
            let counter = charge.identify(server, |parts| {
                Sha256::of(Vec::from_iter(parts.iter().flat_map(|part| {
                    (part.len() as u32).to_le_bytes().into_iter().chain(part.iter().copied())
                })))
            });
            let part = (length != charge.limit.every).then(|| ("period", period_name(start, length)));
            let entries = [("server", server.to_owned()), ("counter", counter.hex())].into_iter().chain(part);
            let descriptor = Descriptor {
                entries: entries.map(|(key, value)| Entry { key: key.to_owned(), value }).collect(),
                limit: Some(Rate { requests_per_unit: charge.limit.calls, unit }),
            };
            // Older versions of the service cannot add more than one to a single descriptor.
            descriptors.extend(std::iter::repeat_n(descriptor, charge.calls as usize));
            refusals.extend(std::iter::repeat_n(charge.refusal(end - now), charge.calls as usize));
        }
        let message = Request { domain: domain.to_owned(), descriptors }.encode_to_vec();
        Self { body: [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat(), refusals }
    }

    /// `reply` is the body of the gRPC reply, which is empty if the call failed.
    pub fn outcome(&self, reply: &[u8]) -> Result<(), Refusal> {
        let message =
            reply.strip_prefix(&[0]).and_then(|rest| rest.get(4..)).filter(|_| reply.len() <= MAX_REPLY);
        let Reply { overall_code, statuses } =
            message.and_then(|bytes| Reply::decode(bytes).ok()).unwrap_or_default();
        if overall_code == OVER_LIMIT {
            return Err(self.refusal(&statuses));
        }
        if overall_code != OK
            || statuses.len() != self.refusals.len()
            || statuses.iter().any(|status| !matches!(status.code, OK | OVER_LIMIT))
        {
            return Err(Reason::RateLimitUnavailable.into());
        }
        // The service answers OK for a domain that it does not know, and counts nothing.
        if statuses.iter().any(|status| status.code == OK && status.current_limit.is_none()) {
            let sentence = "The rate-limit service did not count this call. Its configuration must declare the filter's domain.";
            return Err(Refusal::new(Reason::RateLimitUnavailable, sentence));
        }
        Ok(())
    }

    /// The refusal with the longest wait among the limits that are exceeded, or among all if the service names none.
    fn refusal(&self, statuses: &[Status]) -> Refusal {
        let is_over = |at: usize| statuses.get(at).is_some_and(|status| status.code == OVER_LIMIT);
        let refusals = self.refusals.iter().enumerate();
        let longest = refusals.max_by_key(|(at, refusal)| (is_over(*at), refusal.seconds_to_wait()));
        longest.map_or_else(|| Reason::RateLimited.into(), |(_, refusal)| refusal.clone())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use toolgate_policy::Per;
    use toolgate_policy::rules::Limit;

    use super::*;

    fn question(every: Millis, now: Millis) -> Question {
        let limit = Limit { per: Per::Human, every, tools: Vec::new(), calls: 5 };
        let charge = Charge { limit: &limit, holder: "user-1", is_for_typed_agents: false, calls: 1 };
        Question::new("toolgate", "a/notes", &[charge], now)
    }

    #[test]
    fn one_caller_has_few_descriptors_and_each_period_has_a_count_of_its_own() {
        for (every, most) in [(10_000, 12), (60_000, 1), (7000, 1030), (61_000, 2834)] {
            let mut descriptors = BTreeSet::new();
            // The service counts by the descriptor and the unit.
            let mut counts = BTreeMap::new();
            let mut now = 0;
            while now < 5000 * every {
                let ((_, unit), _, end) = period(every, now);
                let body = question(every, now).body;
                assert_eq!(body, question(every, end - 1).body);
                assert_eq!(counts.insert((body.clone(), now / unit), now), None);
                descriptors.insert(body);
                now = end;
            }
            assert_eq!(descriptors.len(), most, "{every}");
        }
    }

    #[test]
    fn the_overall_code_decides() {
        let reason = |overall_code, code| {
            let status = Status { code, current_limit: Some(Rate::default()) };
            let reply = Reply { overall_code, statuses: vec![status] }.encode_to_vec();
            question(1000, 0).outcome(&[&[0; 5][..], &reply].concat()).err().map(|refusal| refusal.reason)
        };
        assert_eq!(reason(OK, OVER_LIMIT), None);
        assert_eq!(reason(OVER_LIMIT, OK), Some(Reason::RateLimited));
        assert_eq!(reason(0, OK), Some(Reason::RateLimitUnavailable));
    }

    #[test]
    fn a_period_never_crosses_the_end_of_the_unit_in_which_the_service_counts() {
        for every in [1, 2, 7, 45, 60, 90, 420, 3600, 5000, 86_400].map(|seconds| seconds * 1000) {
            for now in (0..3 * DAY.1).step_by(999_983) {
                let ((_, unit), start, end) = period(every, now);
                assert!(start <= now && now < end && end - start <= every, "{every} {now}");
                assert_eq!(start / unit, (end - 1) / unit, "{every} {now}");
                assert_eq!(period(every, end).1, end);
            }
        }
    }
}
