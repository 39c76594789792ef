//! Checks of the CRDs, of policy-sync and of its permissions.

use std::collections::BTreeMap;

use serde_json::Value;
use toolgate_resources::crds;
use toolgate_resources::types::{Kind as PolicyKind, VERSION};
use toolgate_service::api_server::is_optional;

use crate::json::{Json, is_empty, member};
use crate::model::objects::Kind;
use crate::model::server::Guard;
use crate::model::service::slices_of;
use crate::model::site::Site;
use crate::report::{Findings, Status};

const APPLY_CRDS: &str =
    "Upgrade the chart, or run: policy-sync crds | kubectl apply --server-side --force-conflicts -f -";
/// How many fields of a CRD one message names.
const MOST_FIELDS: usize = 5;

pub fn crds(site: &Site<'_>, findings: &mut Findings) {
    for kind in PolicyKind::ALL {
        let wanted = crds::definition(kind);
        let name = wanted.text("metadata.name");
        let Some(crd) = site.objects.get(Kind::Crd, "", name) else {
            let status = if is_optional(kind) { Status::Warning } else { Status::Failed };
            findings.add(status, format!("{} {name}", Kind::Crd), "it is not installed", APPLY_CRDS);
            continue;
        };
        let Some((present, wanted)) = served_schema(crd).zip(served_schema(&wanted)) else {
            findings.fail(crd, format!("it does not serve the version {VERSION}"), APPLY_CRDS);
            continue;
        };
        let mut missing = Vec::new();
        missing_fields(wanted, present, "", &mut missing);
        if !missing.is_empty() {
            let more = if missing.len() > MOST_FIELDS { " and more" } else { "" };
            missing.truncate(MOST_FIELDS);
            let fields = missing.join(", ");
            let message = format!("it lacks {fields}{more}, which the API server drops from objects");
            findings.fail(crd, message, APPLY_CRDS);
        }
    }
}

fn served_schema(crd: &impl Json) -> Option<&Value> {
    let is_ours = |version: &&Value| version.text("name") == VERSION && version.is_true("served");
    Some(crd.items("spec.versions").iter().find(is_ours)?.at("schema.openAPIV3Schema"))
}

/// Collects the fields, and the values of enumerations, that one schema has and the other lacks.
fn missing_fields(wanted: &Value, present: &Value, path: &str, missing: &mut Vec<String>) {
    for (name, field) in wanted.members("properties") {
        let path = if path.is_empty() { name.clone() } else { format!("{path}.{name}") };
        match member(present.at("properties"), name) {
            Value::Null if present.is_true("x-kubernetes-preserve-unknown-fields") => {}
            Value::Null => missing.push(path),
            found => missing_fields(field, found, &path, missing),
        }
    }
    for inner in ["items", "additionalProperties"].into_iter().filter(|inner| wanted.at(inner).is_object()) {
        missing_fields(wanted.at(inner), present.at(inner), path, missing);
    }
    if !is_empty(present.at("enum")) {
        let lacking = wanted.texts("enum").into_iter().filter(|value| !present.texts("enum").contains(value));
        missing.extend(lacking.map(|value| format!("the value {value} of {path}")));
    }
}

pub fn policy_sync(site: &Site<'_>, findings: &mut Findings) {
    // A pod with plain Envoy runs its own policy-sync, and needs no install.
    let needs_none =
        site.proxies.is_empty() && site.servers.iter().any(|server| server.guard == Guard::Sidecar);
    if site.installs.is_empty() && !needs_none {
        let message = "no Deployment has the labels of the chart's policy-sync";
        findings.fail("the cluster", message, "Install the chart, or choose another cluster with --context.");
    }
    for deployment in site.installs.iter().map(|install| install.deployment) {
        let namespace = &deployment.namespace;
        let name = &deployment.name;
        let look = format!("Read its events and its log: kubectl -n {namespace} logs deployment/{name}");
        let wanted = deployment.number("spec.replicas").unwrap_or(1);
        match deployment.number("status.readyReplicas").unwrap_or(0) {
            _ if wanted == 0 => {
                findings.fail(deployment, "it is scaled to 0", "Set the chart's value `replicas` to 2.")
            }
            0 => findings.fail(deployment, format!("0 of {wanted} replicas are ready"), &look),
            ready if ready < wanted => {
                findings.warn(deployment, format!("{ready} of {wanted} replicas are ready"), &look)
            }
            _ => {}
        }
        let Some(service) = site.objects.get(Kind::Service, namespace, name) else {
            findings.fail(deployment, "it has no Service", "Run `helm upgrade`, which restores the Service.");
            continue;
        };
        let slices = slices_of(site.objects, service);
        let mut endpoints = slices.iter().flat_map(|slice| slice.items("endpoints"));
        if !endpoints.any(|endpoint| endpoint.at("conditions.ready") != false) {
            let fix = "If policy-sync's pods are ready, compare their labels with the Service's selector.";
            findings.fail(service, "it has no ready endpoint, so no filter gets a policy", fix);
        }
    }
}

pub fn rbac(site: &Site<'_>, findings: &mut Findings) {
    if site.installs.is_empty() {
        findings.skip("not checked", "there is no install whose service account could be asked about", "");
    }
    for install in &site.installs {
        let denied = match &install.denied {
            Ok(denied) => denied,
            Err(cause) => {
                findings.error(install.deployment, cause, "Run doctor as a cluster admin.");
                continue;
            }
        };
        let mut verbs = BTreeMap::<_, Vec<_>>::new();
        for permission in denied {
            let slash = if permission.subresource.is_empty() { "" } else { "/" };
            let resource = format!("{}{slash}{}", permission.kind.plural(), permission.subresource);
            verbs.entry((resource, &permission.namespace)).or_default().push(permission.verb);
        }
        for ((resource, namespace), verbs) in verbs {
            let place = match namespace.as_str() {
                "" => "across the cluster",
                _ => &format!("in the namespace {namespace}"),
            };
            let message = format!("its service account may not {} {resource} {place}", verbs.join(" or "));
            let fix = "Run `helm upgrade`, which restores the chart's roles and bindings.";
            findings.fail(install.deployment, message, fix);
        }
    }
}
