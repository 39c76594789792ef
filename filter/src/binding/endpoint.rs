//! The URL to which an HTTP+SSE client posts. Its query names the session, and so gets a tag.

use percent_encoding::percent_decode_str;

use super::tag::{Place, Tagger};

const PARAMETER: &str = "&toolgate_tag=";

/// The URL with a tag, if it names a session.
pub fn with_tag(url: &str, tagger: Tagger<'_>) -> Option<String> {
    let url = url.split('#').next()?;
    Some(format!("{url}{PARAMETER}{}", tagger.make(Place::Endpoint, &session_in(url)?)?))
}

/// The path without its tag, and the tag. Behind a second proxy there are two, of which the last is ours.
pub fn without_tag(path: &str) -> Option<(String, &str)> {
    let (before, rest) = path.rsplit_once(PARAMETER).filter(|(before, _)| before.contains('?'))?;
    let (tag, after) = rest.split_at_checked(rest.find('&').unwrap_or(rest.len()))?;
    Some(([before, after].concat(), tag))
}

/// Every parameter that a server could take for the session's ID. The SDKs call it `sessionId`, `session_id` or
/// `sessionid`, and their parsers also read escapes, brackets and, in some cases, semicolons.
pub fn session_in(url: &str) -> Option<Vec<u8>> {
    let names_a_session = |pair: &str| {
        let name = percent_decode_str(pair.split('=').next().unwrap_or_default());
        let letters: Vec<u8> =
            name.filter(u8::is_ascii_alphabetic).map(|byte| byte.to_ascii_lowercase()).collect();
        memchr::memmem::find(&letters, b"sessionid").is_some()
    };
    let (_, query) = url.split_once('?')?;
    let found: Vec<_> = query.split('&').filter(|pair| pair.split(';').any(names_a_session)).collect();
    (!found.is_empty()).then(|| found.join("&").into_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_is_found_in_any_spelling() {
        for pair in [
            "sessionId=1",
            "session_id=1",
            "SESSIONID=1",
            "%73ession%5Fid=1",
            "sessionId[0]=1",
            "a=2;sessionId=1",
        ] {
            assert_eq!(session_in(&format!("/message?x=1&{pair}&y")), Some(pair.into()));
        }
        for url in ["/message", "/sessionid", "/mcp?x=sessionId", "/mcp?session=1"] {
            assert_eq!(session_in(url), None, "{url}");
        }
    }
}
