//! A server's consented sessions, in buckets that are delivered one by one.
//!
//! The table uses linear hashing with a bucket count that follows from the number of sessions. So equal
//! contents give equal buckets on every replica, and one change touches at most three of them.

use std::collections::BTreeSet;

use crate::{Session, Sha256, json, quick_hash};

const SESSIONS_PER_BUCKET: usize = 12;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sessions {
    /// Each sorted by name.
    buckets: Vec<Vec<Session>>,
    len: usize,
    /// The total length of the sessions' names and IDs.
    text_bytes: usize,
    /// Present for a server whose sessions are found by subject or by key.
    index: Option<Index>,
}

/// Pairs of a [`Lookup`]'s hash and the hash of a session's name, which gives the session's bucket.
type Index = BTreeSet<(u64, u64)>;

/// What a session can be found by, besides its name.
#[derive(Clone, Copy, PartialEq, Hash)]
enum Lookup<'a> {
    HumanAndAgent(&'a str, &'a str),
    Key(&'a Sha256),
}

impl<'a> Lookup<'a> {
    fn all_of(session: &'a Session) -> impl Iterator<Item = Self> {
        let subject = session.subject();
        std::iter::once(Self::HumanAndAgent(subject.human, subject.agent))
            .chain(session.key_hash().map(Self::Key))
    }
}

fn entries(session: &Session) -> impl Iterator<Item = (u64, u64)> {
    let name = name_hash(session.name());
    Lookup::all_of(session).map(move |lookup| (quick_hash(lookup), name))
}

fn unindex<'a>(index: &mut Option<Index>, sessions: impl IntoIterator<Item = &'a Session>) {
    if let Some(index) = index {
        for entry in sessions.into_iter().flat_map(entries) {
            index.remove(&entry);
        }
    }
}

impl Sessions {
    pub fn get(&self, name: &str) -> Option<&Session> {
        let bucket = self.buckets.get(bucket_of(name, self.buckets.len()))?;
        bucket.get(position(bucket, name).ok()?)
    }

    /// Builds or drops the index that [`Self::of`] and [`Self::with_key`] need.
    pub(crate) fn set_indexed(&mut self, is_indexed: bool) {
        if is_indexed != self.index.is_some() {
            self.index = is_indexed.then(|| self.iter().flat_map(entries).collect());
        }
    }

    /// The sessions with exactly these IDs, of which an empty one is unset.
    pub(crate) fn of<'s, 'i>(
        &'s self,
        human: &'i str,
        agent: &'i str,
    ) -> impl Iterator<Item = &'s Session> + use<'s, 'i> {
        self.find(Lookup::HumanAndAgent(human, agent))
    }

    /// The session that has this key. `None` too if several have it, since they may be for different subjects.
    pub fn with_key(&self, hash: &Sha256) -> Option<&Session> {
        let mut found = self.find(Lookup::Key(hash));
        found.next().filter(|_| found.next().is_none())
    }

    fn find<'s>(&'s self, wanted: Lookup<'_>) -> impl Iterator<Item = &'s Session> {
        let hash = quick_hash(wanted);
        let names = self.index.iter().flat_map(move |index| index.range((hash, 0)..=(hash, u64::MAX)));
        names.flat_map(move |(_, name)| {
            let bucket = self.buckets.get(bucket_for(*name, self.buckets.len())).into_iter().flatten();
            bucket.filter(move |session| {
                Lookup::all_of(session).any(|lookup| lookup == wanted) && name_hash(session.name()) == *name
            })
        })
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
        let mut index = self.index.take();
        unindex(&mut index, self.get(session.name()));
        if let Some(index) = &mut index {
            index.extend(entries(&session));
        }
        self.index = index;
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
            let removed = bucket.remove(at);
            self.text_bytes -= removed.text_bytes();
            unindex(&mut self.index, [&removed]);
            touched(index);
            self.resize(self.len - 1, &mut touched);
        }
    }

    /// Takes delivered buckets: the table then has `count` of them, with those given replaced.
    pub fn patch(&mut self, count: usize, delivered: impl IntoIterator<Item = (usize, Vec<Session>)>) {
        let text_bytes = |bucket: &[Session]| bucket.iter().map(Session::text_bytes).sum::<usize>();
        for dropped in self.buckets.iter().skip(count) {
            self.len -= dropped.len();
            self.text_bytes -= text_bytes(dropped);
        }
        // A session may move between buckets, so all leave the index before any enters it.
        let delivered: Vec<_> = delivered.into_iter().collect();
        let replaced = delivered.iter().filter_map(|(at, _)| self.buckets.get(*at));
        unindex(&mut self.index, replaced.chain(self.buckets.iter().skip(count)).flatten());
        self.buckets.resize_with(count, Vec::new);
        for (index, mut sessions) in delivered {
            if let Some(bucket) = self.buckets.get_mut(index) {
                sessions.sort_unstable_by(|a, b| a.name().cmp(b.name()));
                self.len = self.len + sessions.len() - bucket.len();
                self.text_bytes = self.text_bytes + text_bytes(&sessions) - text_bytes(bucket);
                if let Some(index) = &mut self.index {
                    index.extend(sessions.iter().flat_map(entries));
                }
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
        let count = self.buckets.len();
        let wanted = len.div_ceil(SESSIONS_PER_BUCKET);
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

fn name_hash(name: &str) -> u64 {
    json::fnv(name.bytes())
}

fn bucket_of(name: &str, count: usize) -> usize {
    bucket_for(name_hash(name), count)
}

/// Part of the wire format: the filter and policy-sync must agree on it.
fn bucket_for(hash: u64, count: usize) -> usize {
    let span = count.next_power_of_two();
    let index = (hash ^ (hash >> 32)) as usize & (span - 1);
    if index < count { index } else { index - span / 2 }
}

#[cfg(test)]
mod tests {
    use wasm_bindgen_test::wasm_bindgen_test;

    use super::*;
    use crate::{Subject, Trust};

    #[wasm_bindgen_test(unsupported = test)]
    fn the_index_follows_sessions_through_every_split_and_merge() {
        let key = |n: usize| Sha256::of(n.to_string());
        let mut source = Sessions::default();
        let mut copy = Sessions::default();
        copy.set_indexed(true);
        for (n, is_added) in (0..200).map(|n| (n, true)).chain((0..200).map(|n| (n, false))) {
            let name = format!("s{n}");
            let human = format!("user-{}", n % 7);
            let mut touched = BTreeSet::new();
            if is_added {
                let session =
                    Session::new(&name, Subject { human: &human, agent: "a", team: "" }, Trust::Low);
                source.insert(session.with_key(Some(key(n))), |at| _ = touched.insert(at));
            } else {
                source.remove(&name, |at| _ = touched.insert(at));
            }
            let buckets = touched.into_iter().filter_map(|at| Some((at, source.buckets().get(at)?.clone())));
            copy.patch(source.buckets().len(), buckets);
            assert_eq!(copy.with_key(&key(n)).map(Session::name), is_added.then_some(&*name));
            assert_eq!(
                copy.of(&human, "a").count(),
                source.iter().filter(|one| one.subject().human == human).count()
            );
        }
        assert_eq!(copy.index, Some(Index::new()));
    }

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
        let mut source = Sessions::default();
        let mut copy = Sessions::default();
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
