//! Counts audit events in memory that does not grow with the log's length.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use serde::Serialize;
use toolgate_policy::audit::{Event, Verdict};
use toolgate_policy::{Millis, Reason};
use toolgate_resources::catalog::Catalog;
use toolgate_resources::object::{Key, Spec};
use toolgate_resources::types::Kind;

use crate::audit;
use crate::audit::log::Lines;
use crate::flags::Selection;
use crate::output::time;

/// The most groups in each list. Events for any further one are counted under [`OTHERS`].
pub const MAX_GROUPS: usize = 10_000;
const OTHERS: &str = "(others)";
const NONE: &str = "(none)";
const MAX_NAME: usize = 600;
const MAX_BARS: i64 = 60;
/// The lengths of time that one bar can stand for, in minutes. Each is a multiple of the one before.
const STEPS: [i64; 12] = [1, 5, 15, 60, 180, 360, 1440, 10_080, 40_320, 524_160, 5_241_600, 524_160_000];

#[derive(Clone, Copy, Default, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum By {
    /// The caller's team
    Team,
    #[default]
    Server,
    Tool,
    Caller,
}

#[derive(Clone, Default, Serialize)]
pub struct Counts {
    /// Uses of a tool, a prompt or a resource, whether or not they were refused.
    pub calls: u64,
    /// Calls that were allowed on a server of a team that the caller is not in.
    pub across_teams: u64,
    /// Messages of any kind that were refused.
    pub refused: u64,
    /// Messages that would have been refused, but for observe mode.
    pub would_refuse: u64,
    /// Both of those, by reason.
    pub reasons: BTreeMap<Reason, u64>,
}

#[derive(Serialize)]
pub struct Group {
    pub name: String,
    #[serde(flatten)]
    pub counts: Counts,
}

#[derive(Serialize)]
pub struct Crossing {
    pub caller_team: String,
    pub server_team: String,
    pub server: String,
    pub calls: u64,
}

#[derive(Serialize)]
pub struct Unused {
    pub kind: &'static str,
    pub name: String,
    pub server: String,
}

#[derive(Serialize)]
pub struct Bar {
    pub start: String,
    pub allowed: u64,
    pub refused: u64,
}

#[derive(Serialize)]
pub struct Usage {
    pub by: By,
    /// The times of the first and the last event that were counted.
    pub first: Option<String>,
    pub last: Option<String>,
    pub lines: Lines,
    pub total: Counts,
    pub groups: Vec<Group>,
    pub across_teams: Vec<Crossing>,
    /// Absent if no policy was read.
    pub unused: Option<Vec<Unused>>,
    pub minutes_in_a_bar: i64,
    pub timeline: Vec<Bar>,
    /// Whether some list had more groups than it can hold.
    pub is_cut: bool,
}

#[derive(Default)]
pub struct Tally {
    by: By,
    period: Range<Millis>,
    seen: Option<(Millis, Millis)>,
    total: Counts,
    groups: BTreeMap<String, Counts>,
    crossings: BTreeMap<[String; 3], u64>,
    /// The grants and sessions that no event has named yet, each with its server.
    unused: Option<BTreeMap<Key, String>>,
    minutes_in_a_bar: i64,
    /// Allowed calls and refusals, by the number of their bar since 1970.
    bars: BTreeMap<i64, (u64, u64)>,
    is_cut: bool,
}

fn name(text: &str) -> String {
    let text = if text.is_empty() { NONE } else { text };
    text.get(..text.floor_char_boundary(MAX_NAME)).unwrap_or_default().to_owned()
}

impl Counts {
    fn add(&mut self, event: &Event, is_call: bool, is_across: bool) {
        self.calls += u64::from(is_call);
        self.across_teams += u64::from(is_across);
        if event.decision == Verdict::Deny {
            self.refused += u64::from(event.enforced);
            self.would_refuse += u64::from(!event.enforced);
            *self.reasons.entry(event.reason).or_default() += 1;
        }
    }
}

impl Tally {
    pub fn new(by: By, period: Range<Millis>) -> Self {
        Self { by, period, minutes_in_a_bar: 1, ..Self::default() }
    }

    /// Notes the grants and sessions that are in force, and could have been used within the period.
    pub fn watch(&mut self, catalog: &Catalog, selection: Selection<'_>) {
        let unused = self.unused.get_or_insert_default();
        let now = toolgate_service::now().min(self.period.end);
        for object in catalog.all(Kind::Grant, None).chain(catalog.all(Kind::Session, None)) {
            let Some(server) = &object.server else { continue };
            if !selection.includes(server.namespace(), server.name()) {
                continue;
            }
            // A grant that only denies has done its job if nobody runs into it.
            let only_denies =
                matches!(&object.spec, Spec::Grant(grant) if grant.allowed_side_effects.is_empty());
            let is_in_force = toolgate_resources::report::of(catalog, object, now).dormant.is_none();
            if is_in_force && !only_denies && object.created.is_none_or(|created| created < self.period.end) {
                unused.insert(object.key.clone(), server.to_string());
            }
        }
    }

