//! Keeps track of the filters that have polled lately, for the metrics and for `toolgate status`.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use toolgate_policy::format;
use toolgate_policy::sync::{Hash, MAX_NODE, Poll};
use toolgate_service::locked;

use super::audience::Audience;
use super::cursor::Progress;
use super::snapshot::Snapshot;
use crate::filters::{Filter, SyncState};

const FORGET_AFTER: Duration = Duration::from_secs(60);
/// Tokens that are held to namespaces share one such allowance, and the other tokens have another.
const MAX_RECORDS: usize = 30_000;
const MAX_RECORDS_OF_A_TENANT: usize = MAX_RECORDS / 4;

/// The namespaces that a token is held to, or `None` for a token that reads everything.
pub type Tenant = Option<Arc<str>>;

#[derive(Default)]
pub struct Fleet(Mutex<Records>);

#[derive(Default)]
struct Records {
    by_tenant: BTreeMap<Tenant, HashMap<u64, Record>>,
    swept: Option<Instant>,
    /// When a filter last found no room.
    overflowed: Option<Instant>,
    first_poll: Option<Instant>,
    /// The most filters that some replica knew of, as the cursors of our first minute tell.
    expected: usize,
}

#[derive(Clone)]
pub struct Record {
    id: u64,
    node: Arc<str>,
    address: IpAddr,
    pub audience: Arc<Audience>,
    root: Option<Hash>,
    /// How far we had read when the filter was last seen to have our policy.
    confirmed: Option<Arc<Progress>>,
    /// How many polls in a row have brought it nothing that it took.
    fruitless_polls: u32,
    open_polls: u32,
    heard: Instant,
    hung_up: bool,
}

/// An open poll. If it is dropped before it is answered, the filter has hung up.
pub struct Visit<'a> {
    fleet: &'a Fleet,
    tenant: Tenant,
    id: u64,
    answered: bool,
}

impl Fleet {
    pub fn visit(
        &self,
        tenant: Tenant,
        id: u64,
        address: IpAddr,
        poll: &Poll,
        audience: &Arc<Audience>,
    ) -> Visit<'_> {
        let now = Instant::now();
        let mut records = locked(&self.0);
        records.sweep(now);
        if records.get(&tenant, id).is_none() && records.has_room(&tenant, now) {
            let record = Record {
                id,
                node: poll.node.chars().take(MAX_NODE).collect::<String>().into(),
                address,
                audience: audience.clone(),
                root: None,
                confirmed: None,
                fruitless_polls: 0,
                open_polls: 0,
                heard: now,
                hung_up: false,
            };
            records.by_tenant.entry(tenant.clone()).or_default().insert(id, record);
        }
        if let Some(record) = records.get(&tenant, id) {
            record.fruitless_polls =
                if record.root == poll.root { record.fruitless_polls.saturating_add(1) } else { 0 };
            record.root = poll.root;
            record.audience = audience.clone();
            record.hung_up = false;
            record.open_polls += 1;
        }
        Visit { fleet: self, tenant, id, answered: false }
    }

    pub fn len(&self) -> usize {
        locked(&self.0).by_tenant.values().map(HashMap::len).sum()
    }

    /// Takes note that a filter's last replica knew of `count` filters. That replica may have been this one,
    /// before a restart.
    pub fn hear_of(&self, count: usize, is_proven: impl FnOnce() -> bool) {
        let mut records = locked(&self.0);
        let is_new = records.first_poll.get_or_insert_with(Instant::now).elapsed() < FORGET_AFTER;
        if is_new && count > records.expected && is_proven() {
            records.expected = count;
        }
    }

    /// How many filters there were before we started. It is 0 once we would have forgotten them anyway.
    pub fn expected(&self) -> usize {
        let records = locked(&self.0);
        if records.first_poll.is_some_and(|at| at.elapsed() < FORGET_AFTER) { records.expected } else { 0 }
    }

    /// Whether a connected filter enforces a policy from before `wanted`.
    pub fn has_a_filter_before(&self, wanted: &Progress, snapshot: &Snapshot) -> bool {
        let has_come_as_far = |progress: &Progress| {
            wanted.marks.iter().all(|(feed, mark)| {
                progress.marks.get(feed).is_some_and(|ours| ours.position >= mark.position)
            })
        };
        let (records, _) = self.records();
        let mut enforcing = records.iter().filter(|record| !record.hung_up && record.root.is_some());
        enforcing.any(|record| !record.progress(snapshot).is_some_and(has_come_as_far))
    }

    /// Every record, and whether those are all the filters.
    pub fn records(&self) -> (Vec<Record>, bool) {
        let mut records = locked(&self.0);
        records.sweep(Instant::now());
        let all = records.by_tenant.values().flat_map(HashMap::values).cloned().collect();
        (all, records.overflowed.is_none_or(|at| at.elapsed() > FORGET_AFTER))
    }

    pub fn audiences_below_our_level(&self) -> Vec<Arc<Audience>> {
        let mut records = locked(&self.0);
        records.sweep(Instant::now());
        let all = records.by_tenant.values().flat_map(HashMap::values);
        let old = all.filter(|record| record.audience.format.level < format::LEVEL && !record.hung_up);
        let distinct: HashMap<_, _> =
            old.map(|record| (Arc::as_ptr(&record.audience), &record.audience)).collect();
        distinct.into_values().cloned().collect()
    }
}

