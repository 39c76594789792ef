//! A server's consented sessions, in buckets that are delivered one by one.
//!
//! The table uses linear hashing with a bucket count that follows from the number of sessions. So equal
//! contents give equal buckets on every replica, and one change touches at most three of them.

use std::borrow::Cow;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Millis, Trust, json};

const SESSIONS_PER_BUCKET: usize = 12;

/// Who a session was consented for. An empty field is unset.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Subject<'a> {
    pub human: &'a str,
    pub agent: &'a str,
    pub team: &'a str,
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
}

impl Session {
    pub fn new(name: &str, subject: Subject<'_>, trust: Trust) -> Self {
        let human = name.len() + subject.human.len();
        let ends = [name.len(), human, human + subject.agent.len()].map(|end| end as u32);
        let text = [name, subject.human, subject.agent, subject.team].concat().into();
        Self { text, ends, trust, revoked: false, expires: Millis::MAX, created: Millis::MAX }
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

    /// When the session ends, given its server's `maxLifetime`.
    pub fn end(&self, lifetime: Option<Millis>) -> Option<Millis> {
        known(self.expires.min(lifetime.map_or(Millis::MAX, |life| self.created.saturating_add(life))))
    }

    /// The session that allows only what both of these do. `None` if they are for different subjects.
    pub fn narrowest(&self, other: &Self) -> Option<Self> {
        (self.subject() == other.subject()).then(|| Self {
            trust: self.trust.min(other.trust),
            revoked: self.revoked || other.revoked,
            expires: self.expires.min(other.expires),
            created: self.created.min(other.created),
            ..self.clone()
        })
    }

    /// The most bytes that its name and IDs take in JSON.
    fn text_bytes(&self) -> usize {
        let escapes = self.text.bytes().filter(|byte| matches!(byte, ..0x20 | b'"' | b'\\')).count();
        self.text.len() + 5 * escapes
    }
}

fn known(time: Millis) -> Option<Millis> {
    (time != Millis::MAX).then_some(time)
}

/// On the wire a session is an array: name, human, agent, team, trust, revoked, created, expires.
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
);