    pub fn add(&mut self, event: &Event) {
        let Some(now) = event.millis().filter(|now| self.period.contains(now)) else { return };
        // Such an event is about a list that was allowed, and has an event of its own.
        if event.reason == Reason::ToolChanged {
            return;
        }
        self.seen = Some(self.seen.map_or((now, now), |(first, last)| (first.min(now), last.max(now))));
        let is_call =
            matches!(&*event.rpc_method, "tools/call" | "call_tool" | "prompts/get" | "resources/read");
        let is_allowed = event.decision == Verdict::Allow;
        if is_allowed && let Some(unused) = &mut self.unused {
            // Connecting names whichever grant comes first, so only the use of an item counts for a grant.
            if event.item().is_some() {
                unused.remove(&Key::new(Kind::Grant, &event.namespace, &event.matched_grant));
            }
            unused.remove(&Key::new(Kind::Session, &event.namespace, &event.matched_session));
        }
        if is_allowed && !is_call {
            return;
        }
        let is_across = is_allowed && !event.team_id.is_empty() && !event.caller().acts_in(&event.team_id);
        let group = name(&match self.by {
            By::Team => event.subject_team_id.clone(),
            By::Server => event.destination(),
            By::Tool => {
                let what = event.item().map_or(&*event.rpc_method, |item| item.name());
                format!("{} {what}", event.destination())
            }
            By::Caller => audit::who(event),
        });
        self.total.add(event, is_call, is_across);
        slot(&mut self.groups, group, || OTHERS.to_owned(), &mut self.is_cut).add(event, is_call, is_across);
        if is_across {
            let key = [&event.subject_team_id, &event.team_id, &event.destination()].map(|text| name(text));
            *slot(&mut self.crossings, key, || [OTHERS; 3].map(str::to_owned), &mut self.is_cut) += 1;
        }
        self.add_to_timeline(now, is_allowed);
    }

    /// Bars are merged into longer ones whenever there would be too many.
    fn add_to_timeline(&mut self, now: Millis, is_allowed: bool) {
        let (first, last) = self.seen.unwrap_or_default();
        let fits = |minutes: &i64| (last - first) / (minutes * 60_000) < MAX_BARS;
        let minutes = STEPS.into_iter().find(fits).unwrap_or(self.minutes_in_a_bar);
        let factor = minutes / std::mem::replace(&mut self.minutes_in_a_bar, minutes);
        if factor > 1 {
            for (number, (allowed, refused)) in std::mem::take(&mut self.bars) {
                let bar = self.bars.entry(number.div_euclid(factor)).or_default();
                *bar = (bar.0 + allowed, bar.1 + refused);
            }
        }
        let (allowed, refused) = self.bars.entry(now.div_euclid(minutes * 60_000)).or_default();
        *allowed += u64::from(is_allowed);
        *refused += u64::from(!is_allowed);
    }

    pub fn finish(self, lines: Lines) -> Usage {
        let mut groups: Vec<_> =
            self.groups.into_iter().map(|(name, counts)| Group { name, counts }).collect();
        groups.sort_by_key(|group| Reverse((group.counts.calls, group.counts.refused)));
        let mut across_teams = Vec::new();
        for ([caller_team, server_team, server], calls) in self.crossings {
            across_teams.push(Crossing { caller_team, server_team, server, calls });
        }
        across_teams.sort_by_key(|crossing| Reverse(crossing.calls));
        let ends = self.bars.keys().next().zip(self.bars.keys().next_back());
        let numbers = ends.into_iter().flat_map(|(first, last)| *first..=*last);
        let bar = |number: i64| {
            let (allowed, refused) = self.bars.get(&number).copied().unwrap_or_default();
            Bar { start: time(number * self.minutes_in_a_bar * 60_000), allowed, refused }
        };
        let unused = |(key, server): (Key, String)| Unused {
            kind: key.kind.name(),
            name: key.name.to_string(),
            server,
        };
        Usage {
            by: self.by,
            first: self.seen.map(|(first, _)| time(first)),
            last: self.seen.map(|(_, last)| time(last)),
            lines,
            total: self.total,
            groups,
            across_teams,
            unused: self.unused.map(|all| all.into_iter().map(unused).collect()),
            minutes_in_a_bar: self.minutes_in_a_bar,
            timeline: numbers.map(bar).collect(),
            is_cut: self.is_cut,
        }
    }
}

fn slot<'a, K: Ord, V: Default>(
    all: &'a mut BTreeMap<K, V>,
    key: K,
    others: impl FnOnce() -> K,
    is_cut: &mut bool,
) -> &'a mut V {
    let has_room = all.len() < MAX_GROUPS || all.contains_key(&key);
    *is_cut |= !has_room;
    all.entry(if has_room { key } else { others() }).or_default()
}
