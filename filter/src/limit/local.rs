//! Counts calls in Proxy-Wasm's shared data, which all the workers of one Envoy see.
//!
//! Shared data can never be deleted. So each namespace has a fixed number of buckets, each with room for a few
//! counters. A counter stays until its period ends: no number of other callers can push it out.

use std::cell::OnceCell;
use std::hash::{BuildHasher, RandomState};

use toolgate_policy::binding::Key;
use toolgate_policy::{Millis, Reason};

use super::{Charge, limited};
use crate::host::SharedData;
use crate::refusal::Refusal;

const BUCKETS: u128 = 2048;
const COUNTERS_IN_A_BUCKET: usize = 48;
/// A write fails only if another worker's has just succeeded, so this many failures in a row mean a fault.
const MAX_TRIES: usize = 1000;
const SECRET: &str = "toolgate.limits";

#[derive(Default)]
pub struct Counters {
    /// Chooses a counter's bucket. It is secret, so that nobody can aim made-up IDs at another caller's bucket.
    key: OnceCell<Key>,
}

#[derive(Clone, Copy)]
struct Counter {
    id: u64,
    /// A period begins with its first call.
    ends: Millis,
    calls: u32,
}

const COUNTER_BYTES: usize = 20;

impl Counter {
    fn read(bytes: &[u8; COUNTER_BYTES]) -> Option<Self> {
        let (id, rest) = bytes.split_first_chunk()?;
        let (ends, calls) = rest.split_first_chunk()?;
        Some(Self {
            id: u64::from_le_bytes(*id),
            ends: Millis::from_le_bytes(*ends),
            calls: u32::from_le_bytes(*calls.first_chunk()?),
        })
    }

    fn write(self, out: &mut Vec<u8>) {
        out.extend(self.id.to_le_bytes());
        out.extend(self.ends.to_le_bytes());
        out.extend(self.calls.to_le_bytes());
    }
}

/// Where one counter is kept.
struct Slot {
    bucket: String,
    id: u64,
}

impl Counters {
    /// Adds every charge to its counter. If one does not fit, none is added.
    pub fn take(
        &self,
        server: &str,
        charges: &[Charge<'_>],
        host: &impl SharedData,
        now: Millis,
    ) -> Result<(), Refusal> {
        let key = *self.key.get_or_init(|| shared_key(host));
        let slot = |charge: &Charge<'_>| {
            let hash = charge.identify(server, |parts| key.tag(parts));
            let namespace = server.split('/').next().unwrap_or_default();
            let mut number = itoa::Buffer::new();
            let bucket = [SECRET, ".", namespace, ".", number.format((hash % BUCKETS) as u16)].concat();
            Slot { bucket, id: (hash >> 64) as u64 }
        };
        if let [only] = charges {
            let slot = slot(only);
            return slot.change(host, now, |counters| slot.add(counters, only, now)).map(drop);
        }
        // Looking first keeps a caller who is over one limit from holding, even for a moment, a part of another.
        let refused = charges.iter().filter_map(|charge| {
            let slot = slot(charge);
            slot.add(&mut slot.read(host, now).0, charge, now).err()
        });
        if let Some(refusal) = refused.max_by_key(Refusal::seconds_to_wait) {
            return Err(refusal);
        }
        let mut taken = Vec::new();
        for charge in charges {
            let slot = slot(charge);
            match slot.change(host, now, |counters| slot.add(counters, charge, now)) {
                Ok(ends) => taken.push((slot, ends, charge.calls)),
                Err(refusal) => {
                    for (slot, ends, calls) in taken {
                        slot.give_back(ends, calls, host, now);
                    }
                    return Err(refusal);
                }
            }
        }
        Ok(())
    }
}

/// The first worker to ask makes the key up.
fn shared_key(host: &impl SharedData) -> Key {
    let random = RandomState::new();
    host.replace_shared(SECRET, format!("{}.{}", random.hash_one(0), random.hash_one(1)).as_bytes(), None);
    Key::from_secret(&String::from_utf8_lossy(&host.shared(SECRET).0))
}

impl Slot {
    /// The bucket's counters whose periods have not ended, and its version.
    fn read(&self, host: &impl SharedData, now: Millis) -> (Vec<Counter>, Option<u32>) {
        let (bytes, version) = host.shared(&self.bucket);
        let counters = bytes.as_chunks().0.iter().filter_map(Counter::read);
        (counters.filter(|counter| now < counter.ends).collect(), version)
    }

