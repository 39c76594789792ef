//! Makes and checks the tag that ties the ID of a session, a task or an event to one server and one caller.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use toolgate_policy::binding::Key;
use toolgate_policy::json::{self, Reader};
use toolgate_policy::{Caller, Fact, Matter, Reason};

use crate::identity::Identity;
use crate::refusal::Refusal;
use crate::worker::Worker;

/// How many characters a tag has.
pub const LENGTH: usize = 22;
/// Stands between the server's own ID and what the filter adds.
pub const SEPARATOR: &str = ".tg.";
pub const SESSION_HEADER: &str = "mcp-session-id";

const NO_KEYS: &str = "The proxy has no keys for bindMcpSessions. Its admin must upgrade policy-sync, or set bindMcpSessions to false.";

/// Where the ID travels. A tag for one place is not valid in another.
#[derive(Clone, Copy)]
pub enum Place {
    Header,
    Endpoint,
    Task,
    /// An event in the reply to one of the caller's requests.
    ReplyEvent,
    /// An event on a stream that stays open, which a server may share between callers.
    StreamEvent,
}

#[derive(Clone, Copy)]
pub struct Tagger<'a> {
    pub worker: &'a Worker,
    /// `NAMESPACE/NAME`.
    pub server: &'a str,
    /// Absent for a caller who is not identified, whom some servers let connect.
    pub identity: Option<&'a Identity>,
}

impl Tagger<'_> {
    /// `None` if there is no key.
    pub fn make(self, place: Place, id: &[u8]) -> Option<String> {
        let key = self.with_keys(|keys| keys.next())?;
        Some(URL_SAFE_NO_PAD.encode(self.tag(key, place, id).to_le_bytes()))
    }

    pub fn check(self, place: Place, id: &[u8], tag: Option<&str>) -> Result<(), Refusal> {
        // Under observe mode, the session may well have begun before the proxy was put in front of the server.
        if tag.is_none() && !self.is_enforced() {
            return Ok(());
        }
        let mut bytes = [0; 16];
        let is_whole = URL_SAFE_NO_PAD.decode_slice(tag.unwrap_or_default(), &mut bytes) == Ok(16);
        let is_of = |owner: Self| {
            is_whole
                && self.with_keys(|mut keys| {
                    (&mut keys).any(|key| owner.tag(key, place, id) == u128::from_le_bytes(bytes))
                })
        };
        // A session that began with no identity belongs to nobody, so its client may go on to name a caller.
        let nobody = Self { identity: None, ..self };
        if is_of(self) || !self.enforces(Matter::Other) && is_of(nobody) {
            Ok(())
        } else if self.with_keys(|keys| keys.next()).is_none() {
            Err(Refusal::new(Reason::PolicyUnavailable, NO_KEYS))
        } else {
            Err(Reason::McpSessionNotFound.into())
        }
    }

    /// False in observe mode, where tasks and events get no tags, and a wrong tag is only audited.
    pub fn is_enforced(self) -> bool {
        self.enforces(Matter::ToolCall)
    }

    fn enforces(self, matter: Matter) -> bool {
        self.worker
            .store
            .borrow()
            .server(self.server)
            .is_none_or(|(_, server)| server.rules().enforces(matter))
    }

    fn with_keys<T>(self, work: impl FnOnce(&mut dyn Iterator<Item = Key>) -> T) -> T {
        let store = self.worker.store.borrow();
        let (namespace, _) = self.server.split_once('/').unwrap_or_default();
        work(&mut store.key_ring.keys().into_iter().flat_map(|keys| keys.of(namespace)))
    }

    /// It covers nothing that a refreshed token may change, such as scopes, groups or the order of teams.
    fn tag(self, key: Key, place: Place, id: &[u8]) -> u128 {
        let (proof, authority) = self.identity.map(Identity::authority).unwrap_or_default();
        let ids = self.identity.map_or([None; 3], |Identity { caller, .. }| {
            // An issuer's IDs for people are unique. Any other ID may be in use in two teams.
            let names_a_person = proof == "token" && caller.human.is_some();
            let team = if names_a_person { caller.token_team.as_deref() } else { caller.team() };
            [caller.human.as_deref().or_else(|| subject(caller)), caller.agent.as_deref(), team]
        });
        let [human, agent, team] = ids.map(|id| id.unwrap_or_default().as_bytes());
        key.tag(&[
            &[place as u8],
            self.server.as_bytes(),
            proof.as_bytes(),
            authority.as_bytes(),
            human,
            agent,
            team,
            id,
        ])
    }
}

/// The token's `sub`, as JSON. It tells apart callers whose tokens lack the claim that names the human.
fn subject(caller: &Caller) -> Option<&str> {
    let Fact::Known(claims) = &caller.claims else { return None };
    let mut subject = None;
    _ = Reader::new(claims).object(|reader, name| {
        let value = reader.skip()?;
        subject = subject.or((name == "sub").then_some(value));
        Ok::<(), json::Error>(())
    });
    subject
}
