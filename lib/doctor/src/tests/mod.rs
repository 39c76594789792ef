//! Quick tests of the checks of a cluster. `make test-platforms` makes the same faults on real control planes.

mod cluster;
#[path = "../../../../tests/platforms/doctor/fault.rs"]
mod fault;

use std::process::{Command, ExitCode};

use cluster::{Cluster, REPOSITORY, documents, read};
use fault::Fault;
use serde_json::{Value, json};

use super::model::objects::Kind;
use super::model::proxy::ProxyKind;
use super::model::site::Site;
use super::report::{CheckResult, Diagnosis, Findings};
use super::{admin, checks};

fn faults(name: &str) -> Vec<Fault> {
    Fault::list(&read(&format!("tests/platforms/doctor/{name}.yaml")))
}

/// Whether a fault takes a running proxy or control plane. An ignored test below makes those.
fn needs_a_control_plane(fault: &Fault) -> bool {
    match (fault.only.as_deref(), &fault.admin) {
        (Some("live"), _) | (None, Some(_)) => true,
        (Some("rendered") | None, None) => false,
        _ => panic!("no test would make {fault:?}"),
    }
}

fn names_each_fault(sound: &Cluster, own_faults: &str) {
    assert_eq!(sound.unsound(), Vec::<Value>::new());
    let all = faults("faults").into_iter().chain(faults(own_faults));
    for fault in all.filter(|fault| !needs_a_control_plane(fault)) {
        let cluster = sound.with_fault(&fault);
        assert!(fault.is_shown_by(&cluster.checks()), "{fault:?}\n{:#}", json!(cluster.unsound()));
    }
}

#[test]
#[ignore = "needs real control planes: make test-platforms ONLY=doctor::"]
fn each_fault_that_needs_a_control_plane_is_named() {
    let status = Command::new("make").args(["-C", REPOSITORY, "test-platforms", "ONLY=doctor::"]).status();
    assert!(status.unwrap().success());
}

#[test]
fn each_rendered_fault_of_istio_is_named() {
    names_each_fault(&Cluster::istio(), "istio");
}

#[test]
fn each_rendered_fault_of_envoy_gateway_is_named() {
    names_each_fault(&Cluster::envoy_gateway(), "envoy-gateway");
}

#[test]
fn every_check_is_in_the_manual_and_is_broken_on_a_real_control_plane() {
    let all: Vec<_> = ["faults", "istio", "envoy-gateway"].into_iter().flat_map(faults).collect();
    let manual = read("docs/tasks/doctor.md");
    for id in
        checks::CHECKS.iter().map(|check| check.id).chain(admin::CHECKS.map(|(id, ..)| id)).chain(["call"])
    {
        let breaks_it = |fault: &Fault| {
            fault.check == id && fault.says.is_some() && fault.only.as_deref() != Some("rendered")
        };
        assert!(all.iter().any(breaks_it), "no fault for {id}");
        assert!(manual.contains(&format!("| `{id}` |")), "{id} is not in the manual");
    }
}

#[test]
fn plugins_that_were_applied_by_hand_are_found() {
    use ProxyKind::{EnvoyGateway, IstioGateway, IstioSidecar, IstioWaypoint};
    for (file, kind) in [
        ("istio-gateway", IstioGateway),
        ("istio-sidecar", IstioSidecar),
        ("istio-waypoint", IstioWaypoint),
        ("envoy-gateway", EnvoyGateway),
    ] {
        let mut cluster = Cluster::with(json!([]));
        cluster.0.extend(documents(&read(&format!("envoy/{file}.yaml"))));
        let objects = cluster.objects();
        let site = Site::new(&objects).unwrap();
        let [proxy] = site.proxies.as_slice() else { panic!("{file}") };
        assert_eq!(proxy.kind, kind);
        assert!(proxy.patches(&objects).is_some() && site.install_of(proxy).is_some(), "{file}");
    }
}

#[test]
fn a_service_must_use_the_waypoint_that_governs_it() {
    let waypoint = json!({"kind": "istio-waypoint", "name": "waypoint", "namespace": "mcp-hr", "settings": {"excludeNamespaces": []}});
    let mut cluster = Cluster::with(json!([waypoint]));
    cluster.add_istio_pod("mcp-hr", "waypoint");
    cluster.get("Service mcp-hr/records")["metadata"]["labels"]["istio.io/use-waypoint"] = "waypoint".into();
    let says =
        |words: &str| Fault { check: "server-route".into(), says: Some(words.into()), ..Fault::default() };
    assert!(says("Service mcp-hr/notes: it does not use the waypoint").is_shown_by(&cluster.checks()));
    assert!(!says("Service mcp-hr/records").is_shown_by(&cluster.checks()));
}

#[test]
fn a_check_that_needs_a_kind_that_was_not_read_does_not_pass() {
    let mut objects = Cluster::istio().objects();
    objects.insert(Kind::ServiceEntry, Err("no permission to list serviceentries".into()));
    let report = Diagnosis::new(checks::run(&Site::new(&objects).unwrap()), &[]);
    assert_eq!(report.exit_code(false), ExitCode::from(2));
    let text = report.text();
    assert_eq!(text.matches("not checked: no permission to list serviceentries").count(), 1, "{text}");

    objects.insert(Kind::Pod, Err("no permission to list pods".into()));
    assert_eq!(Site::new(&objects).err().unwrap().to_string(), "no permission to list pods");
}

#[test]
fn a_report_has_no_token_and_no_control_character() {
    let mut findings = Findings::default();
    findings.warn("Route \u{1b}[2J", "it said token-of-a-proxy\n\u{202e}", "do \u{9b}this");
    let report =
        Diagnosis::new(vec![CheckResult::new("id", "title", findings)], &["token-of-a-proxy".to_owned()]);
    let text = anstream::adapter::strip_str(&report.text()).to_string();
    assert!(
        text.contains(r"Route \u{1b}[2J: it said (hidden)\n\u{202e}") && text.contains(r"do \u{9b}this"),
        "{text}"
    );
    assert_eq!([false, true].map(|strict| report.exit_code(strict)), [0, 1].map(ExitCode::from));
}
