//! The chart's `proxies`: what it renders with no cluster to read, and the values that it refuses.

use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use toolgate_filter::settings::Settings;
use toolgate_tests::envoy::Config;
use toolgate_tests::manifests::merged;
use toolgate_tests::{chart, repo};

use crate::rig::{assert_has, of_kind, shipped};

const KINDS: [&str; 4] = ["istio-gateway", "istio-sidecar", "istio-waypoint", "envoy-gateway"];

/// Renders the release `other` in the namespace `elsewhere`. The error is Helm's message.
fn render(values: &Value) -> Result<Vec<Value>, String> {
    chart::render("other", "elsewhere", values)
}

/// A sidecar and a waypoint also get what Helm would have read from the cluster.
fn one(kind: &str, more: Value) -> Value {
    let mut entry = json!({"kind": kind, "name": "front", "namespace": "team-a"});
    if kind == "istio-sidecar" {
        entry["selector"] = json!({"app": "front"});
    }
    entry = merged(entry, more);
    if kind == "istio-waypoint" {
        entry["settings"]["excludeNamespaces"] = json!([]);
    }
    json!({"proxies": [entry]})
}

fn settings(objects: &[Value], kind: &str) -> Value {
    match kind {
        "envoy-gateway" => of_kind(objects, "EnvoyExtensionPolicy")["spec"]["wasm"][0]["config"].clone(),
        _ => of_kind(objects, "WasmPlugin")["spec"]["pluginConfig"].clone(),
    }
}

