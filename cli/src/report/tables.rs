//! The report as tables, for the terminal and for the HTML page.

use std::cmp::Reverse;

use toolgate_service::style::counted;

use super::tally::{By, Counts, MAX_GROUPS, Usage};
use crate::output::{self, Cell};

pub struct Table {
    pub title: String,
    pub headings: Vec<&'static str>,
    pub rows: Vec<Vec<String>>,
}

/// The reasons, with the most frequent first.
pub fn reasons(counts: &Counts) -> Vec<(&'static str, u64)> {
    let mut all: Vec<_> = counts.reasons.iter().map(|(reason, count)| (reason.as_str(), *count)).collect();
    all.sort_by_key(|(_, count)| Reverse(*count));
    all
}

pub fn heading(by: By) -> &'static str {
    match by {
        By::Team => "Team",
        By::Server => "Server",
        By::Tool => "Tool",
        By::Caller => "Caller",
    }
}

/// Those that have rows.
pub fn all(usage: &Usage) -> Vec<Table> {
    let table = |title: &str, headings: &[&'static str], rows| Table {
        title: title.to_owned(),
        headings: headings.to_vec(),
        rows,
    };
    let groups = usage.groups.iter().map(|group| {
        let Counts { calls, across_teams, refused, would_refuse, .. } = group.counts;
        let reasons = reasons(&group.counts).into_iter();
        let why: Vec<_> = reasons.map(|(reason, count)| format!("{reason} {count}")).collect();
        let mut row = vec![group.name.clone()];
        row.extend([calls, across_teams, refused, would_refuse].map(|count| count.to_string()));
        row.push(why.join(", "));
        row
    });
    let by_reason =
        reasons(&usage.total).into_iter().map(|(reason, count)| vec![reason.to_owned(), count.to_string()]);
    let crossings = usage.across_teams.iter().map(|one| {
        vec![one.caller_team.clone(), one.server_team.clone(), one.server.clone(), one.calls.to_string()]
    });
    let unused = usage.unused.iter().flatten();
    let unused = unused.map(|one| vec![one.kind.to_owned(), one.name.clone(), one.server.clone()]);
    let tables = [
        table(
            &format!("By {}", heading(usage.by).to_lowercase()),
            &[heading(usage.by), "Calls", "Across teams", "Refused", "Would refuse", "Reasons"],
            groups.collect(),
        ),
        table("Refusals by reason", &["Reason", "Messages"], by_reason.collect()),
        table(
            "Use across teams",
            &["Caller's team", "Server's team", "Server", "Calls"],
            crossings.collect(),
        ),
        table("Not used in this period", &["Kind", "Name", "Server"], unused.collect()),
    ];
    tables.into_iter().filter(|table| !table.rows.is_empty()).collect()
}

pub fn summary(usage: &Usage) -> String {
    let (Some(first), Some(last)) = (&usage.first, &usage.last) else {
        return "No event is for this period and these servers".to_owned();
    };
    let calls = counted(usage.total.calls, "call");
    format!("{calls} and {} from {first} to {last}", counted(usage.total.refused, "refusal"))
}

pub fn notes(usage: &Usage) -> Vec<String> {
    let mut notes = Vec::new();
    if usage.is_cut {
        notes.push(format!("past the first {MAX_GROUPS} groups, the rest are counted together as (others)"));
    }
    if usage.lines.damaged > 0 {
        notes.push(format!("{} skipped", counted(usage.lines.damaged, "damaged event")));
    }
    match usage.unused.as_deref() {
        None => {
            notes.push("to list the grants and sessions that nobody used, add --policy or --unused".into())
        }
        Some([]) => notes.push("every grant and session that is in force was used".into()),
        Some(_) => {}
    }
    notes
}

pub fn text(usage: &Usage) -> String {
    let mut out = String::new();
    for Table { title, headings, rows } in all(usage) {
        let headings: Vec<_> = headings.into_iter().map(str::to_uppercase).collect();
        let rows = rows.into_iter().map(|row| row.into_iter().map(Cell::of).collect());
        out += &format!("{title}:\n{}\n", output::table(headings.iter().map(String::as_str), rows));
    }
    format!("{out}{}\n{}", summary(usage), output::notes(&notes(usage)))
}
