//! The checks of what a running Envoy shows at its admin address.

mod destinations;
pub mod dump;
mod envoy;
mod listeners;
mod runtime;
pub mod snapshot;

pub use envoy::Envoy;

use super::model::site::Site;
use super::report::{CheckResult, Findings};

type Check = (&'static str, &'static str, fn(&Envoy<'_, '_>, &mut Findings));

pub const CHECKS: [Check; 6] = [
    ("envoy-filter", "the filter is on every route to a server", listeners::filter),
    ("envoy-neighbours", "the filter has its neighbours and the route guard", listeners::neighbours),
    ("envoy-tcp", "no TCP listener leads to a server", listeners::tcp),
    ("envoy-module", "the module is that of policy-sync", runtime::module),
    ("envoy-policy", "the filter has a current policy", runtime::policy),
    ("envoy-vms", "no VM has failed", runtime::vms),
];

const FORWARD: &str =
    "Forward the proxy's admin port with `kubectl port-forward`: 15000 on Istio, 19000 on Envoy Gateway.";

/// `unread` has each admin address that could not be read, with the cause.
pub fn run(site: &Site<'_>, envoys: &[Envoy<'_, '_>], unread: &[(String, String)]) -> Vec<CheckResult> {
    let mut reading = Findings::default();
    for (name, cause) in unread {
        reading.error(name, cause, FORWARD);
    }
    if envoys.is_empty() && unread.is_empty() {
        reading.skip("not checked", "no --admin was given, so no running proxy was looked at", "");
    }
    let mut results =
        vec![CheckResult::new("envoy-admin", "each proxy's admin address can be read", reading)];
    for (id, title, check) in CHECKS.into_iter().filter(|_| !envoys.is_empty()) {
        let mut findings = Findings::default();
        for envoy in envoys {
            check(envoy, &mut findings);
        }
        for cause in site.objects.take_missed() {
            findings.error("not checked in full", cause, "Run doctor as a user who can read this.");
        }
        results.push(CheckResult::new(id, title, findings));
    }
    results
}
