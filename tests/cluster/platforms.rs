//! The filter settings of the set-ups in `envoy/`, each on a listener of one real Envoy whose clusters are named as
//! the platform names them. `tests/platforms` runs the platforms' whole configurations.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::process::Command;

use serde_json::{Value, json};
use toolgate_tests::client::{self, Reply};
use toolgate_tests::envoy::{self, Config, Envoy, socket_address};
use toolgate_tests::manifests::{self, AS_USER, grant, merged, server};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::upstream::Upstream;
use toolgate_tests::{replace_file, until};

use crate::rig::{Headers, of_kind, shipped};

const TRUSTED: &str = "127.0.0.1";
const UNTRUSTED: &str = "127.0.0.2";
const AGENT: &str = "spiffe://cluster.local/ns/agents/sa/agent-runtime";
const PLATFORMS: [&str; 4] = ["istio-gateway", "istio-sidecar", "istio-waypoint", "envoy-gateway"];

/// A platform, a cluster, and the answer to a caller who has a grant on `mcp-finance/payments` alone.
/// That caller may not `drop_notes` there, so a 200 for it means that nothing was judged.
const DESTINATIONS: [(&str, &str, &str); 18] = [
    ("istio-gateway", "outbound|8080||payments.mcp-finance.svc.cluster.local", PAYMENTS),
    ("istio-gateway", "outbound|8080|v2|payments.mcp-finance.svc.cluster.local", PAYMENTS),
    ("istio-gateway", "outbound|8080||payments.mcp-hr.svc.cluster.local", ANOTHER),
    ("istio-gateway", "outbound|8080||rogue.mcp-finance.svc.cluster.local", UNKNOWN),
    ("istio-gateway", "outbound|8080||payments.web.svc.cluster.local", PASSED),
    ("istio-gateway", "outbound|443||api.example.test", UNKNOWN),
    ("istio-sidecar", "inbound|8080||", PAYMENTS),
    ("istio-sidecar", "InboundPassthroughCluster", PAYMENTS),
    ("istio-waypoint", "inbound-vip|8080|http|payments.mcp-finance.svc.cluster.local", PAYMENTS),
    ("istio-waypoint", "inbound-vip|8080|http|payments.mcp-hr.svc.cluster.local", ANOTHER),
    ("istio-waypoint", "inbound-vip|8080|http|payments.web.svc.cluster.local", PASSED),
    ("istio-waypoint", "inbound-vip|8080|http|rogue.mcp-finance.svc.cluster.local", UNKNOWN),
    ("istio-waypoint", "encap", UNKNOWN),
    ("envoy-gateway", "httproute/mcp-finance/payments/rule/0", PAYMENTS),
    ("envoy-gateway", "httproute/mcp-finance/payments/rule/1", PAYMENTS),
    ("envoy-gateway", "httproute/mcp-hr/payments/rule/0", ANOTHER),
    ("envoy-gateway", "httproute/mcp-finance/rogue/rule/0", UNKNOWN),
    ("envoy-gateway", "httproute/web/payments/rule/0", PASSED),
];
const PAYMENTS: &str = "403 side_effect_not_allowed";
const ANOTHER: &str = "403 no_matching_grant";
const UNKNOWN: &str = "404 unknown_server";
const PASSED: &str = "200";

/// The filter's settings in a platform's file, and the variables that its VM may read.
fn set_up_of(platform: &str) -> (Value, Value) {
    let resources = shipped(&format!("envoy/{platform}.yaml"));
    if platform == "envoy-gateway" {
        let wasm = &of_kind(&resources, "EnvoyExtensionPolicy")["spec"]["wasm"][0];
        assert_eq!(wasm["failOpen"], false);
        return (wasm["config"].clone(), wasm["env"]["hostKeys"].clone());
    }
    let plugin = &of_kind(&resources, "WasmPlugin")["spec"];
    assert_eq!(plugin["failStrategy"], "FAIL_RELOAD");
    (plugin["pluginConfig"].clone(), json!([plugin["vmConfig"]["env"][0]["name"]]))
}

/// Each way in which Envoy takes the client's address from a header.
fn forwarding() -> [(&'static str, Value); 4] {
    let detection = json!([{"name": "xff", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.http.original_ip_detection.xff.v3.XffConfig",
    }}]);
    [
        ("no-remote-address", json!({"use_remote_address": false})),
        ("one-hop", json!({"xff_num_trusted_hops": 1})),
        ("two-hops", json!({"use_remote_address": false, "xff_num_trusted_hops": 1})),
        ("detection", json!({"use_remote_address": false, "original_ip_detection_extensions": detection})),
    ]
}

