//! The keys that bind MCP sessions to their callers, and the header in which policy-sync delivers them.
//!
//! A secret gives one key for every namespace, and from that key follows one for each single namespace. A filter
//! whose token is held to a namespace gets only the latter, and so can make no tag for another namespace.

use std::hash::Hasher;

use sha2::{Digest, Sha256};
use siphasher::sip128::{Hasher128, SipHasher24};

/// A header of the answer to a poll. The keys are not in the body, where an older filter would refuse them.
pub const HEADER: &str = "x-toolgate-binding-keys";
pub const MAX_KEYS: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub struct Key(u128);

impl Key {
    pub fn from_secret(secret: &str) -> Self {
        let digest = Sha256::digest(format!("toolgate binds MCP sessions\n{secret}"));
        Self(digest.iter().take(16).fold(0, |key, byte| key << 8 | u128::from(*byte)))
    }

    pub fn for_namespace(self, namespace: &str) -> Self {
        Self(self.tag(&[namespace.as_bytes()]))
    }

    /// A message authentication code over the parts, each with its length. It is SipHash-2-4 with 128 bits of
    /// output, which is made for short inputs and is computed on every request in a session.
    pub fn tag(self, parts: &[&[u8]]) -> u128 {
        let mut hasher = SipHasher24::new_with_key(&self.0.to_le_bytes());
        for part in parts {
            hasher.write(&(part.len() as u32).to_le_bytes());
            hasher.write(part);
        }
        hasher.finish128().as_u128()
    }
}

/// New tags are made with the first key, and a tag of any key is accepted.
#[derive(Clone, Default, PartialEq)]
pub struct Keys {
    pub keys: Vec<Key>,
    /// The keys are those of one namespace, and not of all.
    pub for_one_namespace: bool,
    /// policy-sync has no secret, and has made a key up. It will have another after a restart.
    pub temporary: bool,
}

impl Keys {
    /// One key for each secret, where the secrets are separated by white space.
    pub fn from_secrets(secrets: &str) -> Self {
        let keys = secrets.split_ascii_whitespace().take(MAX_KEYS).map(Key::from_secret).collect();
        Self { keys, ..Self::default() }
    }

    pub fn for_namespace(&self, namespace: &str) -> Self {
        Self { keys: self.of(namespace).collect(), for_one_namespace: true, temporary: self.temporary }
    }

    /// The keys for the servers of a namespace.
    pub fn of(&self, namespace: &str) -> impl Iterator<Item = Key> {
        self.keys.iter().map(|key| if self.for_one_namespace { *key } else { key.for_namespace(namespace) })
    }

    pub fn to_header(&self) -> String {
        let flags = [(self.for_one_namespace, "namespace"), (self.temporary, "temporary")];
        let flags = flags.into_iter().filter(|(is_set, _)| *is_set).map(|(_, name)| name.to_owned());
        flags.chain(self.keys.iter().map(|key| format!("{:032x}", key.0))).collect::<Vec<_>>().join(" ")
    }

    /// `None` if the header holds no key.
    pub fn from_header(header: &str) -> Option<Self> {
        let words = header.split(' ');
        let keys = words.clone().filter(|word| word.len() == 32);
        let keys: Vec<_> =
            keys.filter_map(|word| u128::from_str_radix(word, 16).ok()).map(Key).take(MAX_KEYS).collect();
        let has = |flag| words.clone().any(|word| word == flag);
        (!keys.is_empty()).then(|| Self {
            keys,
            for_one_namespace: has("namespace"),
            temporary: has("temporary"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_namespaces_keys_serve_that_namespace_alone() {
        let all = Keys::from_secrets("first\nsecond\n");
        let own = Keys::from_header(&all.for_namespace("team-a").to_header()).unwrap();
        assert!(own.of("team-a").eq(all.of("team-a")));
        assert!(own.of("team-b").all(|key| all.of("team-b").all(|theirs| key != theirs)));
        assert!(own.keys.iter().all(|key| !all.keys.contains(key)));
    }

    #[test]
    fn a_tag_depends_on_where_its_parts_end() {
        let key = Key::from_secret("secret");
        assert_ne!(key.tag(&[b"ab", b"c"]), key.tag(&[b"a", b"bc"]));
    }
}
