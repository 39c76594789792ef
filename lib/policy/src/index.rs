//! Finds the permits and forbids that may name a caller, without looking at the others.

use std::borrow::Cow;

use crate::permit::Principal;
use crate::{Caller, quick_hash};

/// The key under which a principal is indexed. It is something that every caller who matches the principal
/// has.
#[derive(Hash)]
enum Key<'a> {
    Ids(Option<Cow<'a, str>>, Option<&'a str>, Option<&'a str>),
    Group(&'a str),
    Role(&'a str),
}

impl<'a> Key<'a> {
    fn of(principal: &'a Principal) -> Self {
        match (principal.groups.first(), principal.roles.first()) {
            (Some(group), _) => Self::Group(group),
            (_, Some(role)) => Self::Role(role),
            _ => {
                let team = principal.teams.first().map(|team| &**team);
                Self::Ids(principal.human.as_deref().map(fold_address), principal.agent.as_deref(), team)
            }
        }
    }
}

/// Key hashes with positions, sorted. A collision adds a candidate, which the evaluator then rejects.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Index(Box<[(u64, usize)]>);

impl Index {
    pub(crate) fn new<'a>(entries: impl Iterator<Item = &'a [Principal]>) -> Self {
        let keyed = |(at, principals): (usize, &'a [Principal])| {
            principals.iter().map(move |p| (quick_hash(Key::of(p)), at))
        };
        let mut keys: Box<[_]> = entries.enumerate().flat_map(keyed).collect();
        keys.sort_unstable();
        Self(keys)
    }

    /// Positions in ascending order, each once.
    pub(crate) fn candidates(&self, caller: &Caller) -> Vec<usize> {
        if self.0.is_empty() {
            return Vec::new();
        }
        // Entries with the same key are adjacent, and this collects where each such run starts. A caller may
        // list a group many times, so duplicates are removed before the runs are read.
        let mut runs = Vec::new();
        let mut look = |key: Key<'_>| {
            let hash = quick_hash(key);
            let start = self.0.partition_point(|entry| entry.0 < hash);
            if self.0.get(start).is_some_and(|entry| entry.0 == hash) {
                runs.push(start);
            }
        };
        let human = caller.human.as_deref().map(fold_address);
        for human in or_unset(human.as_deref()) {
            for agent in or_unset(caller.agent.as_deref()) {
                for team in or_unset(caller.teams.iter().map(|team| &*team.id)) {
                    look(Key::Ids(human.map(Cow::from), agent, team));
                }
            }
        }
        for group in &caller.groups {
            look(Key::Group(group));
        }
        for role in &caller.roles {
            look(Key::Role(role));
        }
        let run = |start: usize| self.0.get(start..)?.chunk_by(|a, b| a.0 == b.0).next();
        distinct(distinct(runs).into_iter().filter_map(run).flatten().map(|entry| entry.1).collect())
    }
}

/// An ID that is an e-mail address in lower case, and any other ID as it is.
pub(crate) fn fold_address(id: &str) -> Cow<'_, str> {
    let needs_folding = id.bytes().any(|byte| byte.is_ascii_uppercase()) && id.contains('@');
    if needs_folding { id.to_ascii_lowercase().into() } else { id.into() }
}

pub(crate) fn distinct(mut positions: Vec<usize>) -> Vec<usize> {
    positions.sort_unstable();
    positions.dedup();
    positions
}

fn or_unset<'a>(values: impl IntoIterator<Item = &'a str>) -> impl Iterator<Item = Option<&'a str>> {
    values.into_iter().map(Some).chain([None])
}
