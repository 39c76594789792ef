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

/// A web origin as a browser writes it in `Origin`. `None` if the text is more or less than a scheme, a host and
/// an optional port.
pub(crate) fn origin(text: &str) -> Option<String> {
    let url = url::Url::parse(text).ok()?;
    let host = url.host_str().filter(|host| !host.contains(['*', ',']))?.to_ascii_lowercase();
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    let is_bare = matches!(&url[url::Position::BeforePath..], "" | "/") && !text.contains('@');
    is_bare.then(|| format!("{}://{host}{port}", url.scheme()))
}
