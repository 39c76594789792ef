//! Other ways in which a caller could be understood. Denies are held against each, so that a caller gains nothing
//! from a claim that is missing, or from the way in which its names are written.

use crate::weighed::Weighed;
use crate::{Caller, Claim, Membership, Server};

/// Each reading is `None` where it would be the same as the one before it, as all are for most callers.
#[derive(Default)]
pub(super) struct Readings {
    /// The caller, with its missing claims and a typed agent's name marked as unknown.
    pub doubted: Option<Caller>,
    /// That caller, who also has each part of a name such as `eng|temps`.
    pub split: Option<Caller>,
    /// That caller, with no issuer before its names. Only denies read this one.
    pub unqualified: Option<Caller>,
}

impl Readings {
    pub fn of(server: &Server, caller: &Caller) -> Self {
        if server.weighed.facts.is_empty() {
            return Self::default();
        }
        let doubted = doubted(server, caller);
        let caller = doubted.as_ref().unwrap_or(caller);
        let split = split(&server.weighed, caller);
        let unqualified = server.rules().auth.oauth().and_then(|oauth| oauth.unqualified(caller));
        let unqualified = unqualified.map(|plain| self::split(&server.weighed, &plain).unwrap_or(plain));
        Self { doubted, split, unqualified }
    }
}

fn doubted(server: &Server, caller: &Caller) -> Option<Caller> {
    let mut unknown: Vec<_> = server.missing_claims(caller).collect();
    if caller.agent_is_typed && server.weighed.has(Claim::Agent) {
        unknown.push(Claim::Agent);
    }
    if unknown.is_empty() {
        return None;
    }
    let mut doubted = caller.clone();
    let missing = server.weighed.from_the_token.iter().filter(|(list, _)| unknown.contains(list));
    doubted.withheld_claims.extend(missing.map(|(_, name)| name.clone()));
    doubted.unknown.append(&mut unknown);
    Some(doubted)
}

fn split(weighed: &Weighed, caller: &Caller) -> Option<Caller> {
    let of = |claim, names: &mut dyn ExactSizeIterator<Item = &String>| {
        if weighed.has(claim) { parts(names) } else { Vec::new() }
    };
    let groups = of(Claim::Groups, &mut caller.groups.iter());
    let roles = of(Claim::Roles, &mut caller.roles.iter());
    let teams = of(Claim::Teams, &mut caller.teams.iter().map(|team| &team.id));
    if groups.is_empty() && roles.is_empty() && teams.is_empty() {
        return None;
    }
    let mut split = caller.clone();
    split.groups.extend(groups);
    split.roles.extend(roles);
    split.teams.extend(teams.into_iter().map(Membership::of));
    Some(split)
}

/// The names that may have been run together in these entries of a list.
///
/// In a list of several entries, the sender has shown how it separates names. So there a space, or the commas of
/// an LDAP name, belong to the name.
fn parts(entries: &mut dyn ExactSizeIterator<Item = &String>) -> Vec<String> {
    const SEPARATORS: &str = ",;|\"'[](){}\n\t";
    let is_alone = entries.len() == 1;
    let mut parts = Vec::new();
    for entry in entries.filter(|entry| is_alone || !entry.contains('=')) {
        let pieces = entry.split(|c| SEPARATORS.contains(c)).map(str::trim);
        let phrases = pieces.clone().filter(|_| is_alone).flat_map(phrases);
        let ldap_names = entry.split([';', '|']).map(str::trim).filter(|piece| piece.contains('='));
        parts
            .extend(pieces.chain(phrases).chain(ldap_names).filter(|part| !part.is_empty() && part != entry));
    }
    parts.sort_unstable();
    parts.dedup();
    parts.into_iter().map(str::to_owned).collect()
}

/// Each word, and each run of a few words, since a name such as `Domain Users` has spaces of its own.
fn phrases(text: &str) -> impl Iterator<Item = &str> {
    const MOST_WORDS: usize = 4;
    let is_a_gap = |c: char| c.is_whitespace() || c == '=';
    let after_gaps = text.match_indices(is_a_gap).filter_map(|(at, gap)| text.get(at + gap.len()..));
    [text].into_iter().chain(after_gaps).flat_map(move |rest| {
        let ends = rest.match_indices(is_a_gap).map(|(at, _)| at).chain([rest.len()]);
        ends.take(MOST_WORDS).filter_map(|end| rest.get(..end))
    })
}
