//! A governed request from its headers on: who sent it, what is decided, and what is audited.
//!
//! The policy may change while a body arrives or a stream is open, so every decision reads it afresh.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;

use toolgate_policy::auth::Mode;
use toolgate_policy::{
    Action, Caller, Circumstances, Decision, Evaluator, Item, Millis, Reason, Server, ServerId,
};

use crate::audit::{Judged, Log, Subject};
use crate::head::Head;
use crate::host::Host;
use crate::identity::{self, Identity, Source, TokenCache};
use crate::judge::{Hints, Judge, is_call};
use crate::poller;
use crate::refusal::{Addressees, Refusal, Response};
use crate::rpc::{Body, Intent, Message};
use crate::settings::Settings;
use crate::store::Store;

/// What the requests of one worker share.
pub struct Gate {
    pub settings: Settings,
    pub store: Rc<RefCell<Store>>,
    tokens: RefCell<TokenCache>,
    log: RefCell<Log>,
}

impl Gate {
    pub fn new(settings: Settings, store: Rc<RefCell<Store>>) -> Self {
        Self { settings, store, tokens: RefCell::default(), log: RefCell::default() }
    }

    /// Check 1. A quiet policy is confirmed once a hold, so its age starts to count after that.
    pub(crate) fn server<'s>(
        &self,
        store: &'s Store,
        id: &str,
        now: Millis,
    ) -> Result<(&'s ServerId, &'s Server), Refusal> {
        let unavailable = |sentence| Err(Refusal::new(Reason::PolicyUnavailable, sentence));
        match (store.age(now), self.settings.max_staleness.0) {
            (None, _) => {
                unavailable("The proxy has not received a policy from policy-sync yet. Try again shortly.")
            }
            (Some(age), Some(limit)) if age > limit.saturating_add(poller::hold(&self.settings)) => {
                unavailable(
                    "The proxy's policy is older than maxStaleness: policy-sync, or its source, is unreachable.",
                )
            }
            _ => store.server(id).ok_or_else(|| Reason::UnknownServer.into()),
        }
    }
}

pub struct Admission {
    /// `NAMESPACE/NAME`, or empty where nothing names a server.
    pub destination: String,
    /// Why nothing names a server, where the caller can be told more than that.
    unnamed_because: Option<&'static str>,
    identity: Result<Rc<Identity>, Refusal>,
    /// As the caller named it.
    session: Option<String>,
    source: Option<IpAddr>,
    request_id: String,
    from_browser: bool,
}

/// One message's outcome. `refusal` is there exactly if the decision is a refusal.
struct Finding<'a> {
    method: &'a str,
    item: Option<Item<'a>>,
    decision: Decision<'a>,
    refusal: Option<Refusal>,
}

impl Admission {
    /// For a request whose caller has not been identified, for the reason given.
    pub fn anonymous(destination: String, request_id: String, because: Refusal) -> Self {
        Self {
            destination,
            unnamed_because: None,
            identity: Err(because),
            session: None,
            source: None,
            request_id,
            from_browser: false,
        }
    }

    /// For a request to a destination that nothing names.
    pub fn unnamed(head: Head<'_>, because: Option<&'static str>) -> Self {
        let request_id = head.first("x-request-id").to_owned();
        let anonymous = Self::anonymous(String::new(), request_id, Reason::UnknownServer.into());
        Self { unnamed_because: because, from_browser: head.has("origin"), ..anonymous }
    }