#[test]
fn three_fields_are_enough_under_any_release_name() {
    for kind in KINDS {
        let values = one(kind, json!({}));
        let objects = render(&values).unwrap();
        assert_eq!(objects, render(&values).unwrap(), "{kind}: with a token given, each render is the same");
        let parsed = Settings::parse(settings(&objects, kind).to_string().as_bytes(), None).unwrap();
        assert_eq!(parsed.policy_sync.authority, "other-policy-sync.elsewhere.svc.cluster.local");
        let (token, in_a_teams_namespace) = (parsed.policy_sync.token.unwrap(), !kind.ends_with("gateway"));
        assert_eq!(token == chart::TOKEN, !in_a_teams_namespace, "{kind}");
        assert_eq!(token.starts_with("ns.team-a."), in_a_teams_namespace, "{kind}");
        let text = json!(objects).to_string();
        assert!(!text.contains("toolgate-system") && !text.contains(&"0".repeat(64)), "{kind}");
        assert_has(&text, "wasm.toolgate.audit");
        assert_eq!(of_kind(&objects, "NetworkPolicy")["spec"]["ingress"][1]["ports"][1]["port"], 9712);
        assert_eq!(parsed.policy_sync.cluster, "toolgate/tls/other-policy-sync.elsewhere.svc.cluster.local");
        assert!(text.contains(r#""port_value":9712"#) && !text.contains(r#""port_value":9710"#), "{kind}");
    }
}

#[test]
fn the_token_is_the_same_in_the_secret_and_the_plugin() {
    let objects = render(&one("envoy-gateway", json!({}))).unwrap();
    let token = settings(&objects, "envoy-gateway")["policySync"]["token"].as_str().unwrap().to_owned();
    assert_eq!(of_kind(&objects, "Secret")["data"]["token"], STANDARD.encode(token));
}

#[test]
fn every_setting_that_the_chart_takes_is_one_that_the_filter_takes() {
    let all = json!({
        "policySync": {"cluster": "mine"}, "servers": {"legacy": "team-b/notes"}, "namespaces": ["team-*"],
        "excludeNamespaces": ["*", "team-c"],
        "refuseUnnamed": false, "unnamedExceptions": ["outbound|*|api.example.test"],
        "trustedPeers": ["10.0.0.0/8", "::1", "fd00::/8", "spiffe://cluster.local/ns/a/sa/b"], "peerIdentity": "certificate",
        "trustForwardedFor": true, "maxStaleness": "1h30m", "maxBodyBytes": 20_000_000,
    });
    for kind in ["istio-gateway", "envoy-gateway"] {
        let objects = render(&one(kind, json!({"settings": all}))).unwrap();
        let parsed = Settings::parse(settings(&objects, kind).to_string().as_bytes(), None).unwrap();
        assert_eq!((parsed.max_body_bytes, parsed.refuse_unnamed), (20_000_000, false));
        assert_has(&json!(objects).to_string(), r#""max_request_bytes":21048576"#);
    }
}

#[test]
fn each_kind_of_proxy_has_the_safe_settings_until_an_admin_turns_them_off() {
    for kind in ["istio-gateway", "istio-sidecar", "istio-waypoint", "envoy-gateway"] {
        let parsed = |given: Value| {
            let objects = render(&one(kind, json!({"settings": given}))).unwrap();
            Settings::parse(settings(&objects, kind).to_string().as_bytes(), None).unwrap()
        };
        let usual = parsed(json!({}));
        assert!(usual.bind_mcp_sessions && usual.refuse_unnamed && usual.trusted_peers.is_empty(), "{kind}");
        let lax = parsed(json!({"bindMcpSessions": false, "refuseUnnamed": false}));
        assert!(!lax.bind_mcp_sessions && !lax.refuse_unnamed, "{kind}");
    }
}

#[test]
fn a_bad_value_is_refused_by_its_name() {
    let gateway = |more| one("istio-gateway", more);
    let twice = json!({"proxies": vec![gateway(json!({}))["proxies"][0].clone(); 2]});
    for (values, field) in [
        (one("nginx", json!({})), "kind"),
        (json!({"proxies": [{"kind": "envoy-gateway", "name": "mcp"}]}), "namespace"),
        (gateway(json!({"name": "a\nb: c"})), "name"),
        (twice, "proxies[1].name"),
        (gateway(json!({"exemptPorts": [9090]})), "proxies[0].exemptPorts"),
        (gateway(json!({"settings": {"trustedPeer": []}})), "trustedPeer"),
        (gateway(json!({"settings": {"trustedPeers": ["10.0.0.0/33"]}})), "trustedPeers"),
        (gateway(json!({"settings": {"namespaces": []}})), "namespaces"),
        (gateway(json!({"settings": {"maxStaleness": "15"}})), "maxStaleness"),
        (gateway(json!({"settings": {"unnamedExceptions": ["*"]}})), "unnamedExceptions"),
        (
            gateway(json!({"settings": {"servers": {"legacy": "web/notes"}}})),
            "proxies[0].settings.namespaces",
        ),
        (gateway(json!({"settings": {"server": "mcp-a/notes"}})), "proxies[0].settings.server"),
        (json!({"module": {"image": "registry.example.test/filter:latest"}}), "module/image"),
        (json!({"module": {"url": "https://files.example.test/filter.wasm"}}), "module.sha256"),
        (json!({"admissionPolicies": {"action": "Off"}}), "action"),
        (gateway(json!({"settings": {"excludeNamespaces": ["**"]}})), "excludeNamespaces"),
        (
            gateway(json!({"settings": {"excludeNamespaces": ["m*"]}})),
            "proxies[0].settings.excludeNamespaces",
        ),
        (
            json!({"proxies": [{"kind": "istio-sidecar", "name": "a", "namespace": "b"}]}),
            "proxies[0].selector",
        ),
        (
            json!({"proxies": [{"kind": "istio-waypoint", "name": "a", "namespace": "b"}]}),
            "excludeNamespaces",
        ),
    ] {
        assert_has(&render(&values).unwrap_err(), field);
    }
}

/// In these two cases, a gateway that judged every namespace could leak policy, or refuse calls that a sidecar allows.
#[test]
fn where_only_the_admin_knows_what_a_gateway_should_judge_the_error_has_the_line_to_add() {
    let own = |more: Value| {
        one("istio-gateway", json!({"settings": merged(json!({"namespaces": ["team-a"]}), more)}))
    };
    let beside_a_sidecar = |settings: Value| {
        let sidecar = one("istio-sidecar", json!({"name": "notes", "namespace": "tools"}));
        json!({"proxies": [one("envoy-gateway", json!({"settings": settings}))["proxies"][0], sidecar["proxies"][0]]})
    };
    for values in [&own as &dyn Fn(Value) -> Value, &beside_a_sidecar] {
        let error = render(&values(json!({}))).unwrap_err();
        let lines: Vec<_> = error.split('`').filter(|part| part.starts_with("excludeNamespaces:")).collect();
        assert_eq!(lines.len(), 2, "{error}");
        for line in lines {
            render(&values(toolgate_tests::apiserver::documents(line).remove(0))).unwrap();
        }
    }
    let token = |excluded| {
        let objects = render(&own(json!({"excludeNamespaces": excluded}))).unwrap();
        settings(&objects, "istio-gateway")["policySync"]["token"].take()
    };
    assert!(
        token(json!([])) == chart::TOKEN && token(json!(["*"])).as_str().unwrap().starts_with("ns.team-a.")
    );
}

#[test]
fn the_files_in_envoy_are_the_charts() {
    let folder = tempfile::tempdir().unwrap();
    assert!(
        Command::new(repo("scripts/set-ups.sh"))
            .arg(folder.path())
            .env("HOME", folder.path())
            .status()
            .unwrap()
            .success()
    );
    for name in KINDS.into_iter().chain(["admission-policies"]).map(|name| format!("{name}.yaml")) {
        let [fresh, kept] =
            [folder.path(), &repo("envoy")].map(|place| std::fs::read_to_string(place.join(&name)).unwrap());
        assert!(fresh == kept, "envoy/{name} is stale: run `make set-ups`");
    }
    for bootstrap in ["envoy/envoy.yaml", "envoy/rate-limit.yaml"] {
        let mut config = Config::from_file(bootstrap, &[]);
        for file in ["buffer", "route-guard"] {
            assert!(
                config.filters().contains(&shipped(&format!("chart/files/{file}.yaml"))[0]),
                "{bootstrap}: {file}"
            );
        }
        assert_eq!(
            config.manager()["access_log"],
            json!(shipped("chart/files/audit-log.yaml")),
            "{bootstrap}"
        );
    }
}
