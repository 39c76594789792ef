//! Keeps apart the callers of a server's several issuers, each of which chooses its IDs by itself.
//!
//! The first issuer's IDs stand as they are. Another issuer's are *qualified*: they are written `ISSUER#ID`.

use crate::auth::{Issuer, OAuth};
use crate::{Caller, Claim};

impl OAuth {
    /// The issuers whose IDs are qualified.
    fn further_issuers(&self) -> &[Issuer] {
        self.issuers.get(1..).filter(|_| !self.shared_subjects).unwrap_or_default()
    }

    /// The issuer and its own ID, if `id` is qualified.
    pub fn unqualify<'a>(&self, id: &'a str) -> Option<(&'a str, &'a str)> {
        self.further_issuers().iter().find_map(|issuer| {
            let (start, rest) = id.split_at_checked(issuer.id.len())?;
            Some((start, rest.strip_prefix('#')?)).filter(|_| start == issuer.id)
        })
    }

    /// Turns the names in a token of this issuer into those that the server's rules use.
    pub fn qualify(&self, issuer: &str, caller: &mut Caller) {
        if self.further_issuers().iter().any(|further| further.id == issuer) {
            for name in caller.names_mut() {
                *name = format!("{issuer}#{name}");
            }
        } else if !self.further_issuers().is_empty() {
            self.drop_imitations(caller);
        }
    }

    /// The first issuer could give out a name that looks like a qualified one. Such a name counts as unreadable.
    fn drop_imitations(&self, caller: &mut Caller) {
        let imitates = |name: &mut String| self.unqualify(name).is_some();
        let dropped = [
            (Claim::Human, caller.human.take_if(imitates).is_some()),
            (Claim::Agent, caller.agent.take_if(imitates).is_some()),
            (Claim::Teams, caller.teams.extract_if(.., |team| imitates(&mut team.id)).count() > 0),
            (Claim::Groups, caller.groups.extract_if(.., imitates).count() > 0),
            (Claim::Roles, caller.roles.extract_if(.., imitates).count() > 0),
        ];
        for (claim, is_dropped) in dropped {
            if is_dropped && !caller.is_unknown(claim) {
                caller.unknown.push(claim);
            }
        }
    }

    /// The caller as its own issuer names it. `None` if none of its names is qualified.
    pub fn unqualified(&self, caller: &Caller) -> Option<Caller> {
        if self.further_issuers().is_empty() {
            return None;
        }
        let mut plain = caller.clone();
        for name in plain.names_mut() {
            if let Some((_, own)) = self.unqualify(name) {
                *name = own.to_owned();
            }
        }
        (plain != *caller).then_some(plain)
    }
}

impl Caller {
    /// Every name that an issuer chooses: the IDs, the groups and the roles.
    fn names_mut(&mut self) -> impl Iterator<Item = &mut String> {
        let ids = self.human.iter_mut().chain(&mut self.agent).chain(&mut self.token_team);
        let teams = self.teams.iter_mut().map(|team| &mut team.id);
        ids.chain(teams).chain(&mut self.groups).chain(&mut self.roles)
    }
}
