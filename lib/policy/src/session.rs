//! One consented session, in the compact form in which it is delivered.

use std::borrow::Cow;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Millis, Sha256, Trust};

/// Who a session was consented for. An empty field is unset.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Subject<'a> {
    pub human: &'a str,
    pub agent: &'a str,
    pub team: &'a str,
}

impl Subject<'_> {
    /// As a session's team, this asks for no team, where an empty one would stand for the server's.
    pub const ANY_TEAM: &'static str = " ";
}

/// Packed into one allocation, since a worker may hold a hundred thousand.
#[derive(Clone, Debug, PartialEq)]
pub struct Session {
    /// Name, human, agent and team, run together.
    text: Box<str>,
    ends: [u32; 3],
    pub trust: Trust,
    pub revoked: bool,
    /// [`Millis::MAX`] for never.
    expires: Millis,
    /// [`Millis::MAX`] where unknown.
    created: Millis,
    key_hash: Option<Box<Sha256>>,
}

impl Session {
    pub fn new(name: &str, subject: Subject<'_>, trust: Trust) -> Self {
        let human = name.len() + subject.human.len();
        let ends = [name.len(), human, human + subject.agent.len()].map(|end| end as u32);
        let text = [name, subject.human, subject.agent, subject.team].concat().into();
        Self { text, ends, trust, revoked: false, expires: Millis::MAX, created: Millis::MAX, key_hash: None }
    }

    pub fn with_key(self, hash: Option<Sha256>) -> Self {
        Self { key_hash: hash.map(Box::new), ..self }
    }

    /// The hash of the key that acts as this session's subject.
    pub fn key_hash(&self) -> Option<&Sha256> {
        self.key_hash.as_deref()
    }

    pub fn created(&self) -> Option<Millis> {
        known(self.created)
    }

    /// Its own `expiresAt`.
    pub fn expires(&self) -> Option<Millis> {
        known(self.expires)
    }

    /// Whether it is neither revoked nor over, given the longest that its server lets a session last.
    pub fn is_live(&self, lifetime: Option<Millis>, now: Millis) -> bool {
        !self.revoked && self.end(lifetime).is_none_or(|end| now < end)
    }

    pub fn lasting(self, created: Option<Millis>, expires: Option<Millis>) -> Self {
        Self { created: created.unwrap_or(Millis::MAX), expires: expires.unwrap_or(Millis::MAX), ..self }
    }

    pub fn name(&self) -> &str {
        self.text.get(..self.ends[0] as usize).unwrap_or_default()
    }

    pub fn subject(&self) -> Subject<'_> {
        let [name, human, agent] = self.ends.map(|end| end as usize);
        Subject {
            human: self.text.get(name..human).unwrap_or_default(),
            agent: self.text.get(human..agent).unwrap_or_default(),
            team: self.text.get(agent..).unwrap_or_default(),
        }
    }

    /// When the session ends, given the longest that its server lets a session last. If the server sets such a
    /// limit, a session of unknown age needs an end of its own, and without one has been over since the epoch.
    pub fn end(&self, lifetime: Option<Millis>) -> Option<Millis> {
        match (lifetime, self.created()) {
            (None, _) => self.expires(),
            (Some(lifetime), Some(created)) => known(self.expires.min(created.saturating_add(lifetime))),
            (Some(_), None) => Some(self.expires().unwrap_or(0)),
        }
    }

    /// The session that allows only what both of these do. `None` if they are for different subjects.
    pub fn narrowest(&self, other: &Self) -> Option<Self> {
        (self.subject() == other.subject()).then(|| Self {
            trust: self.trust.min(other.trust),
            revoked: self.revoked || other.revoked,
            expires: self.expires.min(other.expires),
            created: self.created.min(other.created),
            key_hash: self.key_hash.clone().filter(|_| self.key_hash == other.key_hash),
            ..self.clone()
        })
    }

    /// The most bytes that its name, its IDs and its key's hash take in JSON.
    pub(crate) fn text_bytes(&self) -> usize {
        let escapes = self.text.bytes().filter(|byte| matches!(byte, ..0x20 | b'"' | b'\\')).count();
        self.text.len() + 5 * escapes + self.key_hash.as_ref().map_or(0, |_| 74)
    }
}

fn known(time: Millis) -> Option<Millis> {
    (time != Millis::MAX).then_some(time)
}

/// On the wire a session is an array: name, human, agent, team, trust, revoked, created, expires. The hash
/// of its key may follow.
#[derive(Serialize, Deserialize)]
struct WireSession<'a>(
    #[serde(borrow)] Cow<'a, str>,
    #[serde(borrow)] Cow<'a, str>,
    #[serde(borrow)] Cow<'a, str>,
    #[serde(borrow)] Cow<'a, str>,
    Trust,
    bool,
    Option<Millis>,
    Option<Millis>,
    #[serde(default, skip_serializing_if = "Option::is_none")] Option<Sha256>,
);

impl Serialize for Session {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Subject { human, agent, team } = self.subject();
        let [name, human, agent, team] = [self.name(), human, agent, team].map(Cow::from);
        let key_hash = self.key_hash().copied();
        WireSession(
            name,
            human,
            agent,
            team,
            self.trust,
            self.revoked,
            self.created(),
            self.expires(),
            key_hash,
        )
        .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Session {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let WireSession(name, human, agent, team, trust, revoked, created, expires, key_hash) =
            WireSession::deserialize(deserializer)?;
        let session = Self::new(&name, Subject { human: &human, agent: &agent, team: &team }, trust);
        Ok(Self { revoked, ..session.lasting(created, expires).with_key(key_hash) })
    }
}
