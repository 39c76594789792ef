//! Checks that the chart's ValidatingAdmissionPolicies are installed and refuse what they match.

use std::collections::BTreeSet;

use crate::doctor::json::{Json, is_empty};
use crate::doctor::model::objects::Kind;
use crate::doctor::model::proxy::ProxyKind;
use crate::doctor::model::site::Site;
use crate::doctor::report::Findings;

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
        let labelled = proxy.plugin.label("app.kubernetes.io/instance");
        let release =
            site.install_of(proxy).map(|install| install.release()).or(labelled).unwrap_or("toolgate");
        names.extend(needed_for(proxy.kind).into_iter().map(|name| format!("{release}-{name}")));
    }
    for name in names {
        let Some(policy) = site.objects.get(Kind::AdmissionPolicy, "", &name) else {
            let object = format!("{} {name}", Kind::AdmissionPolicy);
            findings.fail(object, "it is not installed, so tenants can add ways round the filter", INSTALL);
            continue;
        };
        if policy.text("spec.failurePolicy") == "Ignore" {
            findings.fail(
                policy,
                "its failurePolicy is Ignore, so it admits what it cannot evaluate",
                "Set it to Fail.",
            );
        }
        let mut bindings = site.objects.all(Kind::AdmissionBinding).iter();
        let Some(binding) = bindings.find(|binding| binding.text("spec.policyName") == name) else {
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
}
