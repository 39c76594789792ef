//! The part of an answer that holds its shards.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::value::RawValue;

/// The start of an update as JSON, up to the end of its servers. Its closing brace is still to come.
pub struct Page {
    pub(super) text: Bytes,
    /// The shards that were left out of the text, each with the position where it belongs.
    pub(super) shards: Vec<(usize, Arc<RawValue>)>,
}

impl Page {
    fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let text = |range| self.text.get(range).unwrap_or_default();
        let mut from = 0;
        let shards = self.shards.iter().map(|(at, json)| (*at, json.get().as_bytes()));
        let with_end = shards.chain([(self.text.len(), &[][..])]);
        with_end.flat_map(move |(at, json)| [text(std::mem::replace(&mut from, at)..at), json])
    }

    /// Only a small page is copied for this.
    pub fn to_bytes(&self) -> Bytes {
        if self.shards.is_empty() { self.text.clone() } else { Vec::from_iter(self.pieces()).concat().into() }
    }
}
