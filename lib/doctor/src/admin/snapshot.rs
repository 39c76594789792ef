//! Reads what the checks need from Envoy's admin address. It makes only GET requests.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use url::Url;

use super::dump::Dump;
use crate::json::Json;
use crate::pages::Pages;

const DUMP_LIMIT_MIB: usize = 256;
const STATS_LIMIT_MIB: usize = 64;
const STATS: &str = "filter=^wasm%5C.|^wasmcustom%5C.toolgate%5C.(policy|vm)|upstream_rq_401$";

/// For how long the polls are watched if they do not look healthy at once.
const LONGEST_WATCH: Duration = Duration::from_secs(3);
const SAMPLE_EVERY: Duration = Duration::from_millis(130);
const FEWEST_SAMPLES: usize = 4;

pub struct Snapshot {
    pub dump: Dump,
    pub stats: BTreeMap<String, u64>,
    /// The same stats before the polls were watched.
    earlier_stats: BTreeMap<String, u64>,
    /// Envoy runs one VM on each worker, and one on its main thread.
    pub vms: u64,
    pub polls: Polls,
}

/// What was seen of the filter's polls. policy-sync holds a poll open only for a VM whose policy is current.
#[derive(Default)]
pub struct Polls {
    /// The most that were open at one time.
    pub most_open: u64,
    /// Whether one was open nearly all the time. A poll that is refused is over at once, and a pause follows it.
    pub are_held: bool,
}

impl Snapshot {
    pub async fn take(url: &Url) -> Result<Self, String> {
        let admin = Pages::under(url)?;
        let dump = Dump::read(&admin.json("/config_dump", DUMP_LIMIT_MIB).await?)?;
        let info = admin.json("/server_info", STATS_LIMIT_MIB).await?;
        let vms = info.number("command_line_options.concurrency").unwrap_or(0).saturating_add(1);
        let cluster = dump.plugins().next().map(|plugin| plugin.settings.sync_cluster());
        let earlier_stats = stats(&admin).await?;
        let polls = match cluster {
            Some(cluster) => watch_polls(&admin, cluster, vms).await?,
            None => Polls::default(),
        };
        Ok(Self { stats: stats(&admin).await?, earlier_stats, dump, vms, polls })
    }

    /// Whether a stat changed while the polls were watched.
    pub fn has_changed(&self, stat: &str) -> bool {
        self.stats.get(stat) != self.earlier_stats.get(stat)
    }
}

async fn stats(admin: &Pages<'_>) -> Result<BTreeMap<String, u64>, String> {
    let text = admin.get("/stats", Some(STATS), STATS_LIMIT_MIB).await?;
    let stat = |line: &str| {
        line.rsplit_once(": ").and_then(|(name, value)| Some((name.to_owned(), value.parse().ok()?)))
    };
    Ok(String::from_utf8_lossy(&text).lines().filter_map(stat).collect())
}

async fn watch_polls(admin: &Pages<'_>, cluster: &str, vms: u64) -> Result<Polls, String> {
    let started = Instant::now();
    let mut ticks = tokio::time::interval(SAMPLE_EVERY);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut polls = Polls::default();
    let mut samples = 0;
    let mut samples_with_open = 0;
    loop {
        ticks.tick().await;
        let clusters = admin.get("/clusters", None, STATS_LIMIT_MIB).await?;
        let clusters = String::from_utf8_lossy(&clusters);
        let open = sum_over_hosts(&clusters, cluster, "::rq_active");
        samples += 1;
        if open > 0 && sum_over_hosts(&clusters, cluster, "::rq_success") > 0 {
            samples_with_open += 1;
        }
        polls.most_open = polls.most_open.max(open);
        polls.are_held = samples_with_open * 4 > samples * 3;
        let is_healthy = polls.are_held && polls.most_open >= vms;
        if samples >= FEWEST_SAMPLES && (is_healthy || started.elapsed() > LONGEST_WATCH) {
            return Ok(polls);
        }
    }
}

/// Reads the lines `CLUSTER::HOST::NAME::COUNT`. Unlike its stats, Envoy keeps these whatever it is told to drop.
fn sum_over_hosts(clusters: &str, cluster: &str, name: &str) -> u64 {
    let lines =
        clusters.lines().filter_map(|line| line.strip_prefix(cluster)?.strip_prefix("::")?.rsplit_once("::"));
    let counts = lines.filter(|(start, _)| start.ends_with(name));
    counts.filter_map(|(_, count)| count.parse().ok()).fold(0, u64::saturating_add)
}