    fn change<T>(
        &self,
        host: &impl SharedData,
        now: Millis,
        edit: impl Fn(&mut Vec<Counter>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        for _ in 0..MAX_TRIES {
            let (mut counters, version) = self.read(host, now);
            let outcome = edit(&mut counters)?;
            let mut bytes = Vec::with_capacity(counters.len() * COUNTER_BYTES);
            for counter in counters {
                counter.write(&mut bytes);
            }
            if host.replace_shared(&self.bucket, &bytes, version) {
                return Ok(outcome);
            }
        }
        Err(Refusal::new(
            Reason::RateLimitUnavailable,
            "The proxy cannot write to its counters. Try again shortly.",
        ))
    }

    /// Returns the end of the period in which the calls were counted.
    fn add(&self, counters: &mut Vec<Counter>, charge: &Charge<'_>, now: Millis) -> Result<Millis, Refusal> {
        let new = Counter { id: self.id, ends: now.saturating_add(charge.limit.every), calls: 0 };
        let mut counter = counters.extract_if(.., |counter| counter.id == self.id).next().unwrap_or(new);
        counter.calls = counter.calls.saturating_add(charge.calls);
        if counter.calls > charge.limit.calls {
            return Err(charge.refusal(counter.ends - now));
        }
        if counters.len() >= COUNTERS_IN_A_BUCKET {
            let first_free = counters.iter().map(|counter| counter.ends).min().unwrap_or(now);
            let sentence = "The proxy is counting too many other callers of this namespace to count one more. Wait, and then try again.";
            return Err(limited(sentence.to_owned(), first_free - now));
        }
        counters.push(counter);
        Ok(counter.ends)
    }

    fn give_back(&self, ends: Millis, calls: u32, host: &impl SharedData, now: Millis) {
        _ = self.change(host, now, |counters| {
            if let Some(own) =
                counters.iter_mut().find(|counter| counter.id == self.id && counter.ends == ends)
            {
                own.calls = own.calls.saturating_sub(calls);
            }
            Ok(())
        });
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::collections::BTreeMap;

    use toolgate_policy::Per;
    use toolgate_policy::rules::Limit;

    use super::*;

    type Versioned = (Vec<u8>, Option<u32>);

    #[derive(Default)]
    struct Memory(RefCell<BTreeMap<String, Versioned>>);

    impl SharedData for Memory {
        fn shared(&self, key: &str) -> (Vec<u8>, Option<u32>) {
            self.0.borrow().get(key).cloned().unwrap_or_default()
        }

        fn replace_shared(&self, key: &str, value: &[u8], version: Option<u32>) -> bool {
            let is_current = self.shared(key).1 == version;
            let next = (value.to_vec(), Some(version.unwrap_or(0) + 1));
            self.0.borrow_mut().extend(is_current.then(|| (key.to_owned(), next)));
            is_current
        }
    }

    #[test]
    fn a_flood_of_callers_takes_bounded_memory_and_resets_no_count() {
        let host = Memory::default();
        let counters = Counters::default();
        let limit = Limit { per: Per::Human, every: 60_000, tools: Vec::new(), calls: 2 };
        let call = |server, holder: &str, now| {
            counters
                .take(
                    server,
                    &[Charge { limit: &limit, holder, is_for_typed_agents: false, calls: 1 }],
                    &host,
                    now,
                )
                .is_ok()
        };
        assert!(call("a/notes", "user-1", 0));
        let admitted = (0..150_000).filter(|n| call("a/notes", &format!("made-up-{n}"), 1)).count();
        let room = BUCKETS as usize * COUNTERS_IN_A_BUCKET;
        assert!((room * 9 / 10..room).contains(&admitted), "{admitted}");
        assert!(host.0.borrow().values().map(|(bytes, _)| bytes.len()).sum::<usize>() <= 2 << 20);

        assert_eq!([2, 3].map(|now| call("a/notes", "user-1", now)), [true, false]);
        assert!(call("b/notes", "newcomer", 3), "another namespace has buckets of its own");
        assert!(call("a/notes", "user-1", 60_000) && call("a/notes", "newcomer", 60_001));
    }
}