impl Records {
    fn get(&mut self, tenant: &Tenant, id: u64) -> Option<&mut Record> {
        self.by_tenant.get_mut(tenant)?.get_mut(&id)
    }

    fn has_room(&mut self, tenant: &Tenant, now: Instant) -> bool {
        let own = self.by_tenant.get(tenant).map_or(0, HashMap::len);
        let of_tenants =
            || self.by_tenant.iter().filter(|(other, _)| other.is_some()).map(|(_, all)| all.len());
        let has_room = match tenant {
            None => own < MAX_RECORDS,
            Some(_) => own < MAX_RECORDS_OF_A_TENANT && of_tenants().sum::<usize>() < MAX_RECORDS,
        };
        if !has_room {
            self.overflowed = Some(now);
        }
        has_room
    }

    fn sweep(&mut self, now: Instant) {
        if self.swept.is_none_or(|at| now - at > FORGET_AFTER / 10) {
            self.swept = Some(now);
            self.by_tenant.retain(|_, records| {
                records.retain(|_, record| record.open_polls > 0 || now - record.heard < FORGET_AFTER);
                !records.is_empty()
            });
        }
    }
}

impl Visit<'_> {
    /// Notes that the filter has the policy of this progress.
    pub fn confirm(&self, progress: &Arc<Progress>) {
        if let Some(record) = locked(&self.fleet.0).get(&self.tenant, self.id) {
            record.confirmed = Some(progress.clone());
            record.fruitless_polls = 0;
        }
    }

    pub fn answered(mut self) {
        self.answered = true;
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        if let Some(record) = locked(&self.fleet.0).get(&self.tenant, self.id) {
            record.open_polls = record.open_polls.saturating_sub(1);
            record.heard = Instant::now();
            record.hung_up = !self.answered && record.open_polls == 0;
        }
    }
}

impl Record {
    fn has(&self, snapshot: &Snapshot) -> bool {
        snapshot.progress.is_some() && self.root == Some(self.audience.view(&snapshot.policy).root)
    }

    pub fn state(&self, snapshot: &Snapshot) -> SyncState {
        match self.root {
            _ if self.hung_up => SyncState::Disconnected,
            None => SyncState::Loading,
            Some(_) if self.has(snapshot) => SyncState::Current,
            Some(_) if self.open_polls > 0 || self.fruitless_polls > 0 => SyncState::Lagging,
            Some(_) => SyncState::Silent,
        }
    }

    /// How far a replica had read when the filter last had its policy. `None` if etcd has been restored since,
    /// because positions from before would pass for later ones.
    pub fn progress<'a>(&'a self, snapshot: &'a Snapshot) -> Option<&'a Progress> {
        let ours = snapshot.progress.as_deref()?;
        let theirs = if self.has(snapshot) { ours } else { self.confirmed.as_deref()? };
        (theirs.restores == ours.restores).then_some(theirs)
    }

    pub fn silence(&self) -> Duration {
        if self.open_polls > 0 { Duration::ZERO } else { self.heard.elapsed() }
    }

    pub fn describe(&self, snapshot: &Snapshot) -> Filter {
        Filter {
            id: format!("{:016x}", self.id),
            node: self.node.to_string(),
            address: self.address.to_string(),
            scope: self.audience.scope.clone(),
            state: self.state(snapshot),
            silent_ms: self.silence().as_micros().div_ceil(1000) as u64,
            unreadable_servers: self.audience.view(&snapshot.policy).unreadable.len(),
            has_change: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delivery::audience::Audiences;

    #[test]
    fn a_tenant_that_makes_up_filters_takes_no_room_from_others() {
        let (fleet, poll) = (Fleet::default(), Poll::default());
        let audience = Audiences::default().of(&poll);
        let visit = |tenant: Option<&str>, id| {
            fleet.visit(tenant.map(Arc::from), id, [127, 0, 0, 1].into(), &poll, &audience).answered();
        };
        (0..2 * MAX_RECORDS_OF_A_TENANT as u64).for_each(|id| visit(Some("flood"), id));
        visit(Some("other"), 1);
        visit(None, 1);
        let (records, complete) = fleet.records();
        assert_eq!((records.len(), complete), (MAX_RECORDS_OF_A_TENANT + 2, false));
    }
}
