//! The checks of what a running Envoy shows at its admin address.

mod destinations;
pub mod dump;
mod listeners;
mod runtime;
pub mod snapshot;
mod view;

use snapshot::Snapshot;
use view::View;

use super::model::site::Site;
use super::report::{Findings, Outcome};

pub struct Envoy {
    /// The admin address.
    pub name: String,
    pub snapshot: Snapshot,
    /// The SHA-256 of its policy-sync's module, or why that is not known.
    pub served_module: Result<String, String>,
}

/// An admin address that could not be read.
pub struct Unread {
    pub name: String,
    pub cause: String,
}

type Check = (&'static str, &'static str, fn(&View<'_, '_>, &mut Findings));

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

pub fn run(site: &Site<'_>, envoys: &[Envoy], unread: &[Unread]) -> Vec<Outcome> {
    let mut reading = Findings::default();
    unread.iter().for_each(|Unread { name, cause }| reading.error(name, cause, FORWARD));
    if envoys.is_empty() && unread.is_empty() {
        reading.skip("not checked", "no --admin was given, so no running proxy was looked at", "");
    }
    let mut outcomes = vec![Outcome::new("envoy-admin", "each proxy's admin address can be read", reading)];
    for (id, title, check) in CHECKS.into_iter().filter(|_| !envoys.is_empty()) {
        let mut findings = Findings::default();
        for Envoy { name, snapshot, served_module } in envoys {
            check(&View { name, snapshot, served_module, site }, &mut findings);
        }
        for cause in site.objects.take_missed() {
            findings.error("not checked in full", cause, "Run doctor as a user who can read this.");
        }
        outcomes.push(Outcome::new(id, title, findings));
    }
    outcomes
}
