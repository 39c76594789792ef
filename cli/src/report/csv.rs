//! The report as one CSV table, with a row for each figure.

use toolgate_resources::problem::plain;

use super::tables;
use super::tally::Usage;

/// A spreadsheet takes a cell for a formula if it starts with one of these, even in quotes.
const STARTS_A_FORMULA: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// Spreadsheets in some countries split a line at semicolons, so what follows one could start a cell too.
fn cell(text: &str) -> String {
    let guarded = |part: &str| {
        let start = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        format!("{}{part}", if start.starts_with(STARTS_A_FORMULA) { "'" } else { "" })
    };
    plain(text).split_inclusive([';', ',']).map(guarded).collect()
}

pub fn write(usage: &Usage) -> anyhow::Result<String> {
    let mut out = csv::Writer::from_writer(Vec::new());
    let mut row = |cells: [&str; 5]| out.write_record(cells.map(cell));
    row(["section", "name", "server", "measure", "count"])?;
    let by = tables::heading(usage.by).to_lowercase();
    let groups = usage.groups.iter().map(|group| (&*by, &*group.name, &group.counts));
    for (section, name, counts) in [("total", "", &usage.total)].into_iter().chain(groups) {
        let figures = [
            ("calls", counts.calls),
            ("across_teams", counts.across_teams),
            ("refused", counts.refused),
            ("would_refuse", counts.would_refuse),
        ];
        for (measure, count) in figures.into_iter().chain(tables::reasons(counts)) {
            row([section, name, "", measure, &count.to_string()])?;
        }
    }
    for crossing in &usage.across_teams {
        row(["across_teams", &crossing.caller_team, &crossing.server, "calls", &crossing.calls.to_string()])?;
    }
    for unused in usage.unused.iter().flatten() {
        row(["unused", &unused.name, &unused.server, unused.kind, "0"])?;
    }
    Ok(String::from_utf8(out.into_inner()?)?)
}
