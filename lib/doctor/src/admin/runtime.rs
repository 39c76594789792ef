//! Checks the module that Envoy runs, its VMs, and the policy that they hold.

use super::Envoy;
use super::dump::Plugin;
use super::snapshot::Snapshot;
use crate::json::Json;
use crate::model::objects::Object;
use crate::report::{Findings, Status};

const AGE: &str = "wasmcustom.toolgate.policy_age_seconds";
const MEMORY: &str = "wasmcustom.toolgate.vm_memory_bytes";
/// A healthy filter has its policy confirmed every 5 seconds.
const OLDEST_HEALTHY: u64 = 15;
const READ_LOG: &str =
    "Read the lines with `toolgate:` in the proxy's log. Check policy-sync, its NetworkPolicy and the token.";

fn plugin<'s>(envoy: &'s Envoy<'_>, findings: &mut Findings) -> Option<&'s Plugin> {
    let plugin = envoy.dump().plugins().next();
    if plugin.is_none() {
        findings.skip(&envoy.name, "it does not have the filter", "");
    }
    plugin
}

pub fn module(envoy: &Envoy<'_>, findings: &mut Findings) {
    let Some(plugin) = plugin(envoy, findings) else { return };
    let Some(running) = plugin.checksum() else {
        let fix = "Compare the file's SHA-256 with the output of `policy-sync module --sha256`.";
        return findings.skip(&envoy.name, "it loads the module from a file, and shows no checksum", fix);
    };
    if let Some(other) = envoy.dump().plugins().filter_map(Plugin::checksum).find(|other| *other != running) {
        let message = format!("its listeners have different modules, {running} and {other}");
        return findings.fail(&envoy.name, message, "Read the proxy's log, and restart the proxy's pod.");
    }
    let own_pod = envoy.dump().istio_pod();
    let is_own = |pod: &&Object| own_pod == Some((&pod.namespace, &pod.name));
    let proxy = envoy.site.proxies.iter().find(|proxy| proxy.pods.iter().any(is_own));
    if let Some(proxy) = proxy {
        let in_url = proxy.module.text("url").split_once("@sha256:").map_or("", |(_, digest)| digest);
        let pinned = proxy.module.text_or("sha256", in_url);
        if !pinned.is_empty() && pinned != running {
            let message = format!("it runs the module {running}, but {} pins {pinned}", proxy.plugin);
            let fix = "Read the log of the proxy's container for a failed download.";
            return findings.fail(&envoy.name, message, fix);
        }
    }
    let may_be_image =
        own_pod.is_some() && proxy.is_none_or(|one| !one.module.text("url").starts_with("http"));
    match &envoy.served_module {
        Ok(served) if served == running => earlier_module(envoy, plugin, findings),
        _ if may_be_image => findings.skip(
            &envoy.name,
            format!(
                "Istio shows an image's digest, {running}, which cannot be compared with policy-sync's module"
            ),
            "Compare it with the digest that `make images` printed for policy-sync's version.",
        ),
        Ok(served) => findings.warn(
            &envoy.name,
            format!("it runs the module {running}, but policy-sync was built with {served}"),
            "Finish the upgrade: set the chart's `module` to that of policy-sync's version.",
        ),
        Err(cause) => findings.skip(
            &envoy.name,
            format!("policy-sync's module could not be read: {cause}"),
            "Forward policy-sync's port 9711, and give its address with --policy-sync.",
        ),
    }
}

/// When Envoy fetches a new module itself, as under Envoy Gateway, it can keep the VMs of the earlier one until the
/// listener's next update finds the new module in Envoy's cache. Its configuration shows the new checksum meanwhile.
fn earlier_module(envoy: &Envoy<'_>, plugin: &Plugin, findings: &mut Findings) {
    let count =
        |name| envoy.snapshot.stats.get(&format!("wasm.remote_load_cache_{name}")).copied().unwrap_or(0);
    if plugin.code.has("remote") && count("entries") > 1 {
        findings.add(
            if count("hits") == 0 { Status::Warning } else { Status::Skipped },
            &envoy.name,
            "it has fetched more than one module since it started, and its VMs may still run an earlier one",
            "Restart the proxy's pods after a change of the module.",
        );
    }
}

pub fn policy(envoy: &Envoy<'_>, findings: &mut Findings) {
    let Some(plugin) = plugin(envoy, findings) else { return };
    let cluster = plugin.settings.sync_cluster();
    if !envoy.dump().clusters.contains_key(cluster) {
        let fix = "Restore the plugin's patches. On Istio, check that no Sidecar resource or exportTo hides policy-sync.";
        let message = format!("Envoy has no cluster {cluster}, so the filter cannot poll");
        return findings.fail(&envoy.name, message, fix);
    }
    // A filter with no policy leaves the age as it is, which may be 0 or what an earlier VM wrote.
    let snapshot = &envoy.snapshot;
    if !snapshot.polls.are_held && !snapshot.has_changed(AGE) {
        let is_refused = snapshot.has_changed(&format!("cluster.{cluster}.upstream_rq_401"));
        let cause = if is_refused { ": policy-sync refuses its token" } else { "" };
        let message = format!("the filter has no policy, and answers governed calls with 503{cause}");
        return findings.fail(&envoy.name, message, READ_LOG);
    }
    let Some(&age) = envoy.snapshot.stats.get(AGE) else {
        let message = format!("it has no stat {AGE}");
        return findings.skip(&envoy.name, message, "Let the proxy keep stats that begin with `wasm`.");
    };
    let limit = plugin.settings.parsed.as_ref().ok().and_then(|settings| settings.max_staleness.0);
    if limit.is_some_and(|limit| age > limit.unsigned_abs() / 1000) {
        let message =
            format!("its policy is {age} s old, which is past maxStaleness, so governed calls get 503");
        findings.fail(&envoy.name, message, READ_LOG);
    } else if age > OLDEST_HEALTHY {
        let message = format!("its policy is {age} s old, so a revoked grant may still work");
        findings.fail(&envoy.name, message, READ_LOG);
    }
}

pub fn vms(envoy: &Envoy<'_>, findings: &mut Findings) {
    let Some(plugin) = plugin(envoy, findings) else { return };
    let Snapshot { stats, polls, vms, .. } = &envoy.snapshot;
    let count =
        |name| stats.get(&format!("wasm.{}.vm_reload_{name}", plugin.stat_name)).copied().unwrap_or(0);
    let restart = "Read the proxy's log for the cause, and restart the proxy's pod.";
    if stats.is_empty() {
        let message = "it has no stats of Wasm";
        findings.skip(&envoy.name, message, "Let the proxy keep stats that begin with `wasm`.");
    } else if !stats.contains_key(MEMORY) {
        let message = "the module has never started: it was not fetched, or it refused its settings";
        findings.fail(&envoy.name, message, restart);
    } else if count("failure") > 0 {
        let message = format!("a VM failed, and {} attempts to restart it failed too", count("failure"));
        findings.fail(&envoy.name, message, restart);
    } else if count("success") > 0 {
        let message = format!("a VM has failed and been restarted {} times", count("success"));
        findings.warn(&envoy.name, message, "Read the proxy's log for the cause, and report it.");
    } else if !polls.are_held {
        let message = "policy-sync holds none of its polls, so its running VMs cannot be counted";
        findings.skip(&envoy.name, message, "");
    } else if polls.most_open < *vms {
        let message = format!(
            "only {} of its {vms} VMs poll policy-sync, so a worker may be answering 503",
            polls.most_open
        );
        findings.fail(&envoy.name, message, restart);
    }
}
