//! Works out which facts about a caller the restrictions of a server depend on.

use crate::Claim;
use crate::rules::{Permit, Rules};

/// The facts about a caller that could lead to a refusal on one server. Doubt about any other fact changes nothing
/// there, and so costs nothing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Weighed {
    pub facts: Vec<Claim>,
    /// The claims with groups or roles that some condition reads through `caller.claims`, by name.
    pub from_the_token: Vec<(Claim, String)>,
}

impl Weighed {
    /// `restricting` are the permits that can make a call fail.
    pub(crate) fn on(rules: &Rules, restricting: &[&Permit]) -> Self {
        let mut from_the_token = Vec::new();
        for list in Claim::LISTS {
            for name in rules.auth.oauth().map(|oauth| oauth.claims.of(list)).unwrap_or_default() {
                if rules.conditions().any(|condition| condition.reads_from_the_token(|read| read == name)) {
                    from_the_token.push((list, name.clone()));
                }
            }
        }
        let of_permits = restricting.iter().flat_map(|permit| permit.principals());
        let principals = of_permits.chain(rules.forbids.iter().map(|forbid| &forbid.to));
        let holders = restricting.iter().filter_map(|permit| rules.bindings.holders_of(permit));
        let sets = holders.chain(rules.bindings.all_servers.as_deref().filter(|_| rules.default_allow));
        let is_asked_for = |claim| {
            principals.clone().any(|principal| principal.asks_for(claim))
                || sets.clone().any(|set| set.asks_for(claim))
        };
        // Where callers have no way to state their groups, nobody holds a role through one, so nobody avoids it.
        let can_be_stated = |claim| {
            !Claim::LISTS.contains(&claim)
                || rules.auth.oauth().is_some()
                || rules.auth.has_a_header_for(claim)
        };
        let is_weighed = |claim: &Claim| {
            can_be_stated(*claim) && is_asked_for(*claim)
                || rules.conditions().any(|condition| condition.reads(*claim))
                || from_the_token.iter().any(|(list, _)| list == claim)
        };
        Self { facts: Claim::ALL.iter().copied().filter(is_weighed).collect(), from_the_token }
    }

    pub(crate) fn has(&self, claim: Claim) -> bool {
        self.facts.contains(&claim)
    }
}
