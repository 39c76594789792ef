//! Waits until the filters have a change to some sessions.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use policy_sync::filters::SyncState;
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
    let deadline = Instant::now() + Duration::from_millis(timeout.unsigned_abs());
    let mut confirmed = BTreeSet::new();
    loop {
        let mut delivery = Delivery::default();
        // This comes first. A filter that came back after the others had been listed would be neither missing nor lagging.
        let missing = replicas::missing_filters(&replicas::ask_all(replicas, "").await);
        if missing > 0 {
            delivery.unknown.insert(replicas::not_back(missing));
        }
        for (server, version) in versions {
            let query = url::form_urlencoded::Serializer::new(String::new())
                .extend_pairs([("server", server.to_string()), ("version", version.to_string())])
                .finish();
            let reports = replicas::ask_all(replicas, &query).await;
            for (name, report) in &reports {
                match report {
                    Ok(report) => {
                        let having = report.filters.iter().filter(|filter| filter.has_change == Some(true));
                        confirmed.extend(having.map(|filter| (filter.id.clone(), server)));
                        if !report.complete {
                            delivery.unknown.insert(format!("{name}: it has more filters than it can list"));
                        }
                    }
                    Err(cause) => _ = delivery.unknown.insert(format!("{name}: {cause}")),
                }
            }
            if !confirmed.iter().any(|(_, governed)| *governed == server) {
                delivery.unknown.insert(format!(
                    "no filter for {server} has confirmed it, and a proxy that is cut off keeps its old policy"
                ));
            }
            for (filter, _) in replicas::latest(&reports).into_values() {
                match filter.state {
                    _ if confirmed.contains(&(filter.id.clone(), server)) => {}
                    SyncState::Disconnected => _ = delivery.disconnected.insert(proxy_of(filter)),
                    _ => _ = delivery.lagging.insert(proxy_of(filter)),
                }
            }
        }
        let is_late = Instant::now() >= deadline;
        if delivery.is_complete() || is_late {
            let filters: BTreeSet<_> = confirmed.iter().map(|(id, _)| id).collect();
            return Delivery { confirmed: filters.len(), ..delivery };
        }
        tokio::time::sleep(BETWEEN_LOOKS).await;
    }
}

impl Delivery {
    pub fn is_complete(&self) -> bool {
        self.lagging.is_empty() && self.unknown.is_empty()
    }

    pub fn text(&self) -> String {
        let mut text = format!("in force in {}\n", counted(self.confirmed, "filter"));
        for proxy in &self.lagging {
            text += &(paint(BAD, &format!("not in force on {proxy}")) + "\n");
        }
        for proxy in &self.disconnected {
            text +=
                &output::note(&format!("{proxy} has disconnected; if it still runs, it has the old policy"));
        }
        for cause in &self.unknown {
            text += &output::note(&format!("some filters may be missing here: {cause}"));
        }
        text
    }
}
