//! Keeps a limit on a number of objects exact when many requests come at once.
//!
//! A request reserves its place before it writes, so one replica never passes a limit. Replicas do not see each
//! other's reservations. So a request counts again after its write, and takes that back if there are too many.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use toolgate_resources::object::Key;
use toolgate_service::locked;

use crate::failure::Fallible;
use crate::mirror::View;

const MORE_TRIES: usize = 4;
/// A reservation that has ended is kept for this long, which is far longer than any request reads one view.
const KEPT_FOR: Duration = Duration::from_secs(30);

/// A place for each object that is being made.
#[derive(Clone, Default)]
pub struct Reservations(Arc<Mutex<BTreeMap<Key, Place>>>);

struct Place {
    /// Whose limit the object counts towards.
    holder: String,
    /// When the reservation ended. It still counts for a view from before then, which may lack the object.
    ended: Option<Instant>,
}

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
        has_room_for: impl FnOnce(usize) -> Fallible<()>,
    ) -> Fallible<Reservation> {
        let mut all = locked(&self.0);
        all.retain(|_, place| place.ended.is_none_or(|ended| ended.elapsed() < KEPT_FOR));
        let counts =
            |place: &Place| place.holder == holder && place.ended.is_none_or(|ended| ended >= view.taken);
        let alike = all.iter().filter(|(other, place)| other.kind == key.kind && counts(place));
        has_room_for(1 + alike.filter(|(other, _)| view.catalog.get(other).is_none()).count())?;
        all.insert(key.clone(), Place { holder: holder.to_owned(), ended: None });
        Ok(Reservation { all: self.clone(), key: key.clone() })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(place) = locked(&self.all.0).get_mut(&self.key) {
            place.ended = Some(Instant::now());
        }
    }
}

/// Runs `attempt` again if it had to take its write back. Its rivals may have done the same, which leaves room for
/// some of them. The pauses let those writes vanish, and keep the rivals from meeting again.
pub async fn until_settled<T, F: Future<Output = Fallible<T>>>(attempt: impl Fn() -> F) -> Fallible<T> {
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
