//! Decides for how long a poll is held, and whether its filter should then try another replica.
//!
//! Behind a load balancer that balances connections, a filter would ask the same replica for ever. If that
//! replica's watch stalled unnoticed, the filter would miss every change. So each replica keeps sending a few
//! filters away, by closing their connections. One that finds a newer policy elsewhere tells its fellow workers,
//! and sooner or later brings its cursor back here, from which this replica learns that it lags.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use tokio::time::timeout_at;
use toolgate_policy::sync::MAX_HOLD;
use toolgate_service::locked;
use toolgate_service::serve::{Connection, Counted};
use toolgate_service::source::{Feed, Outage};

use crate::delivery::fleet::Visit;
use crate::delivery::{Draft, Question, Unanswerable};
use crate::store::Store;

/// How long a poll waits for a replica that is behind, or not ready, to catch up.
const SHORT_HOLD: Duration = Duration::from_millis(100);
/// During an outage, polls are held for as long as it has lasted, within these bounds and with up to a quarter
/// added at random. Filters so find a healthy replica soon, and do not swamp the replicas if there is none.
const SHORTEST_OUTAGE_HOLD: Duration = Duration::from_millis(400);
const LONGEST_OUTAGE_HOLD: Duration = Duration::from_millis(1200);
/// A filter may be sent away once its connection is this old.
const SHORTEST_STAY: Duration = Duration::from_millis(800);
const SENT_AWAY_A_SECOND: u32 = 20;

/// When the current second began, and how many filters have been sent away in it.
#[derive(Default)]
pub struct Holds(Mutex<Option<(Instant, u32)>>);

pub struct EndOfHold {
    pub draft: Result<Draft, Unanswerable>,
    /// Whether to close the connection after the answer.
    pub send_away: bool,
}

impl Holds {
    /// Returns as soon as the filter's policy is out of date, or else when the poll's hold time is over.
    pub async fn hold(
        &self,
        store: &Store,
        question: &Question,
        connection: &Connection,
        visit: Option<&Visit<'_>>,
    ) -> EndOfHold {
        let mut changes = question.audience.changes();
        let started = Instant::now();
        let asked = Duration::from_millis(question.poll.hold.clamp(0, MAX_HOLD).unsigned_abs());
        let jitter = 1.0 + fastrand::f32() / 4.0;
        let mut has_had_turn = false;
        loop {
            let draft = store.delivery.draft(question);
            let outage = store.delivery.snapshot().outage;
            let is_current = draft.as_ref().is_ok_and(|draft| draft.is_confirmation);
            if is_current
                && let Some(visit) = visit
                && let Ok(draft) = &draft
            {
                visit.confirm(&draft.progress);
            }
            let hold = match (&draft, outage) {
                (Ok(_), _) if !is_current => Duration::ZERO,
                (_, Some(outage)) => asked.min(hold_during(outage, started).mul_f32(jitter)),
                (Ok(_), None) => asked,
                (Err(_), None) => asked.min(SHORT_HOLD),
            };
            let is_over = started.elapsed() >= hold;
            let turn_has_come = !has_had_turn && started.elapsed() >= SHORTEST_STAY;
            if is_over || turn_has_come {
                let send_away = match &draft {
                    Err(_) => true,
                    Ok(draft) if !draft.is_sealed() => false,
                    // Every replica must hear of a filter that is too old, or they would write different status.
                    Ok(draft) if is_over && is_current && !draft.view.unreadable.is_empty() => true,
                    // The filter wants an answer at once. It may know of a newer policy, from another worker.
                    Ok(_) if is_current && asked.is_zero() => true,
                    Ok(_) if outage.is_some() => is_over,
                    // Only one policy-sync may read a set of files, so there is no other replica to try.
                    Ok(draft) if draft.progress.marks.contains_key(&Feed::Files.to_string()) => false,
                    Ok(_) => connection.opened.elapsed() >= SHORTEST_STAY && self.take_turn(),
                };
                if is_over || send_away {
                    return EndOfHold { draft, send_away };
                }
                has_had_turn = true;
            }
            // The draft would keep an old snapshot in memory.
            drop(draft);
            let _waiting =
                (is_current && outage.is_none()).then(|| Counted::in_gauge(&store.metrics.waiting));
            let until = if has_had_turn { hold } else { hold.min(SHORTEST_STAY) };
            _ = timeout_at((started + until).into(), changes.changed()).await;
        }
    }

    fn take_turn(&self) -> bool {
        let mut second = locked(&self.0);
        second.take_if(|(began, _)| began.elapsed() >= Duration::from_secs(1));
        let (_, count) = second.get_or_insert_with(|| (Instant::now(), 0));
        *count += 1;
        *count <= SENT_AWAY_A_SECOND
    }
}

fn hold_during(outage: Outage, started: Instant) -> Duration {
    started.saturating_duration_since(outage.noticed).clamp(SHORTEST_OUTAGE_HOLD, LONGEST_OUTAGE_HOLD)
}
