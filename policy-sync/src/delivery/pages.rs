//! The part of an answer that holds its shards. It is built once, and shared by all the filters that need it.

use std::collections::{HashMap, VecDeque};
use std::io::Write;
use std::sync::{Arc, Mutex, OnceLock};

use bytes::Bytes;
use prometheus_client::metrics::counter::Counter;
use toolgate_policy::sync::SCHEMA;

use super::plan::{Contents, Plan, ServerPart};
use super::snapshot::{Policy, Shard};
use crate::locked;

/// The cache of large pages may take twice the size of the policy, within these bounds.
const CACHE_BYTES: std::ops::RangeInclusive<usize> = 1 << 20..=48 << 20;
/// Pages up to this size have a cache of their own, which is small. They are quick to build again, and a fleet of
/// sidecars asks for a different one for each server.
const SMALL_PAGE_BYTES: usize = 32 << 10;
const SMALL_CACHE_BYTES: usize = 256 << 10;
/// About what a page takes beside its text.
const ENTRY_BYTES: usize = 512;

#[derive(Default)]
pub struct Pages {
    large: Mutex<Cache>,
    small: Mutex<Cache>,
    pub built: Counter,
}

#[derive(Default)]
struct Cache {
    pages: HashMap<Arc<Contents>, Arc<OnceLock<Bytes>>>,
    /// Each page with its size, oldest first.
    order: VecDeque<(Arc<Contents>, usize)>,
    bytes: usize,
}

impl Pages {
    /// The start of an update as JSON, up to the end of its servers. Its closing brace is still to come.
    pub fn get(&self, policy: &Policy, plan: &Plan) -> Bytes {
        if plan.contents.0.is_empty() {
            return build(policy, plan);
        }
        let (cache, limit) = match plan.bytes {
            ..=SMALL_PAGE_BYTES => (&self.small, SMALL_CACHE_BYTES),
            _ => (&self.large, (2 * policy.bytes).clamp(*CACHE_BYTES.start(), *CACHE_BYTES.end())),
        };
        let slot = locked(cache).slot(plan, limit);
        let page = slot.get_or_init(|| {
            self.built.inc();
            build(policy, plan)
        });
        page.clone()
    }
}

impl Cache {
    fn slot(&mut self, plan: &Plan, limit: usize) -> Arc<OnceLock<Bytes>> {
        if let Some(slot) = self.pages.get(&plan.contents) {
            return slot.clone();
        }
        let (contents, bytes) = (Arc::new(plan.contents.clone()), plan.bytes + ENTRY_BYTES);
        self.bytes += bytes;
        while self.bytes > limit
            && let Some((oldest, bytes)) = self.order.pop_front()
        {
            self.pages.remove(&oldest);
            self.bytes -= bytes;
        }
        self.order.push_back((contents.clone(), bytes));
        self.pages.entry(contents).or_default().clone()
    }
}

fn build(policy: &Policy, plan: &Plan) -> Bytes {
    let mut page = Vec::with_capacity(plan.bytes + 32);
    // Writing to a vector cannot fail.
    _ = write(&mut page, policy, &plan.contents.0);
    page.into()
}

fn write(page: &mut Vec<u8>, policy: &Policy, parts: &[ServerPart]) -> std::io::Result<()> {
    write!(page, r#"{{"schema":{SCHEMA}"#)?;
    for (index, ServerPart { id, len, shards }) in parts.iter().enumerate() {
        page.write_all(if index == 0 { br#","servers":{"# } else { b"," })?;
        serde_json::to_writer(&mut *page, id)?;
        write!(page, r#":{{"len":{len},"shards":["#)?;
        let server = policy.servers.get(id);
        for (index, (at, hash)) in shards.iter().enumerate() {
            let json = server.and_then(|server| server.shards.get(*at)).map_or("", Shard::text);
            write!(page, "{}[{at},{hash},{json}]", if index == 0 { "" } else { "," })?;
        }
        page.write_all(b"]}")?;
    }
    page.write_all(if parts.is_empty() { b"" } else { b"}" })
}
