//! Sets the identity headers that the server receives to the verified values. Only headers that differ are
//! written, because each write costs a call to Envoy and makes it choose the route again.

use toolgate_policy::Caller;
use toolgate_policy::auth::{Auth, IdentityHeaders};

use super::bearer;
use crate::headers::{Edit, Headers};

/// `caller` and `session` are what was verified. `has_key` says that `Authorization` holds a session key.
pub fn edits(
    headers: Headers<'_>,
    auth: &Auth,
    caller: Option<&Caller>,
    session: Option<&str>,
    has_key: bool,
) -> Vec<Edit> {
    let names = &auth.headers;
    let values = match caller {
        Some(caller) => [caller.human.as_deref(), caller.agent.as_deref(), caller.team(), session],
        None => [None; 4],
    };
    // The default header names are set as well as any custom ones, because a rate limit or a log may read
    // them.
    let usual =
        IdentityHeaders::USUAL.into_iter().zip(values).filter(|(name, _)| !names.ids().contains(name));
    let mut edits = Vec::new();
    let mut want = |name: &str, value: Option<&str>| {
        if !headers.all(name).eq(value.map(str::as_bytes)) {
            edits.push(match value {
                Some(value) => Edit::Set(name.into(), value.into()),
                None => Edit::Remove(name.into()),
            });
        }
    };
    for (name, value) in names.ids().into_iter().zip(values).chain(usual) {
        want(name, value);
    }
    if has_key && auth.oauth().is_none_or(|oauth| oauth.token_header != "authorization") {
        want("authorization", None);
    }
    // Only IDs were verified for the bearer of a key, and no header or token that came with it.
    let caller = caller.filter(|caller| !caller.by_key);
    if caller.is_none() || !auth.mode.trusts_headers() {
        for name in names.groups.iter().chain(&names.roles) {
            want(name, None);
        }
    }
    if let Some(oauth) = auth.oauth() {
        if let Some(name) = &oauth.upstream_token_header {
            let token = caller.and_then(|_| bearer::token_in(headers, &oauth.token_header).ok());
            want(name, token.map(|token| format!("Bearer {token}")).as_deref());
        }
        if oauth.upstream_token_header.as_ref() != Some(&oauth.token_header) {
            want(&oauth.token_header, None);
        }
    }
    // Two different names can be confused only if one has an underscore. Most requests have none, and skip
    // the search.
    let ours_have_one = own_names(auth).any(|own| own.contains('_'));
    let lookalikes = headers.0.iter().map(|(name, _)| *name).filter(|name| {
        (ours_have_one || name.contains(&b'_'))
            && is_identity_header(auth, name)
            && !own_names(auth).any(|own| own.as_bytes() == *name)
    });
    edits.extend(lookalikes.map(|name| Edit::Remove(name.to_vec())));
    edits
}

/// CGI and WSGI servers read `_` and `-` in a header's name as the same.
pub fn is_identity_header(auth: &Auth, name: &[u8]) -> bool {
    let level = |byte: &u8| if *byte == b'_' { b'-' } else { *byte };
    own_names(auth).any(|own| own.as_bytes().iter().map(level).eq(name.iter().map(level)))
}

fn own_names(auth: &Auth) -> impl Iterator<Item = &str> {
    let lists = auth.headers.groups.iter().chain(&auth.headers.roles).map(String::as_str);
    let tokens = auth
        .oauth()
        .into_iter()
        .flat_map(|oauth| oauth.upstream_token_header.iter().chain([&oauth.token_header]));
    auth.headers
        .ids()
        .into_iter()
        .chain(IdentityHeaders::USUAL)
        .chain(lists)
        .chain(tokens.map(String::as_str))
}
