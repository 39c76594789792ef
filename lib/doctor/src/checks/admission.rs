//! Checks that the chart's ValidatingAdmissionPolicies are installed and refuse what they match.

use std::collections::BTreeSet;

use toolgate_policy::namespaces::Coverage;
use toolgate_resources::cluster::SERVICES_ANNOTATION;

use crate::json::{Json, is_empty};
use crate::model::objects::{Kind, Object};
use crate::model::proxy::ProxyKind;
use crate::model::site::Site;
use crate::report::Findings;

const INSTALL: &str =
    "List the proxy in the chart's value `proxies`, leave admissionPolicies.enabled on, and upgrade.";

/// The policies that the chart installs for a kind of proxy, by what follows the release's name.
fn needed_for(kind: ProxyKind) -> Vec<&'static str> {
    let own: &[_] = match kind {
        ProxyKind::IstioSidecar => &["istio-plugins"],
        ProxyKind::IstioGateway | ProxyKind::IstioWaypoint => {
            &["istio-plugins", "routes", "service-aliases", "istio-routes"]
        }
        ProxyKind::EnvoyGateway => &["routes", "service-aliases", "envoy-gateway"],
    };
    [&["identity-headers", "renamed-identity-headers", "token"], own].concat()
}

pub fn policies(site: &Site<'_>, findings: &mut Findings) {
    let mut names = BTreeSet::new();
    for proxy in &site.proxies {
        let label = "app.kubernetes.io/instance";
        let release = match site.install_of(proxy) {
            Some(install) => install.deployment.label(label).unwrap_or_default(),
            None => proxy.plugin.label(label).unwrap_or("toolgate"),
        };
        names.extend(needed_for(proxy.kind).into_iter().map(|name| format!("{release}-{name}")));
    }
    let mut lists = BTreeSet::new();
    for name in names {
        let Some(policy) = site.objects.get(Kind::AdmissionPolicy, "", &name) else {
            let object = format!("{} {name}", Kind::AdmissionPolicy);
            findings.fail(object, "it is not installed, so tenants can add ways round the filter", INSTALL);
            continue;
        };
        if policy.text("spec.failurePolicy") == "Ignore" {
            let message = "its failurePolicy is Ignore, so it admits what it cannot evaluate";
            findings.fail(policy, message, "Set it to Fail.");
        }
        let bindings = site.objects.all(Kind::AdmissionBinding).iter();
        let mut bindings = bindings.filter(|binding| binding.text("spec.policyName") == name);
        let names_the_list = |binding: &&Object| binding.has("spec.paramRef.name");
        if policy.text("spec.paramKind.kind") == "ServiceAccount" {
            match bindings.clone().find(names_the_list) {
                Some(binding) => {
                    let list = binding.at("spec.paramRef");
                    lists.insert((list.text("namespace"), list.text("name")));
                }
                None => findings.fail(policy, "it has no binding to policy-sync's list of Services", INSTALL),
            }
        }
        let Some(binding) = bindings.find(|binding| !names_the_list(binding)) else {
            findings.fail(policy, "it has no binding, so it has no effect", INSTALL);
            continue;
        };
        let limits = ["namespaceSelector", "objectSelector", "resourceRules", "excludeResourceRules"];
        if !binding.texts("spec.validationActions").contains(&"Deny") {
            let fix = "Set the chart's value admissionPolicies.action to Deny.";
            findings.warn(binding, "it reports what the policy matches, and refuses nothing", fix);
        } else if limits.iter().any(|limit| !is_empty(binding.at("spec.matchResources").at(limit))) {
            let fix = "Remove matchResources, and exempt admins with admissionPolicies.exemptUsers.";
            findings.warn(binding, "its matchResources leaves some objects unchecked", fix);
        }
    }
    if !lists.is_empty() {
        unlisted_servers(site, &lists, findings);
    }
}

/// Outside a proxy's `namespaces`, the policies guard only the Services that policy-sync has written into a list.
/// Each list is a ServiceAccount, given by its namespace and name.
fn unlisted_servers(site: &Site<'_>, lists: &BTreeSet<(&str, &str)>, findings: &mut Findings) {
    let accounts: Vec<_> = lists
        .iter()
        .filter_map(|(namespace, name)| site.objects.get(Kind::ServiceAccount, namespace, name))
        .collect();
    for server in site.behind_gateways() {
        let Object { namespace, name, .. } = server.object;
        let governors = site.governors(server);
        let has_it = |account: &&Object| {
            let names = account.annotation(&format!("{SERVICES_ANNOTATION}{namespace}")).unwrap_or_default();
            names == "*" || names.split(',').any(|listed| listed == name)
        };
        if !governors.iter().any(|proxy| proxy.settings.governed.coverage(namespace) == Coverage::Everything)
            && !accounts.iter().any(has_it)
        {
            findings.fail(
                server.object,
                "the admission policies do not know of it, so tenants can add ways round the filter",
                format!("Attach its gateway with the chart's `proxies` and read policy-sync's log, or add {namespace} to the gateway's settings.namespaces."),
            );
        }
    }
}
