//! The keys that bind MCP sessions, as a worker has received them.

use toolgate_policy::Millis;
use toolgate_policy::binding::{Keys, MAX_KEYS};

/// A temporary key is only accepted at first. New tags use it after this long, when every worker has it too.
const SETTLING: Millis = 10_000;

#[derive(Default)]
pub struct KeyRing {
    keys: Option<Keys>,
    /// When a temporary key that was not known before last came.
    newcomer: Millis,
}

impl KeyRing {
    pub fn keys(&self) -> Option<&Keys> {
        self.keys.as_ref()
    }

    /// Keys from a secret replace all others. A temporary key joins the earlier ones, so that sessions outlive a
    /// restart of a policy-sync that has no secret.
    pub fn receive(&mut self, header: &str, now: Millis) {
        let Some(received) = Keys::from_header(header) else { return };
        let held = self.keys.as_mut().filter(|held| held.temporary && received.temporary);
        let Some((Keys { keys, .. }, key)) = held.zip(received.keys.first().copied()) else {
            self.keys = Some(received);
            return;
        };
        if !keys.contains(&key) {
            keys.truncate(MAX_KEYS - 1);
            keys.insert(keys.len().min(1), key);
            self.newcomer = now;
        } else if now.saturating_sub(self.newcomer) >= SETTLING {
            keys.sort_by_key(|known| *known != key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_temporary_key_is_accepted_before_it_is_used_and_a_secret_replaces_it() {
        let mut ring = KeyRing::default();
        for (secret, temporary, now, expected) in [
            ("a", true, 0, "a"),
            ("b", true, 60_000, "a b"),
            ("b", true, 65_000, "a b"),
            ("b", true, 70_000, "b a"),
            ("", false, 71_000, "b a"),
            ("c", false, 72_000, "c"),
        ] {
            ring.receive(&Keys { temporary, ..Keys::from_secrets(secret) }.to_header(), now);
            assert!(ring.keys().unwrap().keys == Keys::from_secrets(expected).keys, "at {now}");
        }
    }
}
