//! Keeps a limit on a number of objects exact when many requests come at once.
//!
//! A request reserves its place before it writes, so one replica never passes a limit. Replicas do not see each
//! other's reservations. So a request counts again after its write, and takes that back if there are too many.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use toolgate_resources::object::Key;
use toolgate_service::locked;

use crate::failure::Outcome;
use crate::mirror::View;

const MORE_TRIES: usize = 4;

/// For each object that is being made, whose limit it counts towards.
#[derive(Clone, Default)]
pub struct Reservations(Arc<Mutex<BTreeMap<Key, String>>>);

/// Keep it until the mirror has the object, or the write has failed.
pub struct Reservation {
    all: Reservations,
    key: Key,
}

impl Reservations {
    /// `has_room_for` is asked about the objects of this kind and holder that `view` lacks, this one included.
    pub fn reserve(
        &self,
        key: &Key,
        holder: &str,
        view: &View<'_>,
        has_room_for: impl FnOnce(usize) -> Outcome<()>,
    ) -> Outcome<Reservation> {
        let mut all = locked(&self.0);
        let alike = all.iter().filter(|(other, theirs)| other.kind == key.kind && *theirs == holder);
        has_room_for(1 + alike.filter(|(other, _)| view.catalog.get(other).is_none()).count())?;
        all.insert(key.clone(), holder.to_owned());
        Ok(Reservation { all: self.clone(), key: key.clone() })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        locked(&self.all.0).remove(&self.key);
    }
}

/// Runs `attempt` again if it had to take its write back. Its rivals may have done the same, which leaves room for
/// some of them. The pauses let those writes vanish, and keep the rivals from meeting again.
pub async fn until_settled<T, F: Future<Output = Outcome<T>>>(attempt: impl Fn() -> F) -> Outcome<T> {
    let mut refusal = match attempt().await {
        Err(failure) if failure.was_crowded_out => failure,
        outcome => return outcome,
    };
    for _ in 0..MORE_TRIES {
        tokio::time::sleep(Duration::from_millis(fastrand::u64(200..1000))).await;
        match attempt().await {
            Err(failure) if failure.reason == refusal.reason => refusal = failure,
            outcome => return outcome,
        }
    }
    Err(refusal)
}
