//! What is known of the keys of each issuer that a server names.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tokio::sync::Notify;
use toolgate_policy::Millis;
use toolgate_policy::auth::KeySetId;
use toolgate_policy::sync::KeySet;
use toolgate_resources::KeySource;
use toolgate_resources::problem::plain;

use crate::delivery::snapshot::{Policy, PublishedKeys};

/// What is known of one issuer's keys.
pub struct KeyState {
    pub source: KeySource,
    /// The last good keys, unless they are too old.
    pub set: Option<KeySet>,
    /// What went wrong with the last fetch.
    pub trouble: Option<String>,
    /// Asks for a fetch ahead of time.
    pub wanted: Arc<Notify>,
}

#[derive(Default)]
pub(super) struct KeyStates {
    pub all: BTreeMap<KeySetId, KeyState>,
    /// The sources for which no fetching task has been started yet.
    new: BTreeSet<KeySetId>,
    /// A copy for polls to read.
    pub published: Arc<BTreeMap<KeySetId, PublishedKeys>>,
    /// How many key sets have been asked for without success, and have no earlier keys to fall back on.
    pub missing: usize,
}

impl KeyStates {
    /// Keeps just the sources that servers name. Returns whether that changed anything.
    pub fn follow(&mut self, policy: &Policy) -> bool {
        let sources = policy.units.values().flat_map(|server| &server.key_sources);
        let named: BTreeMap<_, _> = sources.map(|(id, source)| (*id, source)).collect();
        if named.keys().eq(self.all.keys()) {
            return false;
        }
        self.all.retain(|id, _| named.contains_key(id));
        for (id, source) in named {
            self.all.entry(id).or_insert_with(|| {
                self.new.insert(id);
                KeyState { source: source.clone(), set: None, trouble: None, wanted: Arc::default() }
            });
        }
        self.publish();
        true
    }

    pub fn take_sources(&mut self) -> BTreeMap<KeySetId, (KeySource, Arc<Notify>, bool)> {
        let new = std::mem::take(&mut self.new);
        self.all
            .iter()
            .map(|(id, keys)| (*id, (keys.source.clone(), keys.wanted.clone(), new.contains(id))))
            .collect()
    }

    pub fn record(&mut self, source: &KeySource, set: Option<KeySet>, trouble: Option<String>, now: Millis) {
        let Some(keys) = self.all.get_mut(&source.id()) else { return };
        if let Some(cause) = trouble.as_ref().filter(|_| keys.trouble != trouble) {
            tracing::warn!(issuer = plain(&source.issuer), "cannot fetch keys: {cause}");
        }
        if keys.set.take_if(|last| last.stamp.is_too_old(now)).is_some() && set.is_none() {
            let issuer = plain(&source.issuer);
            tracing::error!(issuer, "the last good keys are too old, so this issuer's tokens are refused");
        }
        keys.set = set.or(keys.set.take());
        keys.trouble = trouble;
        self.publish();
    }

    fn publish(&mut self) {
        let copy = |keys: &KeyState| PublishedKeys { set: keys.set.clone(), wanted: keys.wanted.clone() };
        self.published = Arc::new(self.all.iter().map(|(id, keys)| (*id, copy(keys))).collect());
        let has_none = |keys: &KeyState| keys.set.as_ref().is_none_or(|set| set.keys.is_empty());
        self.missing = self.all.values().filter(|keys| keys.trouble.is_some() && has_none(keys)).count();
    }
}

#[cfg(test)]
mod tests {
    use toolgate_policy::sync::{KeyStamp, MAX_KEY_AGE};

    use super::*;

    #[test]
    fn the_last_good_keys_outlast_failed_fetches_only_until_they_are_too_old() {
        let source = KeySource { issuer: "https://idp.example.test".to_owned(), jwks_uri: None };
        let state = KeyState { source: source.clone(), set: None, trouble: None, wanted: Arc::default() };
        let mut states = KeyStates { all: [(source.id(), state)].into(), ..KeyStates::default() };
        let set = KeySet { stamp: KeyStamp { hash: 1, fetched: 0 }, keys: Vec::new() };
        states.record(&source, Some(set), None, 0);
        for (now, is_kept) in [(MAX_KEY_AGE, true), (MAX_KEY_AGE + 1, false)] {
            states.record(&source, None, Some("status 500".to_owned()), now);
            assert_eq!(states.published[&source.id()].set.is_some(), is_kept);
        }
    }
}
