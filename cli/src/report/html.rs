//! The report as one HTML page, with its charts as SVG. It has no script, and loads nothing.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use toolgate_resources::problem::plain;

use super::tables::{self, Table};
use super::tally::Usage;

const STYLE: &str = "
:root { color-scheme: light dark; --allowed: #3b73d9; --refused: #d9661f; }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: anywhere; }
h2 { margin: 2rem 0 0.5rem; font-size: 1.15rem; }
table { width: 100%; border-collapse: collapse; font-size: 0.92rem; }
th, td { padding: 0.35rem 0.75rem 0.35rem 0; border-top: 1px solid #8886; text-align: left; font-weight: 400; }
thead th { border: 0; font-weight: 600; overflow-wrap: normal; }
svg { display: block; width: 100%; }
.allowed { fill: var(--allowed); background: var(--allowed); }
.refused { fill: var(--refused); background: var(--refused); }
.key { display: inline-block; width: 0.8em; height: 0.8em; margin: 0 0.35em 0 0; }
.ends { display: flex; justify-content: space-between; margin: 0; font-size: 0.85rem; }
.bars td { width: 55%; }
";
const BARS_OF_GROUPS: usize = 12;

pub fn page(usage: &Usage) -> String {
    let groups = usage.groups.iter().take(BARS_OF_GROUPS).map(|group| (&*group.name, group.counts.calls));
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { "toolgate report" }
                style { (PreEscaped(STYLE)) }
            }
            body { main {
                h1 { "toolgate report" }
                p { (tables::summary(usage)) "." }
                (timeline(usage))
                (bars("The most calls", "allowed", groups.collect()))
                (bars("The most frequent refusals", "refused", tables::reasons(&usage.total)))
                @for table in tables::all(usage) { (table_of(&table)) }
                @for note in tables::notes(usage) { p { "Note: " (note) "." } }
            } }
        }
    };
    page.into_string() + "\n"
}

fn timeline(usage: &Usage) -> Markup {
    const HEIGHT: f64 = 160.0;
    let bars = &usage.timeline;
    let most = usage.timeline.iter().map(|bar| bar.allowed + bar.refused).max().unwrap_or(0);
    let height = |count: u64| HEIGHT * count as f64 / most.max(1) as f64;
    html! {
        @if let Some((first, last)) = bars.first().zip(bars.last()) {
            h2 { "Over time" }
            p { span.key.allowed {} "Allowed calls, and " span.key.refused {} "refusals. A bar is " (usage.minutes_in_a_bar) " min, and the highest has " (most) "." }
            svg role="img" aria-label="Allowed calls and refusals over time" height=(HEIGHT) viewBox={ "0 0 " (bars.len() * 10) " " (HEIGHT) } preserveAspectRatio="none" {
                @for (at, bar) in bars.iter().enumerate() {
                    g {
                        title { (bar.start) ": " (bar.allowed) " allowed, " (bar.refused) " refused" }
                        rect.allowed x=(at * 10 + 1) width="8" y=(HEIGHT - height(bar.allowed)) height=(height(bar.allowed)) {}
                        rect.refused x=(at * 10 + 1) width="8" y=(HEIGHT - height(bar.allowed + bar.refused)) height=(height(bar.refused)) {}
                    }
                }
            }
            p.ends { span { (first.start) } span { (last.start) } }
        }
    }
}

fn bars(title: &str, class: &str, rows: Vec<(&str, u64)>) -> Markup {
    let most = rows.iter().map(|(_, count)| *count).max().unwrap_or(0);
    html! {
        @if most > 0 {
            h2 { (title) }
            table.bars {
                @for (name, count) in rows {
                    tr {
                        th scope="row" { bdi { (plain(name)) } ": " (count) }
                        td { svg aria-hidden="true" height="14" { rect class=(class) height="14" width={ (100.0 * count as f64 / most as f64) "%" } {} } }
                    }
                }
            }
        }
    }
}

fn table_of(table: &Table) -> Markup {
    html! {
        h2 { (table.title) }
        table {
            thead { tr { @for heading in &table.headings { th scope="col" { (heading) } } } }
            tbody { @for row in &table.rows { tr { @for cell in row { td { bdi { (plain(cell)) } } } } } }
        }
    }
}
