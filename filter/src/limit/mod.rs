//! Limits on the number of tool calls. They are counted in memory that an Envoy's workers share (`local`), or
//! for all proxies together in Envoy's rate-limit service (`service`).

mod local;
pub mod service;

pub use local::Counters;
use toolgate_policy::rules::Limit;
use toolgate_policy::{Caller, Millis, Per, Reason, Session};

use crate::refusal::{Refusal, Remedy};

/// What one request adds to one counter.
pub struct Charge<'a> {
    limit: &'a Limit,
    /// The ID of whoever the counter is for. Callers who have no such ID share the counter of the empty one.
    holder: &'a str,
    /// The limit is for each agent, but the holder is a person, who could otherwise type a new agent's name at will.
    is_for_typed_agents: bool,
    calls: u32,
}

/// `tools` has an entry for each call in the request.
pub fn charges<'a, 't>(
    limits: &'a [Limit],
    caller: &'a Caller,
    session: Option<&'a Session>,
    tools: impl Iterator<Item = &'t str> + Clone,
) -> Vec<Charge<'a>> {
    let charge = |limit: &'a Limit| {
        let is_for_typed_agents = limit.per == Per::Agent && caller.agent_is_typed;
        let holder = match limit.per {
            Per::Human => caller.human.as_deref(),
            Per::Agent if is_for_typed_agents => caller.human.as_deref(),
            Per::Agent => caller.agent.as_deref(),
            Per::Team => caller.team(),
            Per::Session => session.map(Session::name),
        };
        let calls = tools.clone().filter(|tool| limit.counts(tool)).count() as u32;
        Charge { limit, holder: holder.unwrap_or_default(), is_for_typed_agents, calls }
    };
    limits.iter().map(charge).filter(|charge| charge.calls > 0).collect()
}

impl Charge<'_> {
    /// Hands over what tells this counter from all others. The number of calls is left out, so that changing it
    /// does not reset a count.
    fn identify<T>(&self, server: &str, hash: impl FnOnce(&[&[u8]]) -> T) -> T {
        let every = self.limit.every.to_le_bytes();
        let per = if self.is_for_typed_agents { "typed agent" } else { self.limit.per.as_str() };
        let mut parts = vec![server.as_bytes(), per.as_bytes(), &every, self.holder.as_bytes()];
        parts.extend(self.limit.tools.iter().map(String::as_bytes));
        hash(&parts)
    }

    fn refusal(&self, wait: Millis) -> Refusal {
        let Limit { per, every, calls, .. } = self.limit;
        let advice = if self.calls > *calls {
            "This batch alone has more; send fewer calls at once."
        } else {
            "Wait, and then try again."
        };
        let noun = if *calls == 1 { "call" } else { "calls" };
        let seconds = every / 1000;
        limited(format!("The limit is {calls} {noun} in {seconds} s for each {per}. {advice}"), wait)
    }
}

fn limited(sentence: String, wait: Millis) -> Refusal {
    let seconds = wait.max(1).unsigned_abs().div_ceil(1000);
    Refusal { remedy: Some(Remedy::Wait(seconds)), ..Refusal::new(Reason::RateLimited, sentence) }
}
