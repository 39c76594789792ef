//! A governed request from its headers on: who sent it, and what is decided.
//!
//! The policy may change while a body arrives or a stream is open, so every decision reads it afresh.

use std::cell::Cell;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use toolgate_mcp::judge::{Judge, is_call};
use toolgate_mcp::rpc::{Body, RequestIds};
use toolgate_policy::auth::Mode;
use toolgate_policy::{Action, Caller, Circumstances, Evaluator, Millis, Reason, Server};

use super::wording::Wording;
use crate::binding::Tagger;
use crate::consent::{self, Elicitation};
use crate::decision::earlier::{Use, lost_use};
use crate::decision::finding::{Finding, item_of, method_of};
use crate::host::{ANONYMOUS, Host, State};
use crate::identity::{self, Identity, Source};
use crate::limit::service::Question;
use crate::limit::{self};
use crate::refusal::{Refusal, Response};
use crate::request::headers::Headers;
use crate::request::mcp_headers::McpHeaders;
use crate::sync::store::Store;
use crate::worker::Worker;

pub struct GovernedRequest {
    /// `NAMESPACE/NAME`, or empty where nothing names a server.
    pub destination: String,
    /// Why nothing names a server, where the caller can be told more than that.
    unnamed_because: Option<&'static str>,
    pub(super) identity: Result<Rc<Identity>, Refusal>,
    /// The caller with its memberships of `MCPTeam` objects, if it has any.
    member: Option<Arc<Caller>>,
    /// The store's revision when those memberships were read.
    revision: u64,
    elicitation: Elicitation,
    /// The session ID that the caller sent. It may name no session.
    pub(super) session: Option<String>,
    /// Set if the request names an MCP session or a stream that is not the caller's.
    pub foreign_session: Option<Refusal>,
    /// The audit events of a request that was forwarded, and their time. They still lack its outcome.
    pub forwarded: Cell<Option<(String, Millis)>>,
    source: Option<IpAddr>,
    pub(super) request_id: String,
    pub(super) from_browser: bool,
    pub(super) for_localhost: bool,
}

/// A request's body, and what is known of it besides its messages.
#[derive(Clone, Copy)]
pub struct Posted<'a> {
    pub body: &'a Body<'a>,
    pub bytes: &'a [u8],
    pub mcp_headers: &'a McpHeaders,
    /// Set if it names a task that is not the caller's.
    pub foreign_task: Option<&'a Refusal>,
    /// The uses that made the tasks that it names.
    pub earlier_uses: &'a [Use],
}

impl GovernedRequest {
    /// For a request whose caller has not been identified, for the reason given.
    pub fn anonymous(destination: String, request_id: String, because: Refusal) -> Self {
        Self {
            destination,
            unnamed_because: None,
            identity: Err(because),
            member: None,
            revision: 0,
            elicitation: Elicitation::None,
            session: None,
            foreign_session: None,
            forwarded: Cell::new(None),
            source: None,
            request_id,
            from_browser: false,
            for_localhost: false,
        }
    }

    /// For a request to a destination that nothing names.
    pub fn unnamed(headers: Headers<'_>, because: Option<&'static str>) -> Self {
        let request_id = headers.first("x-request-id").to_owned();
        let anonymous = Self::anonymous(String::new(), request_id, Reason::UnknownServer.into());
        Self { unnamed_because: because, from_browser: headers.has("origin"), ..anonymous }
    }

