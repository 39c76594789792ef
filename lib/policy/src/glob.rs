//! Patterns in which `*` is the only wildcard.

/// Whether the whole of `text` fits `glob`, in which `*` stands for any run of characters.
pub fn glob_matches(glob: &str, text: &str) -> bool {
    let mut parts = glob.split('*');
    let Some(rest) = parts.next().and_then(|first| text.strip_prefix(first)) else { return false };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    let middle = rest.strip_suffix(last);
    middle.and_then(|middle| parts.try_fold(middle, |rest, part| Some(rest.split_once(part)?.1))).is_some()
}

#[cfg(test)]
mod tests {
    use super::glob_matches;

    #[test]
    fn a_glob_matches_the_whole_namespace() {
        for (glob, text) in
            [("*", "a"), ("a", "a"), ("team-*", "team-"), ("*-mcp", "a-mcp"), ("a*b*c", "abxbc")]
        {
            assert!(glob_matches(glob, text), "{glob}");
        }
        for (glob, text) in [("a", "ab"), ("team-*", "my-team-a"), ("a*a", "a"), ("a*b*c", "ac"), ("", "a")] {
            assert!(!glob_matches(glob, text), "{glob}");
        }
    }
}