struct Mesh {
    envoy: Envoy,
    upstream: Upstream,
    listeners: BTreeMap<String, SocketAddr>,
    sync: PolicySync,
    _folder: tempfile::TempDir,
}

impl Mesh {
    async fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let [policy, tokens, module] = ["policy.yaml", "token", "filter.wasm"]
            .map(|name| folder.path().join(name).display().to_string());
        let objects = [
            server("mcp-finance/payments", json!({})),
            server("mcp-hr/payments", json!({})),
            grant("mcp-finance/payments", "reading", json!({})),
        ];
        replace_file(policy.as_ref(), manifests::text(&objects));
        replace_file(tokens.as_ref(), "from-environment\nfrom-setting\n");
        replace_file(module.as_ref(), policy_sync::MODULE);
        let sync = PolicySync::start(["--files", &policy, "--token-file", &tokens]).await;
        let upstream = Upstream::start().await;

        let mut config = Config::shipped(&[sync.address]);
        for (at, (_, cluster, _)) in DESTINATIONS.iter().enumerate() {
            // Each route's one backend has the route's own name.
            let backend = cluster.split('/').skip(1).take(2).collect::<Vec<_>>().join("/");
            config.cluster(cluster, upstream.address)["alt_stat_name"] =
                format!("{cluster}/backends/{backend}").into();
            config.route(&format!("/{at}"), cluster, None);
        }
        config.plugin().unwrap()["vm_config"]["code"]["local"]["filename"] = module.into();
        let plain = config.clone();
        let mut listeners = Vec::new();
        let mut listen = |name: &str, platform: &str, settings: Value, manager: Value| {
            let (mut own, (shipped, variables)) = (plain.clone(), set_up_of(platform));
            let settings = merged(shipped, settings);
            config.cluster(settings["policySync"]["cluster"].as_str().unwrap(), sync.address);
            let plugin = own.plugin().unwrap();
            plugin["configuration"]["value"] = settings.to_string().into();
            plugin["vm_config"]["environment_variables"]["host_env_keys"] = variables;
            if platform == "envoy-gateway" {
                own.filters().insert(2, backends());
            }
            if platform == "istio-waypoint" {
                own.filters().insert(0, peer_principal());
            }
            *own.manager() = merged(own.manager().take(), manager);
            // Envoy takes two listeners on one address for a mistake, even with the port 0.
            let address = socket_address(format!("127.0.1.{}:0", listeners.len() + 1).parse().unwrap());
            listeners.push(merged(own.listener().take(), json!({"name": name, "address": address})));
        };
        // The files leave `trustedPeers` to the admin.
        let peers = json!({"trustedPeers": [TRUSTED, "::1", "10.20.0.0/24", AGENT]});
        for platform in PLATFORMS {
            listen(platform, platform, peers.clone(), json!({}));
        }
        for (name, manager) in forwarding() {
            listen(name, "istio-gateway", peers.clone(), manager);
        }
        for token in ["from-setting", "wrong"] {
            listen(
                token,
                "istio-gateway",
                merged(peers.clone(), json!({"policySync": {"cluster": token, "token": token}})),
                json!({}),
            );
        }
        config.json["static_resources"]["listeners"] = listeners.into();
        config.workers = 1;

        let mut command = Command::new(envoy::binary());
        let envoy = Envoy::start_with(config, command.env("TOOLGATE_SYNC_TOKEN", "from-environment")).await;
        let listed = envoy.admin("/listeners").await;
        let named = listed.lines().map(|line| line.split_once("::").unwrap());
        let listeners = named.map(|(name, address)| (name.to_owned(), address.parse().unwrap())).collect();
        Self { envoy, upstream, listeners, sync, _folder: folder }
    }

    /// `to` is a listener, and a place in [`DESTINATIONS`].
    async fn call(&self, from: &str, to: (&str, usize), headers: Headers<'_>, tool: &str) -> String {
        let client = client::builder().local_address(from.parse::<IpAddr>().unwrap()).build().unwrap();
        let url = format!("http://{}/{}/mcp", self.listeners[to.0], to.1);
        let request = client::post(&client, &url, &[&[AS_USER], headers].concat());
        Reply::to(request.body(client::call(tool).to_string())).await.outcome()
    }

    /// Waits until the listener allows a call to `mcp-finance/payments`, and returns that destination.
    async fn ready<'a>(&self, listener: &'a str, platform: &str) -> (&'a str, usize) {
        let to = (listener, DESTINATIONS.iter().position(|(own, ..)| *own == platform).unwrap());
        until(&format!("{listener} allows"), async || {
            self.call(TRUSTED, to, &[], "read_note").await == "200"
        })
        .await;
        to
    }
}