    /// Also returns the changes that make the identity headers ours.
    pub fn open(
        gate: &Gate,
        destination: String,
        head: Head<'_>,
        host: &impl Host,
        now: Millis,
    ) -> (Self, Vec<identity::Edit>) {
        let request_id = head.first("x-request-id").to_owned();
        let mut admission = Self::anonymous(destination, request_id, Reason::MissingIdentity.into());
        admission.from_browser = head.has("origin");
        let store = gate.store.borrow();
        let server = match gate.server(&store, &admission.destination, now) {
            Ok(server) => server,
            Err(refusal) => return (Self { identity: Err(refusal), ..admission }, Vec::new()),
        };
        let auth = &server.1.rules().auth;
        let needs_source = matches!(auth.mode, Mode::Header) || server.1.has_conditions();
        let source = if needs_source { Source::of(host) } else { Source::NotIp };
        let mut refresh = None;
        let identity = match &auth.mode {
            Mode::Header => Identity::from_headers(head, &auth.headers, || {
                identity::is_trusted(&gate.settings, source, host)
            })
            .map(Rc::new),
            Mode::Mtls { trust_domain } => {
                identity::from_certificate(&gate.settings, server, trust_domain, host).map(Rc::new)
            }
            Mode::OAuth(oauth) => {
                Identity::from_bearer(head, server, oauth, &store, &mut gate.tokens.borrow_mut(), now)
                    .map_err(|rejection| {
                        refresh = rejection.refresh;
                        rejection.refusal
                    })
            }
        };
        admission.source = source.for_conditions(&gate.settings);
        admission.identity = identity.and_then(|identity| {
            let typed = if matches!(auth.mode, Mode::Mtls { .. }) {
                None
            } else {
                identity::id_header(head, &auth.headers.session)?
            };
            admission.session = typed.map(str::to_owned).or_else(|| identity.session.clone());
            Ok(identity)
        });
        let caller = admission.caller();
        let session = caller.and_then(|caller| {
            admission.judge(server.1, caller, now).evaluator.decide(Action::Identify).session
        });
        let edits = identity::edits(head, auth, caller, session.map(|session| session.name()));
        drop(store);
        refresh.into_iter().for_each(|keys| gate.store.borrow_mut().wish_for_keys(keys, now));
        (admission, edits)
    }

    fn caller(&self) -> Option<&Caller> {
        self.identity.as_ref().ok().map(|identity| &identity.caller)
    }

