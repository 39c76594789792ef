//! What is known of the keys of each issuer that a server names.

use std::collections::BTreeMap;
use std::sync::Arc;

use toolgate_policy::Millis;
use toolgate_policy::auth::KeySetId;
use toolgate_policy::sync::KeySet;
use toolgate_resources::KeySource;
use toolgate_resources::problem::plain;

use crate::delivery::snapshot::{KeyState, Policy};

#[derive(Default)]
pub(super) struct KeyStates {
    /// Polls read it too, so it is copied before each change.
    pub all: Arc<BTreeMap<KeySetId, KeyState>>,
}

impl KeyStates {
    /// Keeps just the sources that servers name. Returns whether that changed anything.
    pub fn follow(&mut self, policy: &Policy) -> bool {
        let sources = policy.units.values().flat_map(|server| &server.key_sources);
        let named: BTreeMap<_, _> = sources.map(|(id, source)| (*id, source)).collect();
        if named.keys().eq(self.all.keys()) {
            return false;
        }
        let all = Arc::make_mut(&mut self.all);
        all.retain(|id, _| named.contains_key(id));
        for (id, source) in named {
            let unfetched =
                || KeyState { source: source.clone(), set: None, trouble: None, wanted: Arc::default() };
            all.entry(id).or_insert_with(unfetched);
        }
        true
    }

    pub fn record(&mut self, source: &KeySource, set: Option<KeySet>, trouble: Option<String>, now: Millis) {
        let Some(keys) = Arc::make_mut(&mut self.all).get_mut(&source.id()) else { return };
        if let Some(cause) = trouble.as_ref().filter(|_| keys.trouble != trouble) {
            tracing::warn!(issuer = plain(&source.issuer), "cannot fetch keys: {cause}");
        }
        if keys.set.take_if(|last| last.stamp.is_too_old(now)).is_some() && set.is_none() {
            let issuer = plain(&source.issuer);
            tracing::error!(issuer, "the last good keys are too old, so this issuer's tokens are refused");
        }
        keys.set = set.or(keys.set.take());
        keys.trouble = trouble;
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
        let mut states = KeyStates { all: Arc::new([(source.id(), state)].into()) };
        let set = KeySet { stamp: KeyStamp { hash: 1, fetched: 0 }, keys: Vec::new() };
        states.record(&source, Some(set), None, 0);
        for (now, is_kept) in [(MAX_KEY_AGE, true), (MAX_KEY_AGE + 1, false)] {
            states.record(&source, None, Some("status 500".to_owned()), now);
            assert_eq!(states.all[&source.id()].set.is_some(), is_kept);
        }
    }
}
