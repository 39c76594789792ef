//! Builds each page once, for all the filters that need it.

use std::collections::{HashMap, VecDeque};
use std::io::Write;
use std::sync::{Arc, Mutex, OnceLock};

use prometheus_client::metrics::counter::Counter;
use serde_json::value::RawValue;
use toolgate_policy::sync::SCHEMA;
use toolgate_service::locked;

use super::page::Page;
use super::plan::{Plan, UnitPart};
use super::snapshot::Policy;

/// The cache may take twice the size of the policy, within these bounds.
const CACHE_BYTES: std::ops::RangeInclusive<usize> = 1 << 20..=48 << 20;
/// About what a page takes beside its text.
const ENTRY_BYTES: usize = 512;

#[derive(Default)]
pub struct Pages {
    cache: Mutex<Cache>,
    pub built: Counter,
}

#[derive(Default)]
struct Cache {
    pages: HashMap<Arc<[UnitPart]>, Arc<OnceLock<Arc<Page>>>>,
    /// Each page with its size, oldest first.
    order: VecDeque<(Arc<[UnitPart]>, usize)>,
    bytes: usize,
}

impl Pages {
    pub fn get(&self, policy: &Policy, plan: &Plan) -> Arc<Page> {
        if plan.parts.is_empty() {
            return build(policy, plan);
        }
        let build_once = || {
            self.built.inc();
            build(policy, plan)
        };
        if let Some(page) = &plan.page {
            return page.get_or_init(build_once).clone();
        }
        // Copies of the cluster's bindings are not counted in the size of the policy.
        let has_stand_ins = plan.parts.iter().any(|part| part.stand_in.is_some());
        let wanted = if has_stand_ins { usize::MAX } else { 2 * policy.bytes };
        let limit = wanted.clamp(*CACHE_BYTES.start(), *CACHE_BYTES.end());
        let slot = locked(&self.cache).slot(plan, limit);
        slot.get_or_init(build_once).clone()
    }
}

impl Cache {
    fn slot(&mut self, plan: &Plan, limit: usize) -> Arc<OnceLock<Arc<Page>>> {
        if let Some(slot) = self.pages.get(plan.parts.as_slice()) {
            return slot.clone();
        }
        let parts = Arc::<[UnitPart]>::from(plan.parts.as_slice());
        let bytes = plan.bytes + ENTRY_BYTES;
        self.bytes += bytes;
        while self.bytes > limit
            && let Some((oldest, bytes)) = self.order.pop_front()
        {
            self.pages.remove(&oldest);
            self.bytes -= bytes;
        }
        self.order.push_back((parts.clone(), bytes));
        self.pages.entry(parts).or_default().clone()
    }
}

/// A small page points to the policy's shards, since a fleet of sidecars needs another for each server.
/// A larger one copies them, so that it can be written to a socket in one piece.
fn build(policy: &Policy, plan: &Plan) -> Arc<Page> {
    let is_small = plan.is_small();
    let mut text = Vec::with_capacity(if is_small { 384 } else { plan.bytes + 32 });
    let mut shards = Vec::new();
    // Writing to a vector cannot fail.
    _ = write(&mut text, policy, &plan.parts, |text, json| match is_small {
        true => shards.push((text.len(), json.clone())),
        false => text.extend_from_slice(json.get().as_bytes()),
    });
    Arc::new(Page { text: text.into(), shards })
}

fn write(
    page: &mut Vec<u8>,
    policy: &Policy,
    parts: &[UnitPart],
    mut add_shard: impl FnMut(&mut Vec<u8>, &Arc<RawValue>),
) -> std::io::Result<()> {
    write!(page, r#"{{"schema":{SCHEMA}"#)?;
    for (index, UnitPart { id, len, shards, stand_in }) in parts.iter().enumerate() {
        page.write_all(if index == 0 { br#","servers":{"# } else { b"," })?;
        serde_json::to_writer(&mut *page, id)?;
        write!(page, r#":{{"len":{len},"shards":["#)?;
        let unit = policy.units.get(id);
        for (index, (at, hash)) in shards.iter().enumerate() {
            write!(page, "{}[{at},{hash},", if index == 0 { "" } else { "," })?;
            let json = unit.and_then(|unit| match stand_in.filter(|_| *at == 0) {
                Some(stand_in) => stand_in.json(policy, unit).map(Arc::from),
                None => unit.shards.get(*at)?.json.clone(),
            });
            if let Some(json) = &json {
                add_shard(page, json);
            }
            page.push(b']');
        }
        page.write_all(b"]}")?;
    }
    page.write_all(if parts.is_empty() { b"" } else { b"}" })
}
