//! Keeps a reply that was made for one caller out of shared caches, and keeps it from staying fresh for long.

use crate::headers::{Edit, Headers};

/// For this long, a client may go on showing what the policy has since hidden.
const MAX_AGE_SECONDS: u32 = 60;
pub(super) const MAX_TTL_MS: &str = "60000";
pub(super) const PRIVATE: &str = r#""private""#;

/// The second spelling in each is that of a pydantic model that is dumped without aliases.
pub(super) fn is_scope(key: &str) -> bool {
    matches!(key, "cacheScope" | "cache_scope")
}

pub(super) fn is_ttl(key: &str) -> bool {
    matches!(key, "ttlMs" | "ttl_ms")
}

/// Whether a `ttlMs` with this JSON may stay as it is.
pub(super) fn is_short(ttl: &str) -> bool {
    ttl == "null" || ttl.parse::<f64>().is_ok_and(|millis| millis <= f64::from(MAX_AGE_SECONDS * 1000))
}

/// The edits to a reply's headers. One that is not filtered is edited only if it invites caching, so that the usual
/// reply to a call costs no edit.
pub(crate) fn edits(headers: Headers<'_>, is_filtered: bool) -> Vec<Edit> {
    let others = headers.0.iter().map(|(name, _)| *name).filter(|name| overrides_cache_control(name));
    let mut edits: Vec<_> = others.map(|name| Edit::Remove(name.to_vec())).collect();
    let mut invites_caching = !edits.is_empty();
    let mut kept = Vec::new();
    let mut max_age = 0;
    let values = headers.all("cache-control").filter_map(|value| std::str::from_utf8(value).ok());
    for directive in values.flat_map(|value| value.split(',')) {
        let (name, value) = directive.split_once('=').unwrap_or((directive, ""));
        let is = |known: &str| name.trim_ascii().eq_ignore_ascii_case(known);
        match ["no-store", "no-cache", "no-transform"].into_iter().find(|known| is(known)) {
            Some(known) => kept.push(known),
            None => invites_caching = true,
        }
        if is("max-age") {
            max_age = value.trim_matches([' ', '"']).parse().unwrap_or(0).min(MAX_AGE_SECONDS);
        }
    }
    if is_filtered || invites_caching {
        let mut value = format!("private, max-age={max_age}");
        value.extend(kept.into_iter().flat_map(|directive| [", ", directive]));
        edits.push(Edit::Set("cache-control".to_owned(), value));
    }
    edits
}

/// CDNs and nginx obey these before `Cache-Control`, and old caches obey only `Expires`.
fn overrides_cache_control(name: &[u8]) -> bool {
    name.ends_with(b"-cache-control")
        || matches!(name, b"expires" | b"surrogate-control" | b"x-accel-expires")
}
