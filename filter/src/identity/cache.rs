//! Tokens that have been verified, for each server apart. The caller checks that an entry still holds.

use std::hash::BuildHasher;
use std::rc::Rc;

use foldhash::HashMap;
use toolgate_policy::ServerId;

use super::Identity;

/// The most bytes that each of the cache's two generations holds.
const MAX_BYTES: usize = 4 << 20;

/// When the young generation is full, it replaces the old one. An old entry that is used becomes young again.
#[derive(Default)]
pub struct TokenCache {
    young: HashMap<u64, Entry>,
    old: HashMap<u64, Entry>,
    young_bytes: usize,
}

struct Entry {
    server: ServerId,
    token: Box<str>,
    identity: Rc<Identity>,
}

impl TokenCache {
    pub fn get(&mut self, server: &ServerId, token: &str) -> Option<Rc<Identity>> {
        let key = key(server, token);
        if !self.young.contains_key(&key) {
            let entry = self.old.remove(&key)?;
            self.insert(key, entry);
        }
        let entry = self.young.get(&key)?;
        (entry.server == *server && same(entry.token.as_bytes(), token.as_bytes()))
            .then(|| entry.identity.clone())
    }

    pub fn put(&mut self, server: &ServerId, token: &str, identity: Rc<Identity>) {
        self.insert(key(server, token), Entry { server: server.clone(), token: token.into(), identity });
    }

    fn insert(&mut self, key: u64, entry: Entry) {
        let caller = &entry.identity.caller;
        let strings = caller.teams.len() * 2
            + caller.groups.len()
            + caller.roles.len()
            + caller.scopes.len()
            + caller.withheld_claims.len();
        // The token, its payload, the caller made from that, and a copy of the caller with its teams.
        let bytes = 512 + 4 * entry.token.len() + 64 * strings;
        if self.young_bytes + bytes > MAX_BYTES {
            self.old = std::mem::take(&mut self.young);
            self.young_bytes = 0;
        }
        self.young_bytes += bytes;
        self.young.insert(key, entry);
    }
}

/// Only the end of the signature is hashed. It is already random, so hashing more would only take longer.
fn key(server: &ServerId, token: &str) -> u64 {
    let tail = token.as_bytes().get(token.len().saturating_sub(48)..).unwrap_or_default();
    foldhash::quality::FixedState::default().hash_one((server, tail))
}

/// Compares in constant time. This is also faster than Wasm's `memcmp`, which goes byte by byte.
fn same(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len() && a.iter().zip(b).fold(0, |differences, (a, b)| differences | (a ^ b)) == 0
}

#[cfg(test)]
mod tests {
    use super::super::Proof;
    use super::*;

    #[test]
    fn the_cache_is_bounded_keeps_what_is_used_and_serves_one_server() {
        let identity = Rc::new(Identity { caller: Default::default(), session: None, proof: Proof::Headers });
        let server = ServerId::new("a", "b");
        let mut cache = TokenCache::default();
        let token = |n: usize| format!("{n:01000}");
        for n in 0..10_000 {
            cache.put(&server, &token(n), identity.clone());
            assert!(cache.get(&server, &token(0)).is_some());
        }
        assert!((cache.young.len() + cache.old.len()) * 3000 <= 2 * MAX_BYTES);
        assert!(cache.get(&server, &token(1)).is_none());
        assert!(cache.get(&ServerId::new("a", "c"), &token(0)).is_none());
        assert!(cache.get(&server, &token(0).replacen('0', "1", 1)).is_none());
    }
}