    /// Identifies the caller. Also returns the edits that set the identity headers to the verified values.
    pub fn open(
        worker: &Worker,
        destination: String,
        headers: Headers<'_>,
        host: &impl Host,
        now: Millis,
    ) -> (Self, Vec<identity::Edit>) {
        let request_id = headers.first("x-request-id").to_owned();
        let mut governed = Self::anonymous(destination, request_id, Reason::MissingIdentity.into());
        governed.from_browser = headers.has("origin");
        governed.for_localhost = headers.is_for_localhost();
        let store = worker.store.borrow();
        let server = match worker.server(&store, &governed.destination, now) {
            Ok(server) => server,
            Err(refusal) => return (Self { identity: Err(refusal), ..governed }, Vec::new()),
        };
        let rules = server.1.rules();
        let auth = &rules.auth;
        let needs_source = matches!(auth.mode, Mode::Header) || server.1.has_conditions();
        let source = if needs_source { Source::of(host) } else { Source::NotIp };
        let mut refresh = None;
        let key = identity::presented_key(headers);
        let identity = match &auth.mode {
            _ if let Some(key) = key.filter(|_| rules.session_keys) => {
                Identity::from_key(key, server.1).map(Rc::new)
            }
            Mode::Header => Identity::from_headers(headers, &auth.headers, || {
                identity::is_trusted(&worker.settings, source, host)
            })
            .map(Rc::new),
            Mode::Mtls { trust_domain } => {
                identity::from_certificate(&worker.settings, server, trust_domain, host).map(Rc::new)
            }
            Mode::OAuth(oauth) => {
                identity::from_bearer(headers, server, oauth, &store, &mut worker.tokens.borrow_mut(), now)
                    .map_err(|rejection| {
                        refresh = rejection.refresh;
                        Refusal::new(rejection.reason, rejection.sentence)
                    })
            }
        };
        governed.source = source.for_conditions(&worker.settings);
        governed.identity = identity.and_then(|identity| {
            let typed = if matches!(auth.mode, Mode::Mtls { .. }) || identity.caller.by_key {
                None
            } else {
                identity::id_header(headers, &auth.headers.session)?
            };
            governed.session = typed.map(str::to_owned).or_else(|| identity.session.clone());
            Ok(identity)
        });
        (governed.member, governed.revision) = (governed.with_teams(server.1, &store), store.revision());
        if rules.consent_by_link {
            governed.elicitation = Elicitation::of(headers);
        }
        let caller = governed.caller();
        let session = caller.and_then(|caller| governed.judge(server.1, caller, now).evaluator.session());
        let edits =
            identity::edits(headers, auth, caller, session.map(|session| session.name()), key.is_some());
        // A key or a session's certificate proves nothing once its session has ended.
        let is_a_session =
            key.is_some() || matches!(auth.mode, Mode::Mtls { .. }) && governed.session.is_some();
        let has_ended =
            |caller| !governed.judge(server.1, caller, now).evaluator.decide(Action::Identify).allowed;
        if caller.is_none_or(|caller| is_a_session && has_ended(caller)) {
            host.set_state(State::Caller, ANONYMOUS);
        }
        drop(store);
        refresh.into_iter().for_each(|keys| worker.store.borrow_mut().request_keys(keys, now));
        (governed, edits)
    }

    /// `None` unless MCP sessions are bound to their callers.
    pub fn tagger<'a>(&'a self, worker: &'a Worker) -> Option<Tagger<'a>> {
        let identity = self.identity.as_deref().ok();
        worker.settings.bind_mcp_sessions.then_some(Tagger { worker, server: &self.destination, identity })
    }

    pub(super) fn caller(&self) -> Option<&Caller> {
        self.member.as_deref().or(self.identity.as_ref().ok().map(|identity| &identity.caller))
    }

    fn with_teams(&self, server: &Server, store: &Store) -> Option<Arc<Caller>> {
        self.identity.as_ref().ok()?.with_teams(server, store)
    }

