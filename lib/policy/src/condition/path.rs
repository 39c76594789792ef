//! Keeps a test of a path's text from passing for a test of where the path leads.
//!
//! `/public/../hr/pay` starts with `/public/`, and a server reads it as `/hr/pay`. A test is taken to be about a
//! path if what it looks for has a slash. Where the server's reading could change its answer, it has none.

use super::Budget;
use super::stop::{Departure, Stop};
use crate::uri::decode;

/// With the characters that Unicode's compatibility forms turn into a slash or a backslash.
const SLASHES: [char; 4] = ['/', '\u{ff0f}', '\u{ff3c}', '\u{fe68}'];

fn has_slash(part: &str) -> bool {
    part.contains(['/', '\\'])
}

pub(super) fn starts_with(text: &str, prefix: &str, budget: &Budget) -> Result<bool, Stop> {
    budget.scan(prefix.len())?;
    if !has_slash(prefix) {
        return Ok(text.starts_with(prefix));
    }
    let path = without_parent_segments(text, budget)?;
    if text.starts_with(prefix) {
        return Ok(true);
    }
    // A deny on `/hr/` must not miss `//hr/pay`, `/./HR/pay` or `/%68r/pay`.
    budget.spend(4 + prefix.len())?;
    let (prefix, _) = decode(prefix);
    let (folder, rest) = prefix.split_at(prefix.rfind('/').map_or(0, |slash| slash + 1));
    let prefix = simplified(folder) + rest;
    if prefix.contains(char::is_alphanumeric) && simplified(&path).starts_with(&prefix) {
        return Err(budget.refuse(Departure::AmbiguousPath));
    }
    Ok(false)
}

/// Fails if `part` has a slash, and `text` has a `..` segment.
pub(super) fn check(text: &str, part: &str, budget: &Budget) -> Result<(), Stop> {
    if has_slash(part) {
        without_parent_segments(text, budget)?;
    }
    Ok(())
}

/// The decoded text, unless it has a `..` segment.
fn without_parent_segments(text: &str, budget: &Budget) -> Result<String, Stop> {
    // Only escapes take more than one pass.
    budget.spend(4 + text.len() / if text.contains('%') { 2 } else { 8 })?;
    let (path, settled) = decode(text);
    if !settled || path.split(SLASHES).any(is_parent) {
        return Err(budget.refuse(Departure::AmbiguousPath));
    }
    Ok(path)
}

/// Servers drop a segment's parameters, a query, a fragment, spaces at either end, and all after a zero byte.
fn is_parent(segment: &str) -> bool {
    let name = segment.split([';', '?', '#', '\0']).next().unwrap_or_default();
    let dots = name.trim().chars().try_fold(0, |dots, c| match c {
        '.' | '\u{2024}' | '\u{fe52}' | '\u{ff0e}' => Some(dots + 1),
        '\u{2025}' | '\u{fe30}' => Some(dots + 2),
        _ => None,
    });
    dots == Some(2_usize)
}

/// The path without empty and `.` segments, and with a slash after each of the others.
fn simplified(path: &str) -> String {
    let mut simple = String::from(if path.starts_with('/') { "/" } else { "" });
    for segment in path.split('/').filter(|segment| !matches!(*segment, "" | ".")) {
        simple.extend([segment, "/"]);
    }
    simple
}
