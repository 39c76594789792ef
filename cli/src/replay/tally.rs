//! Groups and counts what a replay finds, in bounded memory.

use std::collections::BTreeMap;

use serde::Serialize;
use toolgate_policy::Reason;
use toolgate_policy::audit::Event;
use toolgate_service::style::{BAD, DOUBT, GOOD, counted};

use crate::audit;
use crate::audit::log::Lines;
use crate::output::{self, Cell, table};

/// In each of the three lists, so that no kind of change can crowd out the calls that break.
const MAX_GROUPS: usize = 2000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Treatment {
    Allow,
    /// Refused by the rules, and forwarded by observe mode.
    WouldDeny,
    Deny,
}

impl Treatment {
    pub fn of(allowed: bool, enforced: bool) -> Self {
        match (allowed, enforced) {
            (true, _) => Self::Allow,
            (false, false) => Self::WouldDeny,
            (false, true) => Self::Deny,
        }
    }

    fn cell(self) -> Cell {
        match self {
            Self::Allow => Cell::styled(GOOD, "allow"),
            Self::WouldDeny => Cell::styled(DOUBT, "would deny"),
            Self::Deny => Cell::styled(BAD, "deny"),
        }
    }
}

pub enum Comparison {
    Same,
    Changed { after: Treatment, reason: Reason, by: Option<String> },
    Undecided(&'static str),
    BeforeTheRules,
    OtherServer,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct GroupKey {
    server: String,
    caller: String,
    action: String,
    before: Treatment,
    after: Option<Treatment>,
    /// The new decision's reason, or why there is none.
    reason: &'static str,
    /// The object behind the new decision, or else behind the recorded one.
    by: String,
}

#[derive(Serialize)]
struct Group {
    calls: u64,
    #[serde(flatten)]
    key: GroupKey,
}

#[derive(Default, Serialize)]
pub struct Counts {
    pub same: u64,
    pub changed: u64,
    /// Those of the changed calls that were forwarded and would be refused.
    pub broken: u64,
    pub undecided: u64,
    pub before_the_rules: u64,
    pub other_servers: u64,
    /// Changed or undecided calls that came once their list was full.
    pub unlisted: u64,
}

#[derive(Default)]
pub struct Tally {
    counts: Counts,
    breaks: BTreeMap<GroupKey, u64>,
    other_changes: BTreeMap<GroupKey, u64>,
    undecided: BTreeMap<GroupKey, u64>,
}

#[derive(Serialize)]
pub struct Differences {
    pub lines: Lines,
    pub counts: Counts,
    breaks: Vec<Group>,
    other_changes: Vec<Group>,
    undecided: Vec<Group>,
}

impl Tally {
    pub fn add(&mut self, event: &Event, comparison: Comparison) {
        let counts = &mut self.counts;
        let before = Treatment::of(event.was_allowed(), event.enforced);
        let (groups, after, reason, by) = match comparison {
            Comparison::Same => return counts.same += 1,
            Comparison::BeforeTheRules => return counts.before_the_rules += 1,
            Comparison::OtherServer => return counts.other_servers += 1,
            Comparison::Undecided(cause) => {
                counts.undecided += 1;
                (&mut self.undecided, None, cause, None)
            }
            Comparison::Changed { after, reason, by } => {
                counts.changed += 1;
                let groups = if after == Treatment::Deny {
                    counts.broken += 1;
                    &mut self.breaks
                } else {
                    &mut self.other_changes
                };
                (groups, Some(after), reason.as_str(), by)
            }
        };
        let was = || (!event.matched_grant.is_empty()).then(|| format!("was {}", event.matched_grant));
        let by = by.or_else(was).unwrap_or_default();
        let server = event.destination();
        let key =
            GroupKey { server, caller: audit::who(event), action: event.action(), before, after, reason, by };
        if groups.len() < MAX_GROUPS || groups.contains_key(&key) {
            *groups.entry(key).or_default() += 1;
        } else {
            counts.unlisted += 1;
        }
    }

    pub fn report(self, lines: Lines) -> Differences {
        let sorted = |groups: BTreeMap<GroupKey, u64>| {
            let mut groups: Vec<_> = groups.into_iter().map(|(key, calls)| Group { calls, key }).collect();
            groups.sort_by_key(|group| std::cmp::Reverse(group.calls));
            groups
        };
        Differences {
            lines,
            counts: self.counts,
            breaks: sorted(self.breaks),
            other_changes: sorted(self.other_changes),
            undecided: sorted(self.undecided),
        }
    }
}

impl Differences {
    pub fn text(&self) -> String {
        let row = |Group { calls, key }: &Group| {
            let after = key.after.map_or(Cell::styled(DOUBT, "?"), Treatment::cell);
            let mut cells = vec![Cell::of(calls)];
            cells.extend([&key.server, &key.caller, &key.action].map(Cell::of));
            cells.extend([key.before.cell(), after, Cell::of(key.reason), Cell::of(&key.by)]);
            cells
        };
        let mut out = String::new();
        let lists = [
            ("Would break", &self.breaks),
            ("Other changes", &self.other_changes),
            ("Undecided", &self.undecided),
        ];
        for (title, groups) in lists.into_iter().filter(|(_, groups)| !groups.is_empty()) {
            let headings = ["CALLS", "SERVER", "CALLER", "ACTION", "BEFORE", "AFTER", "REASON", "BY"];
            out += &format!("{title}:\n{}\n", table(headings, groups.iter().map(row)));
        }
        let Counts { same, changed, broken, undecided, before_the_rules, other_servers, unlisted } =
            self.counts;
        let events = counted(self.lines.events, "event");
        out += &format!(
            "{events}: {changed} changed ({broken} would break), {undecided} undecided, {same} the same\n"
        );
        let full = format!("counted and not listed, past {MAX_GROUPS} groups");
        let asides = [
            (unlisted, "call", &*full),
            (before_the_rules, "event", "refused before any rule was asked"),
            (other_servers, "event", "for other servers"),
            (self.lines.damaged, "damaged event", "skipped"),
            (self.lines.other, "other line", "skipped"),
        ];
        for (count, noun, what) in asides {
            if count > 0 {
                out += &output::note(&format!("{} {what}", counted(count, noun)));
            }
        }
        out
    }
}
