//! Kubernetes' rule for the names of objects.

/// Whether `name` is a valid name of at most `longest` characters. Dots are allowed only if `longest` is over 63.
pub fn is_dns_name(name: &str, longest: usize) -> bool {
    let is_label = |label: &str| {
        !label.is_empty()
            && label.trim_matches('-') == label
            && label.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
    };
    name.len() <= longest && if longest > 63 { name.split('.').all(is_label) } else { is_label(name) }
}
