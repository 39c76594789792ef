//! A refusal, and the JSON-RPC error and HTTP response that tell the client of it.

use std::borrow::Cow;
use std::fmt::Write;

use toolgate_mcp::fault::{Fault, INTERNAL_ERROR, INVALID_REQUEST};
use toolgate_mcp::rpc::RequestIds;
use toolgate_policy::Reason;
use toolgate_policy::audit::push_json_string;
use toolgate_policy::auth::OAuth;
use toolgate_policy::rules::Rules;

#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    pub reason: Reason,
    pub status: u16,
    pub code: i32,
    /// For `invalid_token` this goes into a header, so it never holds the client's text.
    pub sentence: Cow<'static, str>,
    /// For `insufficient_scope`, all that the request needs, and the server's scopes that the token already has.
    pub scopes: Vec<String>,
    pub(crate) remedy: Option<Remedy>,
}

/// What the client can do about a refusal, in a form that a program can read.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Remedy {
    /// Try again after this many seconds.
    Wait(u64),
    /// Have the user open this URL.
    Open(String),
}

#[derive(Debug, PartialEq)]
pub struct Response {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    pub body: String,
    /// Envoy's response code detail.
    pub detail: &'static str,
}

impl Response {
    /// For a notification or a client's reply, MCP wants an error with no ID. A null ID means that it is unknown.
    pub(crate) fn without_id(mut self) -> Self {
        if let Some(error) = self.body.strip_prefix(r#"{"jsonrpc":"2.0","id":null,"#) {
            self.body = format!(r#"{{"jsonrpc":"2.0",{error}"#);
        }
        self
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        let refusal = Self::malformed(fault.code, fault.sentence);
        if fault.is_too_large { Self { status: 413, ..refusal } } else { refusal }
    }
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self::new(reason, reason.advice())
    }
}

impl Response {
    /// Adds the server's name to the metadata's URL in a challenge, for a URL that several servers claim.
    pub(crate) fn name_the_server(&mut self, metadata_path: &str, server: &str) {
        for (_, challenge) in self.headers.iter_mut().filter(|(name, _)| *name == "www-authenticate") {
            if let Some(start) = challenge.strip_suffix('"').filter(|start| start.ends_with(metadata_path)) {
                *challenge = format!(r#"{start}?server={server}""#);
            }
        }
    }

    /// Makes a challenge point to the metadata for a client that calls this machine `localhost`.
    pub fn point_to_localhost(&mut self, oauth: &OAuth) {
        let Some((resource, (_, alias))) = oauth.resource.as_ref().zip(oauth.localhost_urls()) else {
            return;
        };
        for (_, challenge) in self.headers.iter_mut().filter(|(name, _)| *name == "www-authenticate") {
            *challenge = challenge.replace(&resource.metadata_url, &alias);
        }
    }
}

impl Refusal {
    pub fn new(reason: Reason, sentence: impl Into<Cow<'static, str>>) -> Self {
        let status = reason.status();
        Self {
            reason,
            status,
            code: status.into(),
            sentence: sentence.into(),
            scopes: Vec::new(),
            remedy: None,
        }
    }

    pub(crate) fn seconds_to_wait(&self) -> u64 {
        if let Some(Remedy::Wait(seconds)) = self.remedy { seconds } else { 0 }
    }

    pub fn malformed(code: i32, sentence: impl Into<Cow<'static, str>>) -> Self {
        Self { code, ..Self::new(Reason::RpcInspectionFailed, sentence) }
    }

    pub fn unreadable(status: u16, sentence: impl Into<Cow<'static, str>>) -> Self {
        Self { status, ..Self::malformed(INVALID_REQUEST, sentence) }
    }

    pub fn unreadable_reply(cause: impl std::fmt::Display) -> Self {
        let sentence = format!("The server's reply cannot be filtered: {cause}.");
        Self { status: 502, ..Self::malformed(INTERNAL_ERROR, sentence) }
    }

    /// The same refusal, for a request that the server has already been sent.
    pub(crate) fn of_the_reply(self) -> Self {
        let sentence = "The policy changed while the server worked on this request, and no longer lets you have the \
                        reply. The server may have acted on the request.";
        Self { sentence: sentence.into(), ..self }
    }

    pub fn transport(sentence: &'static str) -> Self {
        Self::new(Reason::MethodNotAllowed, sentence)
    }

    pub(crate) fn http_method() -> Self {
        Self { status: 405, code: 405, ..Self::transport("MCP uses the HTTP methods POST, GET and DELETE.") }
    }

