//! The manual: its commands give the output that it shows, its links lead somewhere, and its generated parts
//! are current.

mod generated;
mod links;
mod schema_table;
mod walkthroughs;

use toolgate_policy::Reason;
use toolgate_tests::repo;

fn read(page: &str) -> String {
    std::fs::read_to_string(repo(page)).unwrap_or_else(|error| panic!("{page}: {error}"))
}

#[test]
fn the_troubleshooting_page_covers_every_reason_for_a_refusal() {
    let page = read("docs/tasks/why-refused.md");
    for reason in Reason::ALL.iter().filter(|reason| **reason != Reason::Allowed) {
        let row = page.lines().find(|line| line.starts_with('|') && line.contains(&format!("`{reason}`")));
        let row = row.unwrap_or_else(|| panic!("no row for {reason}"));
        assert!(row.contains(&reason.status().to_string()), "the wrong status for {reason}: {row}");
    }
}
