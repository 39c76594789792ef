//! The hash by which objects, shards and key sets are compared.

use sha2::{Digest, Sha256};
use toolgate_policy::sync::Hash;

/// The first 64 bits of the SHA-256 of a value's JSON. Tenants choose the content, so it must resist collisions.
pub fn digest(value: &impl serde::Serialize) -> Hash {
    let sum = Sha256::digest(serde_json::to_vec(value).unwrap_or_default());
    sum.first_chunk().copied().map_or(0, Hash::from_le_bytes)
}