    pub(crate) fn route_changed() -> Self {
        Self::new(
            Reason::UnknownServer,
            "The route changed after toolgate had read it. No route may match on an identity header, and a \
             filter that changes the route must come before toolgate's.",
        )
    }

    pub(crate) fn cluster_missing() -> Self {
        let sentence = "This route had no cluster when the request arrived. Check the URL, or try again.";
        Self { status: 503, code: 503, ..Self::new(Reason::UnknownServer, sentence) }
    }

    pub fn body_too_large(limit: usize) -> Self {
        Self::unreadable(413, format!("The body is larger than the limit of {limit} bytes (maxBodyBytes)."))
    }

    pub fn body_without_post() -> Self {
        Self::unreadable(400, "Only a POST may have a body, and none longer than it declares.")
    }

    /// The JSON-RPC error; for a batch, an array with one for each request.
    pub fn to_json(&self, to: &RequestIds) -> String {
        let mut error = format!(r#""error":{{"code":{},"message":"#, self.code);
        push_json_string(&mut error, &format!("{}: {}", self.reason, self.sentence));
        _ = write!(error, r#","data":{{"reason":"{}""#, self.reason);
        match &self.remedy {
            Some(Remedy::Wait(seconds)) => _ = write!(error, r#","retryAfter":{seconds}"#),
            Some(Remedy::Open(url)) => {
                error.push_str(r#","url":"#);
                push_json_string(&mut error, url);
            }
            None => {}
        }
        error.push_str("}}");
        let answer = |id: &str| format!(r#"{{"jsonrpc":"2.0","id":{id},{error}}}"#);
        match to.ids.first() {
            Some(_) if to.batch => {
                format!("[{}]", to.ids.iter().map(|id| answer(id)).collect::<Vec<_>>().join(","))
            }
            first => answer(first.map_or("null", String::as_str)),
        }
    }

    pub fn to_response(&self, to: &RequestIds, rules: Option<&Rules>, from_browser: bool) -> Response {
        let mut headers = vec![
            ("content-type", "application/json".to_owned()),
            ("cache-control", "no-store".to_owned()),
            ("x-toolgate-reason", self.reason.to_string()),
        ];
        if let Some(challenge) = rules.and_then(|rules| self.challenge(rules)) {
            headers.push(("www-authenticate", challenge));
        }
        if self.status == 405 {
            headers.push(("allow", "GET, POST, DELETE".to_owned()));
        }
        let mut exposed = "WWW-Authenticate, X-Toolgate-Reason".to_owned();
        if let Some(Remedy::Wait(seconds)) = self.remedy {
            headers.push(("retry-after", seconds.to_string()));
            exposed.push_str(", Retry-After");
        }
        if from_browser {
            headers.push(("access-control-expose-headers", exposed));
        }
        // `denyAs: jsonrpc` applies only if there is a request ID to answer. Otherwise the client would take
        // the 200 for success, or wait for ever.
        let soften = self.status == 403
            && self.reason != Reason::InsufficientScope
            && to.ids.iter().any(|id| id != "null")
            && rules.is_some_and(|rules| rules.deny_as_jsonrpc);
        let status = if soften { 200 } else { self.status };
        Response { status, headers, body: self.to_json(to), detail: self.reason.as_str() }
    }

    /// RFC 6750, with the pointer to metadata of RFC 9728. The renderer has checked that scopes and the
    /// URL need no escaping.
    fn challenge(&self, rules: &Rules) -> Option<String> {
        let oauth = rules.auth.oauth()?;
        let (error, scopes) = match self.reason {
            Reason::InsufficientScope => (Some("insufficient_scope"), &self.scopes),
            Reason::InvalidToken => (Some("invalid_token"), &oauth.scopes),
            _ if self.status == 401 => (None, &oauth.scopes),
            _ => return None,
        };
        let mut parameters = Vec::new();
        if let Some(error) = error {
            parameters.push(format!(r#"error="{error}", error_description="{}""#, self.sentence));
        }
        if !scopes.is_empty() {
            parameters.push(format!(r#"scope="{}""#, oauth.advertise(scopes).join(" ")));
        }
        if let Some(resource) = &oauth.resource {
            parameters.push(format!(r#"resource_metadata="{}""#, resource.metadata_url));
        }
        if parameters.is_empty() {
            parameters.push(r#"realm="mcp""#.to_owned());
        }
        Some(format!("Bearer {}", parameters.join(", ")))
    }
}
