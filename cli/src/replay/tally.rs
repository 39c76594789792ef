//! Groups and counts what a replay finds, in bounded memory.

use std::collections::BTreeMap;

use anstyle::Style;
use serde::Serialize;
use toolgate_policy::Reason;
use toolgate_service::style::{BAD, DOUBT, GOOD, counted};

use crate::audit::log::Lines;
use crate::audit::{self, Event};
use crate::output::{self, Cell, table};

/// In each of the three lists, so that no kind of finding can crowd out the calls that break.
const MAX_GROUPS: usize = 2000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Allow,
    /// Refused by the rules, and forwarded by observe mode.
    WouldDeny,
    Deny,
}

impl Outcome {
    pub fn of(allowed: bool, enforced: bool) -> Self {
        match (allowed, enforced) {
            (true, _) => Self::Allow,
            (false, false) => Self::WouldDeny,
            (false, true) => Self::Deny,
        }
    }

    fn cell(self) -> Cell {
        let (style, word): (Style, _) = match self {
            Self::Allow => (GOOD, "allow"),
            Self::WouldDeny => (DOUBT, "would deny"),
            Self::Deny => (BAD, "deny"),
        };
        Cell::styled(style, word)
    }
}

pub enum Finding {
    Same,
    Changed { after: Outcome, reason: Reason, by: Option<String> },
    Undecided(&'static str),
    BeforeTheRules,
    OtherServer,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct Key {
    server: String,
    caller: String,
    action: String,
    before: Outcome,
    after: Option<Outcome>,
    /// The new decision's reason, or why there is none.
    reason: &'static str,
    /// The object behind the new decision, or else behind the recorded one.
    by: String,
}

#[derive(Serialize)]
struct Group {
    calls: u64,
    #[serde(flatten)]
    key: Key,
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
    breaks: BTreeMap<Key, u64>,
    other_changes: BTreeMap<Key, u64>,
    undecided: BTreeMap<Key, u64>,
}

#[derive(Serialize)]
pub struct Report {
    pub lines: Lines,
    pub counts: Counts,
    breaks: Vec<Group>,
    other_changes: Vec<Group>,
    undecided: Vec<Group>,
}

impl Tally {
    pub fn add(&mut self, event: &Event, finding: Finding) {
        let (counts, before) = (&mut self.counts, Outcome::of(event.was_allowed(), event.enforced));
        let (groups, after, reason, by) = match finding {
            Finding::Same => return counts.same += 1,
            Finding::BeforeTheRules => return counts.before_the_rules += 1,
            Finding::OtherServer => return counts.other_servers += 1,
            Finding::Undecided(cause) => {
                counts.undecided += 1;
                (&mut self.undecided, None, cause, None)
            }
            Finding::Changed { after, reason, by } => {
                let breaks = after == Outcome::Deny;
                counts.changed += 1;
                counts.broken += u64::from(breaks);
                (
                    if breaks { &mut self.breaks } else { &mut self.other_changes },
                    Some(after),
                    reason.as_str(),
                    by,
                )
            }
        };
        let was = || (!event.matched_grant.is_empty()).then(|| format!("was {}", event.matched_grant));
        let by = by.or_else(was).unwrap_or_default();
        let key = Key {
            server: event.destination(),
            caller: audit::who(event),
            action: event.action(),
            before,
            after,
            reason,
            by,
        };
        if groups.len() < MAX_GROUPS || groups.contains_key(&key) {
            *groups.entry(key).or_default() += 1;
        } else {
            counts.unlisted += 1;
        }
    }

    pub fn report(self, lines: Lines) -> Report {
        let [breaks, other_changes, undecided] =
            [self.breaks, self.other_changes, self.undecided].map(|groups| {
                let mut groups: Vec<_> =
                    groups.into_iter().map(|(key, calls)| Group { calls, key }).collect();
                groups.sort_by_key(|group| std::cmp::Reverse(group.calls));
                groups
            });
        Report { lines, counts: self.counts, breaks, other_changes, undecided }
    }
}

impl Report {
    pub fn text(&self) -> String {
        let row = |Group { calls, key }: &Group| {
            let after = key.after.map_or(Cell::styled(DOUBT, "?"), Outcome::cell);
            let [server, caller, action, by] = [&key.server, &key.caller, &key.action, &key.by].map(Cell::of);
            vec![Cell::of(calls), server, caller, action, key.before.cell(), after, Cell::of(key.reason), by]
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
        let asides = asides.into_iter().filter(|(count, ..)| *count > 0);
        out + &output::notes(
            &asides.map(|(count, noun, what)| format!("{} {what}", counted(count, noun))).collect::<Vec<_>>(),
        )
    }
}