/// The filter of Envoy Gateway's set-up that tells ours a cluster's backends.
fn backends() -> Value {
    let resources = shipped("envoy/envoy-gateway.yaml");
    let patches = of_kind(&resources, "EnvoyPatchPolicy")["spec"]["jsonPatches"].as_array().unwrap();
    let mut filters = patches.iter().map(|patch| &patch["operation"]["value"]);
    filters.find(|filter| filter["name"] == "toolgate.backends").unwrap().clone()
}

/// Sets the filter state in which a waypoint has its peer, here from a header.
fn peer_principal() -> Value {
    json!({"name": "peer", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config",
        "on_request_headers": [{
            "object_key": "io.istio.peer_principal",
            "factory_key": "envoy.string",
            "format_string": {"text_format_source": {"inline_string": "%REQ(x-test-peer)%"}},
        }],
    }})
}

#[tokio::test]
async fn each_platforms_set_up_governs_the_right_destinations_and_trusts_the_right_peers() {
    let mut mesh = Mesh::start().await;
    the_cluster_names_the_server(&mesh).await;
    only_a_trusted_peer_may_name_a_caller(&mesh).await;
    x_forwarded_for_makes_no_peer_trusted(&mesh).await;
    the_token_setting_wins_over_the_environment(&mut mesh).await;
}

async fn the_cluster_names_the_server(mesh: &Mesh) {
    // A host that names another server changes nothing.
    let host = ("host", "payments.web.svc.cluster.local");
    for (at, (platform, cluster, outcome)) in DESTINATIONS.into_iter().enumerate() {
        mesh.ready(platform, platform).await;
        mesh.upstream.take();
        let id = format!("request-{at}");
        let headers = [host, ("x-mcp-agent-id", &id)];
        assert_eq!(mesh.call(TRUSTED, (platform, at), &headers, "drop_notes").await, outcome, "{cluster}");
        assert_eq!(mesh.upstream.take().len(), usize::from(outcome == PASSED), "{cluster}");
        if outcome == PAYMENTS {
            mesh.envoy.audited(json!({"agent_id": id, "namespace": "mcp-finance", "decision": "deny"})).await;
        }
    }
}

async fn only_a_trusted_peer_may_name_a_caller(mesh: &Mesh) {
    for platform in PLATFORMS {
        let to = mesh.ready(platform, platform).await;
        let forwarded = [("x-forwarded-for", TRUSTED)];
        assert_eq!(
            mesh.call(UNTRUSTED, to, &forwarded, "read_note").await,
            "401 untrusted_source",
            "{platform}"
        );
    }
    let waypoint = mesh.ready("istio-waypoint", "istio-waypoint").await;
    for (peer, outcome) in [(AGENT, "200"), ("spiffe://cluster.local/ns/web/sa/web", "401 untrusted_source")]
    {
        assert_eq!(mesh.call(UNTRUSTED, waypoint, &[("x-test-peer", peer)], "read_note").await, outcome);
    }
}

async fn x_forwarded_for_makes_no_peer_trusted(mesh: &Mesh) {
    let spellings = [
        "127.0.0.1",
        "127.0.0.1:4711",
        "10.20.0.7",
        "10.20.0.7:4711",
        "::1",
        "[::1]",
        "[::1]:4711",
        "::ffff:127.0.0.1",
        "[::ffff:127.0.0.1]:4711",
        "unknown",
    ];
    for (listener, _) in forwarding() {
        let to = mesh.ready(listener, "istio-gateway").await;
        for one in spellings {
            let lists = [format!("{one}, {one}"), format!("{one},192.0.2.1"), format!("192.0.2.1 , {one}")];
            let lines = lists.iter().map(|list| vec![&**list]).chain([vec![one], vec![one; 3]]);
            for line in lines {
                let headers: Vec<_> = line.iter().map(|value| ("x-forwarded-for", *value)).collect();
                let outcome = mesh.call(UNTRUSTED, to, &headers, "read_note").await;
                assert_eq!(outcome, "401 untrusted_source", "{listener}: {line:?}");
            }
        }
    }
}

async fn the_token_setting_wins_over_the_environment(mesh: &mut Mesh) {
    mesh.ready("from-setting", "istio-gateway").await;
    mesh.envoy.process.line_with("policy-sync refused the token").await;
    assert!(mesh.sync.metric(r#"polls_total{result="unauthorized"}"#).await > 0);
    assert_eq!(mesh.call(TRUSTED, ("wrong", 0), &[], "read_note").await, "503 policy_unavailable");
}
