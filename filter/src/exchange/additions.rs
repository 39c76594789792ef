//! What the filter adds to a reply: a tag and a prefix for HTTP+SSE's endpoint, the `listChanged` capability, and
//! the notifications that this capability promises.
//!
//! Proxy-Wasm can write to a stream only while a part of it passes. So a notification waits for the server's
//! next message or keep-alive.

use toolgate_mcp::rpc::{Body, Intent};
use toolgate_policy::{Evaluator, Millis};

use crate::binding::{self, endpoint};
use crate::headers::Headers;
use crate::host::{Attribute, Host};
use crate::judge::while_connected;
use crate::read::GovernedRequest;
use crate::reply::capabilities::{self, KINDS};
use crate::reply::opening::{Opening, OpeningPart};
use crate::worker::Worker;

/// A request whose reply gets additions.
pub(crate) enum Asked {
    Initialize,
    Discover,
    Get,
    /// With the request's ID as JSON, and the words of the lists that it asks about.
    Listen {
        id: String,
        lists: Vec<&'static str>,
    },
}

impl Asked {
    pub fn by(body: &Body<'_>, bytes: &[u8]) -> Option<Self> {
        let message = body.messages.first().filter(|_| !body.batch)?;
        match (&message.intent, message.method.as_deref()?) {
            (Intent::Connect, "initialize") => Some(Self::Initialize),
            (Intent::Connect, "server/discover") => Some(Self::Discover),
            (Intent::Listen(_), _) => {
                let lists = capabilities::subscribed(std::str::from_utf8(bytes).ok()?);
                Some(Self::Listen { id: message.id?.to_owned(), lists })
            }
            _ => None,
        }
    }
}

pub(crate) struct Additions {
    asked: Asked,
    opening: Opening,
    endpoint_prefix: Option<String>,
    /// Whether the server's lists were filtered when the reply began. Otherwise the policy cannot change them.
    tells_of_changes: bool,
    /// A subscription must be acknowledged before anything else is sent on it.
    may_notify: bool,
    /// The store's revision when the caller's lists were last looked at, and the digest of each.
    seen: (u64, Digests),
}

/// `None` while the lists are not filtered.
type Digests = Option<[u64; 3]>;

fn digests(evaluator: Option<&Evaluator<'_>>) -> Digests {
    evaluator.map(|evaluator| KINDS.map(|(kind, _)| evaluator.list_digest(kind)))
}

impl Additions {
    /// `None` if there is nothing to add to this reply.
    pub fn begin(
        asked: Asked,
        worker: &Worker,
        governed: &GovernedRequest,
        headers: Headers<'_>,
        host: &impl Host,
    ) -> Option<Self> {
        let is_sse = headers.is_event_stream();
        let tells_of_changes = governed.guards_replies(worker);
        let is_get = matches!(asked, Asked::Get);
        let endpoint_prefix = if is_get { host.text(Attribute::EndpointPrefix) } else { None };
        let applies = match asked {
            // Without a session, a client has no stream that outlasts its request.
            Asked::Initialize => tells_of_changes && headers.has(binding::HEADER),
            Asked::Discover => tells_of_changes,
            Asked::Listen { .. } => is_sse && tells_of_changes,
            Asked::Get => {
                is_sse && (tells_of_changes || worker.settings.bind_mcp_sessions || endpoint_prefix.is_some())
            }
        };
        if !applies || headers.first(":status") != "200" || headers.is_encoded() {
            return None;
        }
        let stays_open = matches!(asked, Asked::Get | Asked::Listen { .. });
        let lists =
            if stays_open { while_connected(governed, worker, host.now(), digests).flatten() } else { None };
        let seen = (worker.store.borrow().revision(), lists);
        Some(Self {
            asked,
            opening: Opening::new(is_sse),
            endpoint_prefix,
            tells_of_changes,
            may_notify: is_get,
            seen,
        })
    }

    pub fn holds_anything(&self) -> bool {
        self.opening.holds_anything()
    }

    /// Whether [`Self::amend`] may still change something.
    pub fn amends(&self) -> bool {
        !self.opening.is_past()
    }

    pub fn amend(
        &mut self,
        worker: &Worker,
        governed: &GovernedRequest,
        chunk: Vec<u8>,
        last: bool,
    ) -> Vec<u8> {
        if !self.amends() {
            return chunk;
        }
        let mut amend = |part: OpeningPart<'_>| match (part, &self.asked) {
            (OpeningPart::Endpoint(url), Asked::Get) => {
                let url = under(self.endpoint_prefix.as_deref(), url.trim_ascii());
                governed.tagger(worker).and_then(|tagger| endpoint::with_tag(&url, tagger)).or(Some(url))
            }
            (OpeningPart::Message(text), Asked::Listen { lists, .. }) => {
                capabilities::acknowledge(text, lists).inspect(|_| self.may_notify = true)
            }
            (OpeningPart::Message(text), Asked::Discover) if !capabilities::offers_subscriptions(text) => {
                None
            }
            // Over HTTP+SSE, the reply to `initialize` comes on the GET stream.
            (OpeningPart::Message(text), _) if self.tells_of_changes => capabilities::advertise(text),
            _ => None,
        };
        self.opening.feed(&chunk, last, &mut amend)
    }

    /// An event for each list that has changed for the caller since it was last told.
    ///
    /// The revision moves at least once for each poll, so a grant that expires is noticed too.
    pub fn notifications(&mut self, worker: &Worker, governed: &GovernedRequest, now: Millis) -> String {
        let revision = worker.store.borrow().revision();
        if !self.may_notify || revision == self.seen.0 {
            return String::new();
        }
        let current = while_connected(governed, worker, now, digests).flatten();
        let (_, before) = std::mem::replace(&mut self.seen, (revision, current));
        let digest = |all: Digests, at: usize| all.and_then(|all| all.get(at).copied());
        let changed = KINDS.iter().enumerate().filter(|(at, _)| digest(before, *at) != digest(current, *at));
        let event = |word: &'static str| {
            let params = match &self.asked {
                Asked::Listen { lists, .. } if !lists.contains(&word) => return None,
                Asked::Listen { id, .. } => {
                    format!(r#","params":{{"_meta":{{"io.modelcontextprotocol/subscriptionId":{id}}}}}"#)
                }
                _ => String::new(),
            };
            let message =
                format!(r#"{{"jsonrpc":"2.0","method":"notifications/{word}/list_changed"{params}}}"#);
            Some(format!("event: message\ndata: {message}\n\n"))
        };
        changed.filter_map(|(_, (_, word))| event(word)).collect()
    }
}

/// Puts the URL's path under the prefix. A relative path is left, since the client resolves it against its own URL.
fn under(prefix: Option<&str>, url: &str) -> String {
    let after_scheme = ["http://", "https://"].iter().find_map(|scheme| url.strip_prefix(scheme));
    let path = after_scheme.map_or(Some(url), |rest| rest.get(rest.find('/')?..));
    match prefix.zip(path.filter(|path| path.starts_with('/'))) {
        Some((prefix, path)) => [prefix.trim_end_matches('/'), path].concat(),
        None => url.to_owned(),
    }
}
