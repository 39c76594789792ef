//! A deny also covers what its author plainly meant by a name that no item could have, such as `"drop "` or
//! `"pay, drop"`.

use toolgate_policy::ItemKind;

use crate::problem::is_visible;

/// The name as it is written, and the names that it may hold.
pub(super) fn meant_by(written: &str, kind: ItemKind) -> Vec<Box<str>> {
    let visible: String = written.chars().filter(|c| is_visible(*c) || c.is_whitespace()).collect();
    let pieces = visible.split([',', ';']).map(str::trim);
    let words = pieces.clone().flat_map(str::split_whitespace);
    let mut parts: Vec<_> = pieces.chain(words).filter(|part| !matches!(*part, "" | "*")).collect();
    if kind == ItemKind::Resource {
        // A URI may have commas and spaces of its own, so it is taken apart only if that gives several URIs.
        parts.retain(|part| part.contains(":/"));
        if visible.matches(":/").count() < 2 {
            parts.clear();
        }
    }
    parts.retain(|part| *part != written);
    parts.sort_unstable();
    parts.dedup();
    [written].into_iter().chain(parts).map(Box::from).collect()
}
