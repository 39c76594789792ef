//! Draws CPU time for each request as bars, one panel for each size of call.

use std::fmt::Write;

pub fn svg(panels: &[(&str, Vec<(&str, f64)>)]) -> String {
    let (mut body, mut y) = (String::new(), 6);
    for (call, bars) in panels {
        y += 26;
        _ = writeln!(
            body,
            r#"<text x="12" y="{y}" font-weight="bold">Envoy's CPU time for one {call} tools/call (less is better)</text>"#
        );
        let longest = bars.iter().map(|(_, micros)| *micros).fold(0.0, f64::max);
        for (name, micros) in bars {
            y += 24;
            let (width, colour) =
                (400.0 * micros / longest, if name.starts_with("toolgate") { "#1f6feb" } else { "#9aa4af" });
            _ = writeln!(body, r#"<text x="222" y="{y}" text-anchor="end">{name}</text>"#);
            _ = writeln!(
                body,
                r#"<rect x="230" y="{}" width="{width:.0}" height="16" fill="{colour}"/>"#,
                y - 13
            );
            _ = writeln!(body, r#"<text x="{:.0}" y="{y}">{micros:.0} µs</text>"#, 236.0 + width);
        }
        y += 14;
    }
    let opening = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="700" height="{y}" font-family="sans-serif" font-size="13">"#
    );
    format!("{opening}\n<rect width=\"700\" height=\"{y}\" fill=\"white\"/>\n{body}</svg>\n")
}
