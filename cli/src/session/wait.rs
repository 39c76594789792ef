//! Waits until the filters have a change to some sessions.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use policy_sync::filters::State;
use serde::Serialize;
use toolgate_policy::{Millis, ServerId};
use toolgate_service::style::{BAD, counted, paint};

use crate::output;
use crate::replicas::{self, Replica, proxy_of};

const BETWEEN_LOOKS: Duration = Duration::from_millis(100);

#[derive(Default, Serialize)]
pub struct Delivery {
    /// How many filters have the change.
    confirmed: usize,
    /// The connected proxies in which at least one worker still lacks the change.
    lagging: BTreeSet<String>,
    /// The proxies that hung up on policy-sync in the last minute. One that still runs does not have it.
    disconnected: BTreeSet<String>,
    /// Why there may be filters that are not known.
    unknown: BTreeSet<String>,
}

/// `versions` has, for each server, the resource version of the last change to its sessions.
pub async fn for_filters(
    replicas: &[Replica],
    versions: &BTreeMap<ServerId, u64>,
    timeout: Millis,
) -> Delivery {
    let (deadline, mut confirmed) =
        (Instant::now() + Duration::from_millis(timeout.unsigned_abs()), BTreeSet::new());
    loop {
        let mut delivery = Delivery::default();
        for (server, version) in versions {
            let query = url::form_urlencoded::Serializer::new(String::new())
                .extend_pairs([("server", server.to_string()), ("version", version.to_string())])
                .finish();
            let reports = replicas::ask_all(replicas, &query).await;
            for (name, report) in &reports {
                let trouble = match report {
                    Ok(report) => {
                        let having = report.filters.iter().filter(|filter| filter.has_change == Some(true));
                        confirmed.extend(having.map(|filter| (filter.id.clone(), server)));
                        (!report.complete).then_some("it has more filters than it can list")
                    }
                    Err(cause) => Some(cause.as_str()),
                };
                delivery.unknown.extend(trouble.map(|trouble| format!("{name}: {trouble}")));
            }
            if !confirmed.iter().any(|(_, governed)| *governed == server) {
                delivery.unknown.insert(format!(
                    "no filter for {server} has confirmed it, and a proxy that is cut off keeps its old policy"
                ));
            }
            for (filter, _) in replicas::latest(&reports).into_values() {
                match filter.state {
                    _ if confirmed.contains(&(filter.id.clone(), server)) => {}
                    State::Disconnected => _ = delivery.disconnected.insert(proxy_of(filter)),
                    _ => _ = delivery.lagging.insert(proxy_of(filter)),
                }
            }
        }
        let is_late = Instant::now() >= deadline;
        if delivery.is_complete() || is_late {
            let missing = replicas::missing_filters(&replicas::ask_all(replicas, "").await);
            delivery.unknown.extend((missing > 0).then(|| replicas::not_back(missing)));
        }
        if delivery.is_complete() || is_late {
            return Delivery {
                confirmed: confirmed.iter().map(|(id, _)| id).collect::<BTreeSet<_>>().len(),
                ..delivery
            };
        }
        tokio::time::sleep(BETWEEN_LOOKS).await;
    }
}

impl Delivery {
    pub fn is_complete(&self) -> bool {
        self.lagging.is_empty() && self.unknown.is_empty()
    }

    pub fn text(&self) -> String {
        let lagging =
            self.lagging.iter().map(|proxy| format!("{}\n", paint(BAD, &format!("not in force on {proxy}"))));
        let gone = self
            .disconnected
            .iter()
            .map(|proxy| format!("{proxy} has disconnected; if it still runs, it has the old policy"));
        let unknown = self.unknown.iter().map(|cause| format!("some filters may be missing here: {cause}"));
        let notes = output::notes(&gone.chain(unknown).collect::<Vec<_>>());
        format!("in force in {}\n{}{notes}", counted(self.confirmed, "filter"), lagging.collect::<String>())
    }
}
