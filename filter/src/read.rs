//! Reads what the headers of a governed request say: who sent it, and which MCP session or stream it names.
//!
//! The headers are read once. The policy may change while a body arrives or a stream is open, so `judge` checks
//! at each step that what was read still holds.

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use toolgate_policy::auth::{KeySetId, Mode};
use toolgate_policy::{Caller, Circumstances, Matter, Millis, Reason, Server, ServerId};

use crate::binding::events::Resumed;
use crate::binding::{SentId, Tagger};
use crate::consent::Elicitation;
use crate::headers::{Edit, Headers};
use crate::host::Host;
use crate::identity::{self, Identity, PeerAddress};
use crate::refusal::Refusal;
use crate::sync::store::Store;
use crate::worker::Worker;

pub struct GovernedRequest {
    /// `NAMESPACE/NAME`, or empty where nothing names a server.
    pub destination: String,
    /// Why nothing names a server, where the caller can be told more than that.
    pub unnamed_because: Option<&'static str>,
    pub identity: Result<Rc<Identity>, Refusal>,
    /// `Authorization` holds a session key, whether or not the server takes it.
    pub has_key: bool,
    /// The key set that should be fetched again, because the token's key was not in it.
    pub keys_to_fetch: Option<KeySetId>,
    /// The caller with its memberships of `MCPTeam` objects, if it has any.
    pub member: Option<Arc<Caller>>,
    /// The store's revision when those memberships were read.
    pub revision: u64,
    pub elicitation: Elicitation,
    /// The ID of a consented session that the caller sent. It may name no session.
    pub session: Option<String>,
    /// Set if the request names an MCP session or a stream that is not the caller's.
    pub foreign_session: Option<Refusal>,
    source: Option<IpAddr>,
    pub request_id: String,
    pub from_browser: bool,
    pub for_localhost: bool,
}

/// The IDs in a request's headers that the filter had tagged on their way to the client.
#[derive(Default)]
pub struct TaggedIds {
    pub session: SentId,
    pub resumed: Resumed,
    /// The edits that take the tags off.
    pub edits: Vec<Edit>,
}

impl GovernedRequest {
    /// A request whose caller has not been looked at. Unless that follows, it can only be refused.
    pub fn unidentified(destination: String, request_id: String) -> Self {
        Self {
            destination,
            unnamed_because: None,
            identity: Err(Reason::UnknownServer.into()),
            has_key: false,
            keys_to_fetch: None,
            member: None,
            revision: 0,
            elicitation: Elicitation::None,
            session: None,
            foreign_session: None,
            source: None,
            request_id,
            from_browser: false,
            for_localhost: false,
        }
    }

    /// For a request to a destination that nothing names.
    pub fn unnamed(headers: Headers<'_>, because: Option<&'static str>) -> Self {
        let request = Self::unidentified(String::new(), headers.first("x-request-id").to_owned());
        Self { unnamed_because: because, from_browser: headers.has("origin"), ..request }
    }

    pub fn read(
        worker: &Worker,
        destination: String,
        headers: Headers<'_>,
        host: &impl Host,
        now: Millis,
    ) -> (Self, TaggedIds) {
        let mut request = Self::unidentified(destination, headers.first("x-request-id").to_owned());
        request.from_browser = headers.has("origin");
        request.for_localhost = headers.is_for_localhost();
        let store = worker.store.borrow();
        match worker.server(&store, &request.destination, now) {
            Ok(server) => request.read_caller(worker, &store, server, headers, host, now),
            Err(refusal) => {
                request.identity = Err(refusal);
                // The tags stay on. Taking them off would make Envoy choose the route again, and a request for no
                // server would then seem to have moved.
                if store.server(&request.destination).is_none() {
                    return (request, TaggedIds::default());
                }
            }
        }
        let ids = request.read_tagged_ids(worker, headers);
        (request, ids)
    }

    fn read_caller(
        &mut self,
        worker: &Worker,
        store: &Store,
        (id, server): (&ServerId, &Server),
        headers: Headers<'_>,
        host: &impl Host,
        now: Millis,
    ) {
        let settings = &worker.settings;
        let rules = server.rules();
        let needs_the_address = rules.auth.mode.trusts_headers() || server.has_conditions();
        let address = if needs_the_address { PeerAddress::of(host) } else { PeerAddress::NotIp };
        let key = identity::presented_key(headers);
        let identity = match &rules.auth.mode {
            _ if let Some(key) = key.filter(|_| rules.session_keys) => {
                Identity::from_key(key, server).map(Rc::new)
            }
            Mode::Header => {
                let is_trusted = || identity::is_trusted(settings, address, host);
                Identity::from_headers(headers, &rules.auth.headers, is_trusted).map(Rc::new)
            }
            Mode::Mtls { trust_domain } => {
                identity::from_certificate(settings, (id, server), trust_domain, host).map(Rc::new)
            }
            Mode::OAuth(oauth) => {
                let cache = &mut worker.tokens.borrow_mut();
                identity::from_bearer(headers, (id, server), oauth, store, cache, now).map_err(|rejection| {
                    self.keys_to_fetch = rejection.refresh;
                    Refusal::new(rejection.reason, rejection.sentence)
                })
            }
        };
        self.identity = identity.and_then(|identity| {
            self.session = identity.session_named(headers, &rules.auth.headers)?;
            self.member = identity.with_teams(server, store);
            Ok(identity)
        });
        self.has_key = key.is_some();
        self.source = address.for_conditions(settings);
        self.revision = store.revision();
        if rules.consent_by_link {
            self.elicitation = Elicitation::of(headers);
        }
    }

    fn read_tagged_ids(&mut self, worker: &Worker, headers: Headers<'_>) -> TaggedIds {
        let Some(tagger) = self.tagger(worker) else { return TaggedIds::default() };
        let mut edits = Vec::new();
        let (session, foreign_session) = SentId::read(headers, tagger, &mut edits);
        let resumed = Resumed::read(headers, tagger, &mut edits);
        self.foreign_session = foreign_session.or_else(|| resumed.as_ref().err().cloned());
        TaggedIds { session, resumed: resumed.unwrap_or_default(), edits }
    }

    /// `None` unless MCP sessions are bound to their callers.
    pub fn tagger<'a>(&'a self, worker: &'a Worker) -> Option<Tagger<'a>> {
        let identity = self.identity.as_deref().ok();
        worker.settings.bind_mcp_sessions.then_some(Tagger { worker, server: &self.destination, identity })
    }

    pub fn caller(&self) -> Option<&Caller> {
        self.member.as_deref().or(self.identity.as_ref().ok().map(|identity| &identity.caller))
    }

    pub fn circumstances(&self, now: Millis) -> Circumstances<'_> {
        Circumstances {
            now,
            session: self.session.as_deref(),
            source: self.source.into(),
            ..Default::default()
        }
    }

    /// Whether the server's replies are filtered, and its streams closed on revocation.
    pub fn guards_replies(&self, worker: &Worker) -> bool {
        let store = worker.store.borrow();
        store.server(&self.destination).is_none_or(|(_, server)| server.rules().enforces(Matter::Other))
    }
}
