//! The keys that bind MCP sessions to their callers, and the header in which policy-sync delivers them.
//!
//! A secret gives one key for every namespace, and from that key follows one for each single namespace. A filter
//! whose token is held to some namespaces gets only the latter, and so can make no tag for another namespace.

use std::hash::Hasher;

use sha2::{Digest, Sha256};
use siphasher::sip128::{Hasher128, SipHasher24};

/// A header of the answer to a poll. The keys are not in the body, where an older filter would refuse them.
pub const HEADER: &str = "x-toolgate-binding-keys";
pub const MAX_KEYS: usize = 8;
/// The most namespaces that a token can be held to. Their keys must fit into one header.
pub const MAX_NAMESPACES: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub struct Key(u128);

impl Key {
    pub fn from_secret(secret: &str) -> Self {
        let digest = Sha256::digest(format!("toolgate binds MCP sessions\n{secret}"));
        Self(digest.iter().take(16).fold(0, |key, byte| key << 8 | u128::from(*byte)))
    }

    pub(crate) fn for_namespace(self, namespace: &str) -> Self {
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
    /// Keys that each serve one namespace. A filter has either these or `keys`, which serve all.
    pub of_namespaces: Vec<(String, Key)>,
    /// policy-sync has no secret, and has made a key up. It will have another after a restart.
    pub temporary: bool,
}

impl Keys {
    /// One key for each secret, where the secrets are separated by white space.
    pub fn from_secrets(secrets: &str) -> Self {
        let keys = secrets.split_ascii_whitespace().take(MAX_KEYS).map(Key::from_secret).collect();
        Self { keys, ..Self::default() }
    }

    pub fn for_namespaces<'a>(&self, namespaces: impl IntoIterator<Item = &'a str>) -> Self {
        let of_one = |namespace: &'a str| self.of(namespace).map(|key| (namespace.to_owned(), key));
        let of_namespaces = namespaces.into_iter().flat_map(of_one).collect();
        Self { keys: Vec::new(), of_namespaces, temporary: self.temporary }
    }

    /// The keys for the servers of a namespace.
    pub fn of(&self, namespace: &str) -> impl Iterator<Item = Key> {
        let own = self.of_namespaces.iter().filter(move |(name, _)| name == namespace).map(|(_, key)| *key);
        self.keys.iter().map(|key| key.for_namespace(namespace)).chain(own)
    }

    pub fn to_header(&self) -> String {
        let for_all = self.keys.iter().map(|key| format!("{:032x}", key.0));
        let for_one = self.of_namespaces.iter().map(|(name, key)| format!("{name}:{:032x}", key.0));
        let words = self.temporary.then(|| "temporary".to_owned()).into_iter().chain(for_all).chain(for_one);
        words.collect::<Vec<_>>().join(" ")
    }

    /// `None` if the header holds no key.
    pub fn from_header(header: &str) -> Option<Self> {
        let key = |word: &str| u128::from_str_radix(word, 16).ok().filter(|_| word.len() == 32).map(Key);
        let named =
            |word: &str| word.split_once(':').and_then(|(name, hex)| Some((name.to_owned(), key(hex)?)));
        let words = || header.split(' ');
        let keys = Self {
            keys: words().filter_map(key).take(MAX_KEYS).collect(),
            of_namespaces: words().filter_map(named).take(MAX_KEYS * MAX_NAMESPACES).collect(),
            temporary: words().any(|word| word == "temporary"),
        };
        (!keys.keys.is_empty() || !keys.of_namespaces.is_empty()).then_some(keys)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_namespaces_keys_serve_that_namespace_alone() {
        let all = Keys::from_secrets("first\nsecond\n");
        let own = Keys::from_header(&all.for_namespaces(["team-a", "team-c"]).to_header()).unwrap();
        assert!(own.of("team-a").eq(all.of("team-a")) && own.of("team-c").eq(all.of("team-c")));
        assert_eq!(own.of("team-b").count(), 0);
        assert!(own.keys.is_empty() && own.of_namespaces.iter().all(|(_, key)| !all.keys.contains(key)));
    }

    #[test]
    fn a_tag_depends_on_where_its_parts_end() {
        let key = Key::from_secret("secret");
        assert_ne!(key.tag(&[b"ab", b"c"]), key.tag(&[b"a", b"bc"]));
    }
}
