//! The checks of what a running Envoy shows at its admin address.

mod destinations;
mod dump;
mod listeners;
mod runtime;
pub mod snapshot;

use dump::Dump;
use snapshot::Snapshot;

use super::model::site::Site;
use super::report::{CheckResult, Findings};

/// What a check of one Envoy looks at.
pub struct Envoy<'a> {
    /// The admin address.
    pub name: String,
    pub snapshot: Snapshot,
    /// The SHA-256 of policy-sync's module, or why it is not known.
    pub served_module: Result<String, String>,
    /// It is empty if no cluster was read.
    pub site: &'a Site<'a>,
}

impl Envoy<'_> {
    pub fn dump(&self) -> &Dump {
        &self.snapshot.dump
    }
}

type Check = (&'static str, &'static str, fn(&Envoy<'_>, &mut Findings));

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
pub fn run(site: &Site<'_>, envoys: &[Envoy<'_>], unread: &[(String, String)]) -> Vec<CheckResult> {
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