    fn judge<'a>(&'a self, server: &'a Server, caller: &'a Caller, now: Millis) -> Judge<'a> {
        let circumstances = Circumstances {
            now,
            session: self.session.as_deref(),
            source: self.source.into(),
            ..Default::default()
        };
        Judge { server, caller, evaluator: Evaluator::new(server, caller, circumstances) }
    }

    /// Checks 1 and 2, as they stand now.
    fn standing<'a>(&'a self, gate: &Gate, store: &'a Store, now: Millis) -> Result<Judge<'a>, Refusal> {
        if let Some(cause) = self.unnamed_because {
            return Err(Refusal::new(Reason::UnknownServer, cause));
        }
        let (_, server) = gate.server(store, &self.destination, now)?;
        let identity = self.identity.as_ref().map_err(Refusal::clone)?;
        identity.holds(server, store, now)?;
        Ok(self.judge(server, &identity.caller, now))
    }

    /// Whether a failure of checks 1 and 2 holds against a message that is not a call.
    fn binds_every_message(&self, store: &Store, refusal: &Refusal) -> bool {
        let lenient = |(_, server): (_, &Server)| {
            server.rules().calls_only && matches!(server.rules().auth.mode, Mode::Header)
        };
        refusal.status != 401 || !store.server(&self.destination).is_some_and(lenient)
    }

    /// What the headers alone refuse, whatever message follows.
    pub fn certain_refusal(&self, gate: &Gate, now: Millis) -> Option<Refusal> {
        let store = gate.store.borrow();
        match self.standing(gate, &store, now) {
            Err(refusal) => self.binds_every_message(&store, &refusal).then_some(refusal),
            Ok(judge) if judge.server.rules().calls_only => None,
            Ok(judge) => refusal_of(&judge.evaluator.decide(Action::Identify), judge.server),
        }
    }

    /// Whether the server only observes, and would forward in spite of this refusal.
    pub fn overlooks(&self, gate: &Gate, refusal: &Refusal, now: Millis) -> bool {
        let store = gate.store.borrow();
        !matches!(refusal.reason, Reason::InvalidToken | Reason::PolicyUnavailable | Reason::UnknownServer)
            && gate.server(&store, &self.destination, now).is_ok_and(|(_, server)| server.rules().observe)
    }

    /// Audits a refusal that is about the request as a whole. `Ok` where the server only observes.
    pub fn refuse(
        &self,
        gate: &Gate,
        host: &impl Host,
        method: &str,
        refusal: Refusal,
        now: Millis,
    ) -> Result<(), Response> {
        self.conclude(gate, host, &[Finding::refused(method, None, refusal)], Addressees::default, now)
    }

    /// Audits and answers a request that is not going where it was judged for. Observe mode does not apply.
    pub fn refuse_for_its_route(
        &self,
        gate: &Gate,
        host: &impl Host,
        refusal: Refusal,
        body: Option<&Body<'_>>,
    ) -> Response {
        let messages = body.map_or(&[][..], |body| &body.messages);
        let mut findings: Vec<_> = messages
            .iter()
            .map(|message| Finding::refused(method_of(message), item_of(message), refusal.clone()))
            .collect();
        if findings.is_empty() {
            findings.push(Finding::refused("", None, refusal.clone()));
        }
        let to = || body.map(Body::addressees).unwrap_or_default();
        let outcome = self.conclude(gate, host, &findings, to, host.now());
        outcome.err().unwrap_or_else(|| self.response(gate, &refusal, &to()))
    }

    pub fn judge_bodiless(
        &self,
        gate: &Gate,
        host: &impl Host,
        method: &str,
        now: Millis,
    ) -> Result<(), Response> {
        let store = gate.store.borrow();
        let finding = match self.standing(gate, &store, now) {
            Ok(judge) => judge.bodiless().map(|decision| Finding::of(method, None, decision, judge.server)),
            Err(refusal) => {
                self.binds_every_message(&store, &refusal).then(|| Finding::refused(method, None, refusal))
            }
        };
        self.conclude(gate, host, finding.as_slice(), Addressees::default, now)
    }

    pub fn judge_body(
        &self,
        gate: &Gate,
        host: &impl Host,
        body: &Body<'_>,
        hints: &Hints,
        now: Millis,
    ) -> Result<(), Response> {
        let store = gate.store.borrow();
        let standing = self.standing(gate, &store, now);
        let fault = body
            .fault
            .clone()
            .or_else(|| body.messages.iter().find_map(|message| hints.check(message).err()));
        let findings: Vec<_> = if let Some(fault) = fault {
            let method = body.messages.last().and_then(|message| message.method.as_deref()).unwrap_or("POST");
            vec![Finding::refused(method, None, self.certain_refusal(gate, now).unwrap_or(fault))]
        } else {
            let find = |message| {
                let method = method_of(message);
                match &standing {
                    Ok(judge) => judge
                        .message(message)
                        .map(|(decision, item)| Finding::of(method, item, decision, judge.server)),
                    Err(refusal) => (is_call(message) || self.binds_every_message(&store, refusal))
                        .then(|| Finding::refused(method, item_of(message), refusal.clone())),
                }
            };
            body.messages.iter().filter_map(find).collect()
        };
        self.conclude(gate, host, &findings, || body.addressees(), now)
    }

    /// Runs `work` if the caller may still connect. It is given the evaluator, if lists are filtered.
    pub fn connected<T>(
        &self,
        gate: &Gate,
        now: Millis,
        work: impl FnOnce(Option<&Evaluator<'_>>) -> T,
    ) -> Option<T> {
        if !self.guards_replies(gate) {
            return Some(work(None));
        }
        let store = gate.store.borrow();
        let Judge { evaluator, .. } = self.standing(gate, &store, now).ok()?;
        evaluator.decide(Action::Connect).allowed.then(|| work(Some(&evaluator)))
    }

    /// Whether the server's replies are filtered, and its streams closed on revocation.
    pub fn guards_replies(&self, gate: &Gate) -> bool {
        let store = gate.store.borrow();
        store
            .server(&self.destination)
            .is_none_or(|(_, server)| !server.rules().observe && !server.rules().calls_only)
    }

    pub fn response(&self, gate: &Gate, refusal: &Refusal, to: &Addressees) -> Response {
        let store = gate.store.borrow();
        refusal.to_response(
            to,
            store.server(&self.destination).map(|(_, server)| server.rules()),
            self.from_browser,
        )
    }

    /// Audits and counts each finding. One refusal refuses the whole request.
    fn conclude(
        &self,
        gate: &Gate,
        host: &impl Host,
        findings: &[Finding<'_>],
        to: impl FnOnce() -> Addressees,
        now: Millis,
    ) -> Result<(), Response> {
        if findings.is_empty() {
            return Ok(());
        }
        let store = gate.store.borrow();
        let server = store.server(&self.destination).map(|(id, server)| (id, server.rules()));
        let refusal = prevailing(findings.iter().filter_map(|finding| finding.refusal.as_ref()));
        let enforced = match &refusal {
            Some(refusal) => !self.overlooks(gate, refusal, now),
            None => server.is_none_or(|(_, rules)| !rules.observe),
        };
        let refusal = refusal.filter(|_| enforced);
        let subject = Subject {
            now,
            request_id: &self.request_id,
            destination: &self.destination,
            server,
            caller: self.caller(),
            session: self.session.as_deref(),
        };
        let mut log = gate.log.borrow_mut();
        log.clear();
        for &Finding { method, item, mut decision, .. } in findings {
            let fell_with = refusal.as_ref().filter(|_| decision.allowed);
            if let Some(refusal) = fell_with {
                decision = Decision { allowed: false, reason: refusal.reason, ..decision };
            }
            log.push(&subject, &Judged { method, item, decision, enforced, with_batch: fell_with.is_some() });
            host.count(server.map(|(id, _)| id), decision.allowed, decision.reason);
        }
        host.audit(log.text());
        refusal.map_or(Ok(()), |refusal| Err(self.response(gate, &refusal, &to())))
    }
}

impl<'a> Finding<'a> {
    fn of(method: &'a str, item: Option<Item<'a>>, decision: Decision<'a>, server: &Server) -> Self {
        Self { method, item, decision, refusal: refusal_of(&decision, server) }
    }

    fn refused(method: &'a str, item: Option<Item<'a>>, refusal: Refusal) -> Self {
        Self { method, item, decision: Decision::refused(refusal.reason), refusal: Some(refusal) }
    }
}

fn method_of<'a>(message: &'a Message<'_>) -> &'a str {
    message.method.as_deref().unwrap_or("reply")
}

fn item_of<'a>(message: &'a Message<'_>) -> Option<Item<'a>> {
    if let Intent::Use { kind, name, .. } = &message.intent { Some(Item::new(*kind, name)) } else { None }
}

fn refusal_of(decision: &Decision<'_>, server: &Server) -> Option<Refusal> {
    (!decision.allowed).then(|| match decision.reason {
        Reason::InsufficientScope => {
            Refusal { scopes: server.scopes_for(decision.tool).cloned().collect(), ..decision.reason.into() }
        }
        Reason::MissingSession if !matches!(server.rules().auth.mode, Mode::Mtls { .. }) => {
            let header = &server.rules().auth.headers.session;
            Refusal::new(
                decision.reason,
                format!("This server needs a consented session. Send its ID in the header {header}."),
            )
        }
        reason => reason.into(),
    })
}

/// The first refusal that more scope would not cure. Failing that, one that asks for every scope needed.
fn prevailing<'a>(refusals: impl Iterator<Item = &'a Refusal> + Clone) -> Option<Refusal> {
    let first = refusals.clone().next()?;
    if let Some(other) = refusals.clone().find(|refusal| refusal.reason != Reason::InsufficientScope) {
        return Some(other.clone());
    }
    let mut scopes: Vec<_> = refusals.flat_map(|refusal| refusal.scopes.clone()).collect();
    scopes.sort_unstable();
    scopes.dedup();
    Some(Refusal { scopes, ..first.clone() })
}
