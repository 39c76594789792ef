//! The checks of a cluster's objects, in the order in which they are printed.

mod admission;
mod aliases;
mod envoy_gateway;
mod install;
mod isolation;
mod istio;
mod plugins;
mod proxies;
mod routes;
mod servers;

use super::model::proxy::ProxyKind;
use super::model::site::Site;
use super::report::{CheckResult, Findings};

/// When a check has anything to look at. It is not printed otherwise.
#[derive(Clone, Copy)]
enum When {
    Always,
    Proxies,
    Has(ProxyKind),
    /// There is a gateway or a waypoint.
    Gateways,
}

pub struct Check {
    /// Users' scripts and the manual depend on it, so it never changes.
    pub id: &'static str,
    title: &'static str,
    when: When,
    run: fn(&Site<'_>, &mut Findings),
}

const fn check(
    when: When,
    id: &'static str,
    title: &'static str,
    run: fn(&Site<'_>, &mut Findings),
) -> Check {
    Check { id, title, when, run }
}

#[rustfmt::skip]
pub const CHECKS: &[Check] = {
    use ProxyKind::{EnvoyGateway, IstioGateway, IstioSidecar};
    use When::{Always, Gateways, Has, Proxies};
    &[
        check(Always, "crds", "the CRDs are installed and current", install::crds),
        check(Always, "policy-sync", "policy-sync is ready", install::policy_sync),
        check(Always, "rbac", "policy-sync has the permissions that it needs", install::rbac),
        check(Proxies, "admission", "the admission policies are enforced", admission::policies),

        check(Proxies, "proxy-target", "each plugin has a running proxy", proxies::target),
        check(Proxies, "proxy-plugin", "each plugin is accepted, and fails closed", proxies::plugin),
        check(Proxies, "proxy-patches", "each plugin has its patches", proxies::patches),
        check(Proxies, "proxy-policy-sync", "each proxy has a policy-sync and a token", proxies::policy_sync),
        check(Has(EnvoyGateway), "eg-stat-name", "clusterStatName is set", envoy_gateway::stat_name),
        check(Has(EnvoyGateway), "eg-patch-policy", "the patches are programmed", envoy_gateway::programmed),
        check(Has(EnvoyGateway), "eg-listeners", "every HTTP port is patched", envoy_gateway::listeners),
        check(Has(EnvoyGateway), "eg-merge-gateways", "mergeGateways is off", envoy_gateway::merge_gateways),
        check(Has(EnvoyGateway), "eg-filter-order", "filterOrder leaves toolgate in place", envoy_gateway::order),
        check(Has(IstioGateway), "istio-jwt", "Istio passes bearer tokens on to toolgate", istio::jwt),
        check(Has(IstioSidecar), "sidecar-pods", "the server's pods all get the plugin", istio::sidecar_pods),
        check(Has(IstioSidecar), "sidecar-protocol", "no Service makes the server's port TCP", istio::protocol),
        check(Has(IstioSidecar), "sidecar-ports", "the filter covers the server's port", istio::ports),
        check(Has(IstioSidecar), "sidecar-egress", "no Sidecar resource hides policy-sync", istio::egress),

        check(Gateways, "bypass-mirror", "no route mirrors calls to a server", routes::mirrors),
        check(Gateways, "bypass-tcp-route", "no TCP or TLS route leads to a server", routes::tcp),
        check(Gateways, "bypass-gateway", "no gateway without the filter leads to a server", routes::gateways),
        check(Gateways, "bypass-foreign-route", "only a server's own namespace routes to it", routes::foreign),
        check(Gateways, "bypass-ext-auth", "no server is used for external authorization", routes::ext_auth),
        check(Gateways, "bypass-passthrough", "no gateway has AUTO_PASSTHROUGH", routes::passthrough),
        check(Gateways, "bypass-alias", "no server has a second, ungoverned name", aliases::aliases),
        check(Gateways, "bypass-second-service", "no server is behind another's Service", aliases::services),
        check(Proxies, "bypass-identity-header", "no route writes an identity header", routes::identity_headers),
        check(Proxies, "bypass-plugin", "no other plugin or patch runs beside the filter", plugins::others),
        check(Proxies, "bypass-token", "nothing else names policy-sync's token", plugins::token),

        check(Always, "server-governed", "a proxy governs every MCPServer", servers::governed),
        check(Always, "server-services", "no Service is listed by two servers", servers::services),
        check(Gateways, "server-route", "every governed server has a route", servers::route),
        check(Gateways, "server-network-policy", "every governed server is isolated", isolation::network_policy),
        check(Proxies, "server-trusted-peers", "every `header` server has a trusted peer", servers::trusted_peers),
    ]
};

pub fn run(site: &Site<'_>) -> Vec<CheckResult> {
    let applies = |check: &&Check| match check.when {
        When::Always => true,
        When::Proxies => !site.proxies.is_empty(),
        When::Has(kind) => site.proxies_of(kind).next().is_some(),
        When::Gateways => site.proxies.iter().any(|proxy| !proxy.is_sidecar()),
    };
    let result = |check: &Check| {
        let mut findings = Findings::default();
        (check.run)(site, &mut findings);
        let missed = site.objects.take_missed();
        if !missed.is_empty() {
            // What the check concluded from a part of the facts may be wrong either way.
            findings = Findings::default();
            for cause in missed {
                let fix = "Run doctor as a user who can read this, such as a cluster admin.";
                findings.error("not checked", cause, fix);
            }
        }
        CheckResult::new(check.id, check.title, findings)
    };
    CHECKS.iter().filter(applies).map(result).collect()
}
