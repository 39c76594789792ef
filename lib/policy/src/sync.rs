//! What the filter and policy-sync say to each other. `docs/concepts/delivery.md` explains the protocol.
//!
//! A server's policy is a list of shards: first its rules, then its buckets of sessions. Each shard has a
//! hash of its position and content. Teams and the cluster's bindings have shards too: see [`crate::unit`].
//! The XOR of all these hashes is the policy's root.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::auth::{Key, KeySetId};
use crate::glob::glob_matches;
use crate::unit::UnitId;
use crate::{Millis, ServerId, is_default};

/// The version of everything in this crate that is serialized.
pub const SCHEMA: u32 = 1;
pub const PATH: &str = "/v1/policy";
/// The longest that policy-sync holds a poll.
pub const MAX_HOLD: Millis = 5000;
/// The most characters of a node ID that are sent.
pub const MAX_NODE: usize = 160;

/// An issuer's keys are used for this long after they were last fetched. It may have withdrawn one since.
pub const MAX_KEY_AGE: Millis = 24 * 3_600_000;
/// After this long, a filter asks for its keys again even if they have not changed, to learn of a later fetch.
const KEY_RENEWAL_AGE: Millis = 600_000;

pub type Hash = u64;

/// The filter's request. policy-sync ignores fields that it does not know.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Poll {
    /// The newest schema that the filter reads.
    pub schema: u32,
    pub scope: Scope,
    /// How long the answer may wait for a change.
    pub hold: Millis,
    /// Absent before the first policy.
    pub root: Option<Hash>,
    /// The last answer's cursor, which the filter does not read.
    pub cursor: String,
    /// Every shard hash that the filter has, when the root alone has not been enough.
    #[serde(skip_serializing_if = "is_default")]
    pub inventory: Option<BTreeMap<UnitId, Vec<Hash>>>,
    #[serde(skip_serializing_if = "is_default")]
    pub keys: BTreeMap<KeySetId, KeyStamp>,
    /// The key sets that policy-sync should fetch again, because a token named a key that they lack.
    #[serde(skip_serializing_if = "is_default")]
    pub refresh: Vec<KeySetId>,
    /// The highest [format level](crate::format) that the filter reads.
    pub level: u32,
    /// Asks for a copy of the cluster's bindings in each server's rules, as a filter of a lower level gets them.
    #[serde(skip_serializing_if = "is_default")]
    pub copies: bool,
    /// Where to go on loading a first policy. It is the last answer's `next`, and takes the place of an inventory.
    #[serde(skip_serializing_if = "is_default")]
    pub from: Option<ShardId>,
    /// A random number that tells this filter from all others.
    #[serde(skip_serializing_if = "is_default")]
    pub id: Option<u64>,
    /// Envoy's node ID, for the admin who asks which proxies lag.
    #[serde(skip_serializing_if = "is_default")]
    pub node: String,
}

/// A unit, and a position among its shards.
pub type ShardId = (UnitId, usize);

/// The servers that a filter asks for, which are all that it is sent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Scope {
    pub server: Option<ServerId>,
    /// Globs, in which `*` stands for any run of characters.
    pub namespaces: Option<Vec<String>>,
}

impl Scope {
    pub fn governs(&self, namespace: &str) -> bool {
        self.namespaces.as_ref().is_none_or(|globs| globs.iter().any(|glob| glob_matches(glob, namespace)))
    }

    pub fn includes(&self, server: &ServerId) -> bool {
        self.server.as_ref().is_none_or(|only| only == server)
            && (self.namespaces.is_none() || self.governs(server.namespace()))
    }
}

/// policy-sync's answer.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Update<'a> {
    pub schema: u32,
    /// Present on the answer that completes a policy. Without it, poll again from `next` or with an inventory.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seal: Option<Seal>,
    #[serde(borrow, default, rename = "servers", skip_serializing_if = "BTreeMap::is_empty")]
    pub units: BTreeMap<UnitId, UnitUpdate<'a>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub keys: BTreeMap<KeySetId, KeySet>,
    /// The first shard that did not fit into this page of a first policy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<ShardId>,
    /// The highest format level that policy-sync writes. It is 0 if policy-sync or the filter is below level 2.
    #[serde(default, skip_serializing_if = "is_default")]
    pub level: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Seal {
    pub root: Hash,
    pub cursor: String,
    /// For how long policy-sync has been cut off from its source.
    pub age: Millis,
}

/// The shards of one unit that have changed.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UnitUpdate<'a> {
    /// How many shards the unit now has. Zero removes the unit.
    pub len: usize,
    /// Position, hash and content. A server has [`crate::rules::Rules`] at 0, and a list of [`crate::Session`] after that.
    /// A team has one [`crate::teams::Team`], and a set of bindings has [`crate::cluster_bindings::Bucket`]s.
    #[serde(borrow)]
    pub shards: Vec<(usize, Hash, &'a RawValue)>,
}

/// An issuer's keys. They are not part of the root, because each replica of policy-sync fetches them at a
/// different time. The filter keeps whichever set was fetched last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeySet {
    pub stamp: KeyStamp,
    pub keys: Vec<Arc<Key>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyStamp {
    pub hash: Hash,
    pub fetched: Millis,
}

impl KeyStamp {
    pub fn is_too_old(self, now: Millis) -> bool {
        now.saturating_sub(self.fetched) > MAX_KEY_AGE
    }

    /// policy-sync sends a key set that was fetched later and has another hash. So a poll that leaves the hash out
    /// is sent the same keys again, with the time of their latest fetch.
    pub fn for_a_poll(self, now: Millis) -> Self {
        if now.saturating_sub(self.fetched) > KEY_RENEWAL_AGE { Self { hash: 0, ..self } } else { self }
    }
}