impl Serialize for Session {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Subject { human, agent, team } = self.subject();
        let [name, human, agent, team] = [self.name(), human, agent, team].map(Cow::from);
        WireSession(
            name,
            human,
            agent,
            team,
            self.trust,
            self.revoked,
            known(self.created),
            known(self.expires),
        )
        .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Session {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let WireSession(name, human, agent, team, trust, revoked, created, expires) =
            WireSession::deserialize(deserializer)?;
        let session = Self::new(&name, Subject { human: &human, agent: &agent, team: &team }, trust);
        Ok(Self { revoked, ..session.lasting(created, expires) })
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sessions {
    /// Each sorted by name.
    buckets: Vec<Vec<Session>>,
    len: usize,
    /// The total length of the sessions' names and IDs.
    text_bytes: usize,
}

impl Sessions {
    pub fn get(&self, name: &str) -> Option<&Session> {
        let bucket = self.buckets.get(bucket_of(name, self.buckets.len()))?;
        bucket.get(position(bucket, name).ok()?)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Session> {
        self.buckets.iter().flatten()
    }

    /// About how much JSON they make.
    pub fn bytes(&self) -> usize {
        self.text_bytes + 56 * self.len
    }

    pub fn buckets(&self) -> &[Vec<Session>] {
        &self.buckets
    }

    /// Adds or replaces a session, and tells `touched` each bucket that changed.
    pub fn insert(&mut self, session: Session, mut touched: impl FnMut(usize)) {
        match self.get(session.name()) {
            Some(old) => self.text_bytes -= old.text_bytes(),
            None => self.resize(self.len + 1, &mut touched),
        }
        self.text_bytes += session.text_bytes();
        self.place(session, &mut touched);
    }

    /// Removes a session, and tells `touched` each bucket that changed.
    pub fn remove(&mut self, name: &str, mut touched: impl FnMut(usize)) {
        let index = bucket_of(name, self.buckets.len());
        if let Some(bucket) = self.buckets.get_mut(index)
            && let Ok(at) = position(bucket, name)
        {
            self.text_bytes -= bucket.remove(at).text_bytes();
            touched(index);
            self.resize(self.len - 1, &mut touched);
        }
    }

    /// Takes delivered buckets: the table then has `count` of them, with those given replaced.
    pub fn patch(&mut self, count: usize, delivered: impl IntoIterator<Item = (usize, Vec<Session>)>) {
        let text_bytes = |bucket: &[Session]| bucket.iter().map(Session::text_bytes).sum::<usize>();
        for dropped in self.buckets.iter().skip(count) {
            (self.len, self.text_bytes) = (self.len - dropped.len(), self.text_bytes - text_bytes(dropped));
        }
        self.buckets.resize_with(count, Vec::new);
        for (index, mut sessions) in delivered {
            if let Some(bucket) = self.buckets.get_mut(index) {
                sessions.sort_unstable_by(|a, b| a.name().cmp(b.name()));
                self.len = self.len + sessions.len() - bucket.len();
                self.text_bytes = self.text_bytes + text_bytes(&sessions) - text_bytes(bucket);
                *bucket = sessions;
            }
        }
    }

    fn place(&mut self, session: Session, touched: &mut impl FnMut(usize)) {
        let index = bucket_of(session.name(), self.buckets.len());
        let Some(bucket) = self.buckets.get_mut(index) else { return };
        match position(bucket, session.name()) {
            Ok(at) => drop(bucket.splice(at..=at, [session])),
            Err(at) => bucket.insert(at, session),
        }
        touched(index);
    }

    /// Splits or merges one bucket, if `len` sessions need a different number of buckets.
    fn resize(&mut self, len: usize, touched: &mut impl FnMut(usize)) {
        self.len = len;
        let (count, wanted) = (self.buckets.len(), len.div_ceil(SESSIONS_PER_BUCKET));
        let mut displaced = Vec::new();
        if wanted > count {
            let split = count - wanted.next_power_of_two() / 2;
            self.buckets.push(Vec::new());
            displaced = self.buckets.get_mut(split).map(std::mem::take).unwrap_or_default();
            touched(split);
            touched(count);
        } else if wanted < count {
            displaced = self.buckets.pop().unwrap_or_default();
        }
        for session in displaced {
            self.place(session, touched);
        }
    }
}

fn position(bucket: &[Session], name: &str) -> Result<usize, usize> {
    bucket.binary_search_by(|session| session.name().cmp(name))
}

/// Part of the wire format: the filter and policy-sync must agree on it.
fn bucket_of(name: &str, count: usize) -> usize {
    let hash = json::fnv(name.bytes());
    let span = count.next_power_of_two();
    let index = (hash ^ (hash >> 32)) as usize & (span - 1);
    if index < count { index } else { index - span / 2 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(names: impl Iterator<Item = usize>) -> Sessions {
        let mut sessions = Sessions::default();
        names.for_each(|n| sessions.insert(session(n), |_| ()));
        sessions
    }

    fn session(n: usize) -> Session {
        Session::new(&format!("s{n}"), Subject { human: "h", agent: "", team: "t" }, Trust::Low)
    }

    #[test]
    fn equal_contents_give_equal_buckets_whatever_the_history() {
        let mut shrunk = table((0..1000).rev());
        (300..1000).for_each(|n| shrunk.remove(&format!("s{n}"), |_| ()));
        assert_eq!(shrunk, table(0..300));
        assert!((0..300).all(|n| shrunk.get(&format!("s{n}")) == Some(&session(n))));
        assert_eq!(shrunk.get("s300"), None);
    }

    #[test]
    fn the_touched_buckets_are_few_and_enough_to_follow_a_change() {
        let (mut source, mut copy) = (Sessions::default(), Sessions::default());
        for step in 0..800 {
            let mut touched = std::collections::BTreeSet::new();
            let note = |index| _ = touched.insert(index);
            if step < 400 {
                source.insert(session(step), note);
            } else {
                source.remove(&format!("s{}", step - 400), note);
            }
            assert!(touched.len() <= 3);
            let buckets = source.buckets();
            copy.patch(buckets.len(), touched.iter().filter_map(|&at| Some((at, buckets.get(at)?.clone()))));
            assert_eq!(copy, source);
        }
    }

    #[test]
    fn the_bucket_of_a_name_is_fixed() {
        assert_eq!(json::fnv("a".bytes()), 0xaf63_dc4c_8601_ec8c);
        assert_eq!(bucket_of("a", 256), 0x4c ^ 0x8c);
        assert_eq!(bucket_of("a", 129), (0x4c ^ 0x8c) - 128);
    }
}