    pub(super) fn circumstances(&self, now: Millis) -> Circumstances<'_> {
        Circumstances {
            now,
            session: self.session.as_deref(),
            source: self.source.into(),
            ..Default::default()
        }
    }

    pub(super) fn judge<'a>(&'a self, server: &'a Server, caller: &'a Caller, now: Millis) -> Judge<'a> {
        Judge { server, caller, evaluator: Evaluator::new(server, caller, self.circumstances(now)) }
    }

    /// Runs checks 1 and 2 against the current policy: the server is known, and the caller's identity is
    /// still valid.
    fn authenticated<'a>(
        &'a self,
        worker: &Worker,
        store: &'a Store,
        now: Millis,
    ) -> Result<Judge<'a>, Refusal> {
        if let Some(cause) = self.unnamed_because {
            return Err(Refusal::new(Reason::UnknownServer, cause));
        }
        let (_, server) = worker.server(store, &self.destination, now)?;
        let identity = self.identity.as_ref().map_err(Refusal::clone)?;
        identity.holds(server, store, now)?;
        if store.revision() != self.revision && self.with_teams(server, store) != self.member {
            let sentence = "The caller's teams changed during the request. Send it again.";
            return Err(Refusal::new(Reason::PolicyUnavailable, sentence));
        }
        Ok(self.judge(server, self.member.as_deref().unwrap_or(&identity.caller), now))
    }

    /// Whether a failure of check 1 or 2 also refuses messages other than tool calls. It does not if the
    /// caller is unidentified, and the server takes identity from headers and judges only calls.
    fn refuses_every_message(&self, store: &Store, refusal: &Refusal) -> bool {
        let lenient = |(_, server): (_, &Server)| {
            server.rules().calls_only && matches!(server.rules().auth.mode, Mode::Header)
        };
        refusal.status != 401 || !store.server(&self.destination).is_some_and(lenient)
    }

    /// The refusal that follows from the headers alone, whatever the body holds.
    pub fn refusal_from_headers(&self, worker: &Worker, now: Millis) -> Option<Refusal> {
        let store = worker.store.borrow();
        match self.authenticated(worker, &store, now) {
            Err(refusal) => self.refuses_every_message(&store, &refusal).then_some(refusal),
            Ok(judge) if judge.server.rules().calls_only => None,
            Ok(judge) => judge.refusal(&judge.evaluator.decide(Action::Identify)),
        }
    }

    /// Whether the server is in observe mode, and so gets the request in spite of this refusal.
    ///
    /// An OAuth server wants a sign-in all the same. A client signs in only after a 401, so without one there would
    /// be no callers to observe.
    pub fn only_observes(&self, worker: &Worker, refusal: &Refusal, now: Millis) -> bool {
        let store = worker.store.borrow();
        let Ok((_, server)) = worker.server(&store, &self.destination, now) else { return false };
        let rules = server.rules();
        let must_sign_in = rules.auth.oauth().is_some() && self.identity.is_err();
        rules.observe
            && !must_sign_in
            && !matches!(
                refusal.reason,
                Reason::InvalidToken | Reason::PolicyUnavailable | Reason::UnknownServer
            )
    }

    /// `earlier_uses` are those whose reply the request resumes.
    pub fn judge_bodiless(
        &self,
        worker: &Worker,
        host: &impl Host,
        method: &str,
        earlier_uses: &[Use],
        now: Millis,
    ) -> Result<(), Response> {
        let store = worker.store.borrow();
        let finding = match self.authenticated(worker, &store, now) {
            Ok(judge) => lost_use(&judge, method, earlier_uses, self.circumstances(now))
                .or_else(|| judge.bodiless().map(|decision| Finding::of(method, None, decision, &judge))),
            Err(refusal) => {
                self.refuses_every_message(&store, &refusal).then(|| Finding::refused(method, None, refusal))
            }
        };
        self.audit_and_answer(worker, host, finding.as_slice(), RequestIds::default, now)
    }

    /// Returns a question if the rate-limit service must be asked first. Nothing has been audited then, and the
    /// body is to be judged again with `counted` set to the answer.
    pub fn judge_body(
        &self,
        worker: &Worker,
        host: &impl Host,
        Posted { body, bytes, mcp_headers, foreign_task, earlier_uses }: Posted<'_>,
        counted: Option<Result<(), Refusal>>,
        now: Millis,
    ) -> Result<Option<Question>, Response> {
        let store = worker.store.borrow();
        let authenticated = self.authenticated(worker, &store, now);
        let fault = body
            .fault
            .clone()
            .map(Refusal::from)
            .or_else(|| body.messages.iter().find_map(|message| mcp_headers.check(message).err()));
        let mut findings: Vec<_> = if let Some(fault) = fault {
            let method = body.messages.last().and_then(|message| message.method.as_deref()).unwrap_or("POST");
            vec![Finding::refused(method, None, self.refusal_from_headers(worker, now).unwrap_or(fault))]
        } else {
            let find = |message| {
                let method = method_of(message);
                match &authenticated {
                    Ok(judge) => judge
                        .message(message)
                        .map(|(decision, item)| Finding::of(method, item, decision, judge)),
                    Err(refusal) => (is_call(message) || self.refuses_every_message(&store, refusal))
                        .then(|| Finding::refused(method, item_of(message), refusal.clone())),
                }
            };
            body.messages.iter().filter_map(find).collect()
        };
        if findings.iter().all(|one| one.refusal.is_none()) {
            let about_tasks = body.messages.iter().find(|message| !message.tasks.ids.is_empty());
            let method = about_tasks.map_or("", method_of);
            let refused = match (foreign_task, &authenticated) {
                (Some(refusal), _) => Some(Finding::refused(method, None, refusal.clone())),
                (None, Ok(judge)) => lost_use(judge, method, earlier_uses, self.circumstances(now)),
                (None, Err(_)) => None,
            };
            if let Some(refused) = refused {
                findings.retain(|one| one.method != method);
                findings.push(refused);
            }
        }
        if let Ok(judge) = &authenticated {
            let (portal, limits) = (worker.settings.portal_url.as_deref(), &judge.server.rules().limits);
            for one in findings.iter_mut().filter(|one| one.decision.reason == Reason::ConsentRequired) {
                one.refusal = Some(consent::refusal(portal, &self.destination, judge.caller, &one.decision));
            }
            if !limits.is_empty()
                && self.foreign_session.is_none()
                && findings.iter().all(|one| one.refusal.is_none())
            {
                let tools = findings.iter().filter_map(Finding::tool);
                let charges = limit::charges(limits, judge.caller, judge.evaluator.session(), tools);
                let outcome = match (counted, &worker.settings.rate_limit_service) {
                    _ if charges.is_empty() => Ok(()),
                    (Some(outcome), _) => outcome,
                    (None, Some(service)) => {
                        return Ok(Some(Question::new(&service.domain, &self.destination, &charges, now)));
                    }
                    (None, None) => worker.counters.take(&self.destination, &charges, host, now),
                };
                if let Err(refusal) = outcome {
                    findings
                        .iter_mut()
                        .filter(|one| one.tool().is_some())
                        .for_each(|one| one.overrule(&refusal));
                }
            }
        }
        let answer = self.audit_and_answer(worker, host, &findings, || body.request_ids(), now);
        answer.map(|()| None).map_err(|response| {
            match findings.first().and_then(|one| one.refusal.as_ref()) {
                Some(refusal) => self.elicitation.rewrite(response, refusal, body, bytes),
                None => response,
            }
        })
    }

    /// Runs `work` if the caller may still connect. It is given the evaluator, if lists are filtered.
    pub fn connected<T>(
        &self,
        worker: &Worker,
        now: Millis,
        work: impl FnOnce(Option<&Evaluator<'_>>) -> T,
    ) -> Option<T> {
        if !self.guards_replies(worker) {
            return Some(work(None));
        }
        let store = worker.store.borrow();
        let Judge { evaluator, .. } = self.authenticated(worker, &store, now).ok()?;
        evaluator.decide(Action::Connect).allowed.then(|| work(Some(&evaluator)))
    }

    /// Whether the server's replies are filtered, and its streams closed on revocation.
    pub fn guards_replies(&self, worker: &Worker) -> bool {
        let store = worker.store.borrow();
        store
            .server(&self.destination)
            .is_none_or(|(_, server)| !server.rules().observe && !server.rules().calls_only)
    }
}
