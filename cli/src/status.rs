//! `toolgate status`: how many filters have the current policy, and which do not.

use std::collections::{BTreeMap, BTreeSet};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{bail, ensure};
use policy_sync::filters::{Filter, FleetReport, SyncState};
use serde::Serialize;
use toolgate_service::style::{BAD, DOUBT, counted};

use crate::cluster::Cluster;
use crate::output::{self, Cell, Output, table};
use crate::replicas::{self, Reports, proxy_of};

const EXAMPLES: &str = "Examples:
  toolgate status
  toolgate status --policy-sync http://127.0.0.1:9711 --token-file token -o json

Exit codes:
  0  every connected filter has the current policy
  1  a filter or a replica lags, a replica did not answer, or no filter is connected
  2  no replica answered";

/// A change takes a moment to arrive, so a filter counts as lagging only if it does so at each of these looks.
const LOOKS: usize = 4;
const BETWEEN_LOOKS: Duration = Duration::from_millis(250);

/// Show how many filters have the current policy, and which proxies lag
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_arg("namespace", |namespace| namespace.hide(true)))]
pub struct Status {
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    replicas: replicas::Flags,
    #[command(flatten)]
    cluster: Cluster,
}

#[derive(Serialize)]
struct Summary {
    /// Disconnected filters are not counted.
    filters: usize,
    current: usize,
    /// The filters that were known before policy-sync restarted, and have not come back.
    missing: usize,
    replicas: Vec<ReplicaState>,
    /// The proxies that have a filter to which attention is due.
    proxies: Vec<ProxyState>,
}

#[derive(Serialize)]
struct ReplicaState {
    name: String,
    trouble: Option<String>,
}

#[derive(Serialize)]
struct ProxyState {
    proxy: String,
    state: SyncState,
    filters: usize,
    silent_seconds: u64,
    unreadable_servers: usize,
}

impl Status {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        ensure!(
            self.cluster.namespace.is_none(),
            "status takes no --namespace; name policy-sync's with --sync-namespace"
        );
        let replicas = self.replicas.find(&self.cluster).await?;
        let mut seen_current = BTreeSet::new();
        let mut looks = 1;
        let summary = loop {
            let reports = replicas::ask_all(&replicas, "").await;
            if reports.iter().all(|(_, report)| report.is_err()) {
                let causes = reports
                    .iter()
                    .flat_map(|(name, report)| Some(format!("{name}: {}", report.as_ref().err()?)));
                bail!("no replica of policy-sync answered:\n{}", causes.collect::<Vec<_>>().join("\n"));
            }
            let summary = Summary::of(&reports, &mut seen_current);
            if summary.is_fine() || looks == LOOKS {
                break summary;
            }
            looks += 1;
            tokio::time::sleep(BETWEEN_LOOKS).await;
        };
        self.output.show(&summary, Summary::text)?;
        Ok(output::exit_code(summary.is_fine()))
    }
}

fn is_behind(report: &FleetReport, all: &Reports) -> bool {
    let mut others = all.iter().flat_map(|(_, other)| other);
    others.any(|other| other.position > report.position && other.digest != report.digest)
}

impl Summary {
    /// `seen_current` are the filters that have had the current policy at some look.
    fn of(reports: &Reports, seen_current: &mut BTreeSet<String>) -> Self {
        let mut by_proxy = BTreeMap::<_, Vec<&Filter>>::new();
        for (filter, report) in replicas::latest(reports).into_values() {
            let state = match filter.state {
                _ if seen_current.contains(&filter.id) => SyncState::Current,
                SyncState::Current if is_behind(report, reports) => SyncState::Lagging,
                state => state,
            };
            if state == SyncState::Current {
                seen_current.insert(filter.id.clone());
            }
            by_proxy.entry((state, proxy_of(filter))).or_default().push(filter);
        }
        let proxies = by_proxy.into_iter().map(|((state, proxy), filters)| ProxyState {
            proxy,
            state,
            filters: filters.len(),
            silent_seconds: filters.iter().map(|filter| filter.silent_ms / 1000).max().unwrap_or(0),
            unreadable_servers: filters.iter().map(|filter| filter.unreadable_servers).max().unwrap_or(0),
        });
        let mut proxies: Vec<_> = proxies.collect();
        let count = |counts: fn(SyncState) -> bool| {
            proxies.iter().filter(|one| counts(one.state)).map(|one| one.filters).sum()
        };
        let filters = count(|state| state != SyncState::Disconnected);
        let current = count(|state| state == SyncState::Current);
        proxies.retain(|proxy| proxy.state != SyncState::Current || proxy.unreadable_servers > 0);
        let trouble = |report: &Result<FleetReport, String>| match report {
            Err(cause) => Some(cause.clone()),
            Ok(report) if !report.connected => Some("it is cut off from its source".to_owned()),
            Ok(report) if report.broken_files > 0 => Some(format!(
                "it cannot apply all of {}; its log says why",
                counted(report.broken_files, "file")
            )),
            Ok(report) if is_behind(report, reports) => Some("it is behind another replica".to_owned()),
            Ok(report) if !report.complete => Some("it has more filters than it can list".to_owned()),
            Ok(_) => None,
        };
        let replicas = reports
            .iter()
            .map(|(name, report)| ReplicaState { name: name.clone(), trouble: trouble(report) });
        let missing = replicas::missing_filters(reports);
        Self { filters, current, missing, replicas: replicas.collect(), proxies }
    }

    fn is_fine(&self) -> bool {
        self.filters > 0
            && self.missing == 0
            && self.current == self.filters
            && self.replicas.iter().all(|replica| replica.trouble.is_none())
    }

    fn text(&self) -> String {
        let filters = counted(self.filters, "filter");
        let replicas = counted(self.replicas.len(), "replica");
        let mut text =
            format!("{} of {filters} with the current policy, on {replicas} of policy-sync\n", self.current);
        for ReplicaState { name, trouble } in &self.replicas {
            if let Some(trouble) = trouble {
                text += &output::note(&format!("{name}: {trouble}"));
            }
        }
        if self.filters == 0 {
            text += &output::note("no proxy has reached policy-sync in the last minute");
        }
        if self.missing > 0 {
            text += &output::note(&replicas::not_back(self.missing));
        }
        if !self.proxies.is_empty() {
            let rows = self.proxies.iter().map(ProxyState::cells);
            text += &format!("\n{}", table(["PROXY", "FILTERS", "STATE", "LAST HEARD", "NOTE"], rows));
        }
        text
    }
}

impl ProxyState {
    fn cells(&self) -> Vec<Cell> {
        let style = if self.state < SyncState::Disconnected { BAD } else { DOUBT };
        let note = match self.unreadable_servers {
            0 => String::new(),
            count => format!("too old to read {}", counted(count, "server")),
        };
        let heard = format!("{} s ago", self.silent_seconds);
        let state = Cell::styled(style, self.state.as_str());
        vec![Cell::of(&self.proxy), Cell::of(self.filters), state, Cell::of(heard), Cell::of(note)]
    }
}
