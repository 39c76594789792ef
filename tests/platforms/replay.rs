//! Real Envoy on the configurations in `saved/`: the platforms' own filter order and cluster names, with no
//! control plane. Each part of a set-up is also taken away once, to show the fault that it prevents.

use std::net::SocketAddr;
use std::path::PathBuf;

use http::Method;
use serde_json::{Value, json};
use tempfile::TempDir;
use toolgate_tests::envoy::{Config, Envoy, socket_address};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::{chart, client, manifests, replace_file, until};

use crate::cases::{self, Case, FORBIDDEN, Gateway, NOWHERE};
use crate::cluster::json::{list, text};
use crate::control_planes::Platform;
use crate::other_traffic;
use crate::saved::{Saved, hash_of_set_up, visit};
use crate::servers::{BLOG, PAYMENTS, SITE, Servers};

struct Replay {
    envoy: Envoy,
    addresses: Vec<SocketAddr>,
    servers: Servers,
    /// The file from which Envoy takes further clusters.
    late_clusters: PathBuf,
    _sync: PolicySync,
    _folder: TempDir,
}

impl Replay {
    async fn start(saved: Saved) -> Self {
        Self::start_with(saved, Vec::new()).await
    }

    /// `more` are objects to add to the servers' policy.
    async fn start_with(mut saved: Saved, more: Vec<Value>) -> Self {
        let (folder, servers) = (tempfile::tempdir().unwrap(), Servers::start().await);
        let [policy, module, late_clusters] =
            ["policy.yaml", "filter.wasm", "clusters.json"].map(|name| folder.path().join(name));
        replace_file(&policy, manifests::text(&[servers.policy(), more].concat()));
        replace_file(&module, policy_sync::MODULE);
        replace_file(&late_clusters, r#"{"resources": []}"#);
        let sync = PolicySync::start([PathBuf::from("--files"), policy]).await;

        let mut config = Config::shipped(&[sync.address]);
        for (at, listener) in saved.listeners.iter_mut().enumerate() {
            visit(listener, &mut |object| {
                for (placeholder, value) in [("MODULE", json!(module)), ("JWKS", servers.jwks().into())] {
                    object
                        .values_mut()
                        .filter(|own| *own == placeholder)
                        .for_each(|own| *own = value.clone());
                }
                if object.contains_key("vm_config") {
                    let settings: Value = text(&object["configuration"]["value"]).parse().unwrap();
                    config.cluster(text(&settings["policySync"]["cluster"]), sync.address);
                }
                if object.contains_key("virtual_hosts") {
                    object.insert("validate_clusters".into(), false.into());
                }
            });
            // Envoy takes two listeners on one address for a mistake, even with the port 0.
            listener["address"] = socket_address(format!("127.0.1.{}:0", at + 1).parse().unwrap());
            listener["name"] = at.to_string().into();
        }
        for cluster in &saved.clusters {
            let behind = servers
                .services()
                .into_iter()
                .filter(|(id, ..)| list(&cluster["services"]).contains(&json!(id)));
            let endpoints =
                behind.map(|(_, address, _)| json!({"endpoint": {"address": socket_address(address)}}));
            let own = config.cluster(text(&cluster["name"]), sync.address);
            own["load_assignment"]["endpoints"][0]["lb_endpoints"] = endpoints.collect();
            for field in ["alt_stat_name", "typed_extension_protocol_options"] {
                own[field] = cluster[field].clone();
            }
        }
        config.json["static_resources"]["listeners"] = saved.listeners.into();
        config.json["node"] = json!({"id": "replay", "cluster": "replay"});
        config.json["dynamic_resources"] =
            json!({"cds_config": {"path_config_source": {"path": late_clusters}}});
        config.workers = 1;
        let envoy = Envoy::start(config).await;
        let listed = envoy.admin("/listeners").await;
        let addresses =
            listed.lines().map(|line| line.split_once("::").unwrap().1.parse().unwrap()).collect();
        Self { envoy, addresses, servers, late_clusters, _sync: sync, _folder: folder }
    }

    fn gateway(&self) -> Gateway<'_> {
        let audit = || {
            let log = self.envoy.process.stdout();
            log.lines()
                .filter(|line| line.starts_with(r#"{"time":"#))
                .filter_map(|line| line.parse().ok())
                .collect()
        };
        let addresses = [self.addresses[0], *self.addresses.last().unwrap()];
        Gateway { addresses, servers: &self.servers, audit: Box::new(audit) }
    }
}

async fn the_cases_hold(name: &str, platform: Platform) -> Replay {
    let replay = Replay::start(Saved::load(name)).await;
    let gateway = replay.gateway();
    cases::of(platform)[0].settle(&gateway).await;
    cases::check_all(&cases::of(platform), &gateway).await;
    cases::a_browser_can_read_a_refusal(&gateway).await;
    other_traffic::passes_untouched(gateway.addresses[0]).await;
    drop(gateway);
    replay
}

/// The saved configuration, with a change to its list of HTTP filters.
fn changed(name: &str, change: impl Fn(&mut Vec<Value>)) -> Saved {
    let mut saved = Saved::load(name);
    for listener in &mut saved.listeners {
        let filters = listener["filter_chains"][0]["filters"].as_array_mut().unwrap();
        filters
            .iter_mut()
            .filter_map(|filter| filter["typed_config"].get_mut("http_filters")?.as_array_mut())
            .for_each(&change);
    }
    saved
}

/// Takes out the first filter of each of these names.
fn remove(filters: &mut Vec<Value>, names: &[&str]) {
    for name in names {
        filters.remove(filters.iter().position(|filter| filter["name"] == *name).unwrap());
    }
}

fn ours(filters: &mut [Value]) -> &mut Value {
    filters.iter_mut().find(|filter| filter["typed_config"]["config"].get("vm_config").is_some()).unwrap()
}

fn unset_refuse_unnamed(filters: &mut [Value]) {
    let settings = &mut ours(filters)["typed_config"]["config"]["configuration"]["value"];
    *settings = text(settings).replace(r#""refuseUnnamed":true"#, r#""refuseUnnamed":false"#).into();
}

/// Requires each of the named cases, which must reach nobody, to reach a server after the change.
async fn gets_through(platform: Platform, change: impl Fn(&mut Vec<Value>), names: &[&str]) {
    let (replay, cases) = (Replay::start(changed(platform.kind(), change)).await, cases::of(platform));
    cases[0].settle(&replay.gateway()).await;
    for name in names {
        let case = cases.iter().find(|case| case.name == *name).unwrap();
        until(&format!("`{name}` gets through"), async || !case.result(&replay.gateway()).await.1.is_empty())
            .await;
    }
}

#[test]
fn the_saved_configurations_are_from_todays_set_ups() {
    for name in ["istio-gateway", "istio-sidecar", "istio-waypoint", "envoy-gateway", "envoy-gateway-merged"]
    {
        let kind = name.trim_end_matches("-merged");
        assert_eq!(Saved::load(name).set_up, hash_of_set_up(kind), "{name} is stale: run `make fixtures`");
    }
}

#[tokio::test]
async fn the_cases_hold_on_istios_gateway() {
    the_cases_hold("istio-gateway", Platform::Istio).await;
}

#[tokio::test]
async fn the_cases_hold_on_envoy_gateway() {
    let replay = the_cases_hold("envoy-gateway", Platform::EnvoyGateway).await;
    cases::mixed_backends().check(&replay.gateway()).await;
}

#[tokio::test]
async fn the_cases_hold_on_envoy_gateway_with_merged_backends() {
    the_cases_hold("envoy-gateway-merged", Platform::EnvoyGateway).await;
}

#[tokio::test]
async fn each_part_of_istios_set_up_is_needed() {
    let bodiless = ["a later filter moves a GET", "an identity header moves a DELETE"];
    gets_through(Platform::Istio, |filters| remove(filters, &["toolgate.route-guard"]), &bodiless).await;
    gets_through(Platform::Istio, |filters| unset_refuse_unnamed(filters), &["a ServiceEntry as an alias"])
        .await;
    // The guard stops the call, but only the CORS filter before ours lets it be judged where it is going.
    let replay =
        Replay::start(changed("istio-gateway", |filters| remove(filters, &["envoy.filters.http.cors"])))
            .await;
    Case::answered("routing by a claim", "claims/mcp", "404 unknown_server")
        .token("notes")
        .check(&replay.gateway())
        .await;
}

#[tokio::test]
async fn each_part_of_envoy_gateways_set_up_is_needed() {
    let platform = Platform::EnvoyGateway;
    let per_route = |filters: &mut Vec<Value>| {
        remove(filters, &["toolgate.route-guard"]);
        ours(filters)["disabled"] = true.into();
    };
    gets_through(
        platform,
        per_route,
        &["a forbidden call past a route's own plugin", "a later filter moves a GET"],
    )
    .await;
    let by_route = |filters: &mut Vec<Value>| {
        remove(filters, &["toolgate.backends"]);
        unset_refuse_unnamed(filters);
    };
    let others = ["a backend in another governed namespace", "a governed backend of an ungoverned route"];
    gets_through(platform, by_route, &others).await;
    let replay =
        Replay::start(changed("envoy-gateway", |filters| remove(filters, &["toolgate.current-route"]))).await;
    Case::answered("routing by a claim", "claims/mcp", "404 unknown_server")
        .token("notes")
        .check(&replay.gateway())
        .await;
}

#[tokio::test]
async fn on_envoy_gateway_a_listener_without_the_filter_serves_only_ungoverned_hosts() {
    let without_the_filter = |filters: &mut Vec<Value>| {
        let name = ours(filters)["name"].clone();
        remove(filters, &[text(&name), "toolgate.backends"]);
    };
    // Any Service may have an MCPServer, so by default only what cannot be MCP passes.
    let replay = Replay::start(changed("envoy-gateway", without_the_filter)).await;
    let page = Case::ungoverned("a page", "site/", SITE).bodiless(Method::GET);
    page.check(&replay.gateway()).await;
    for refused in [
        Case::answered("a governed host", "own-plugin/mcp", "403").bodiless(Method::GET),
        Case::answered("a call", "site/", "403"),
        Case::answered("a stream", "site/", "403")
            .bodiless(Method::GET)
            .header("accept", "text/event-stream"),
    ] {
        refused.check(&replay.gateway()).await;
    }

    let guard = guard_that_excludes_the_sites(Platform::EnvoyGateway);
    let replay = Replay::start(changed("envoy-gateway", |filters| {
        without_the_filter(filters);
        replace_guard(filters, &guard);
    }))
    .await;
    Case::answered("a governed host", "own-plugin/mcp", "403").check(&replay.gateway()).await;
    Case::answered("a site's route to a server", "site/payments", "403").check(&replay.gateway()).await;
    Case::ungoverned("an ungoverned host", "site/", SITE).check(&replay.gateway()).await;
    other_traffic::passes_untouched(replay.addresses[0]).await;
}

/// The route guard that the chart gives a gateway with `excludeNamespaces: [web]`.
fn guard_that_excludes_the_sites(platform: Platform) -> Value {
    let settings = json!({"excludeNamespaces": ["web"]});
    let proxy =
        json!({"kind": platform.kind(), "name": "mcp", "namespace": "gateways", "settings": settings});
    let mut guard = Value::Null;
    visit(
        &mut json!(chart::render("toolgate", "toolgate-system", &json!({"proxies": [proxy]})).unwrap()),
        &mut |object| {
            if object.get("name").is_some_and(|name| name == "toolgate.route-guard") {
                guard = object.clone().into();
            }
        },
    );
    guard
}

fn replace_guard(filters: &mut [Value], guard: &Value) {
    *filters.iter_mut().find(|filter| filter["name"] == guard["name"]).unwrap() = guard.clone();
}

#[tokio::test]
async fn no_later_filter_moves_a_request_to_a_server_that_is_declared_outside_the_listed_namespaces() {
    let moved = |outcome| Case::answered("a move to the blog", "site/", outcome).header("x-move-to", "blog");
    for platform in [Platform::Istio, Platform::EnvoyGateway] {
        let replay =
            Replay::start_with(Saved::load(platform.kind()), vec![manifests::server(BLOG, json!({}))]).await;
        cases::of(platform)[0].settle(&replay.gateway()).await;
        for case in
            [moved(NOWHERE), moved(NOWHERE).bodiless(Method::GET), moved(NOWHERE).bodiless(Method::DELETE)]
        {
            case.check(&replay.gateway()).await;
        }
        Case::ungoverned("a site that stays", "site/", SITE).check(&replay.gateway()).await;

        // A server elsewhere stops moves between sites too, unless the guard knows their namespace as excluded.
        let guard = guard_that_excludes_the_sites(platform);
        let saved = changed(platform.kind(), |filters| replace_guard(filters, &guard));
        let replay = Replay::start_with(saved, vec![manifests::server("payments/payments", json!({}))]).await;
        cases::of(platform)[0].settle(&replay.gateway()).await;
        Case::ungoverned("a move", "site/", BLOG).header("x-move-to", "blog").check(&replay.gateway()).await;
    }
}

/// Sends a GET to a route whose cluster arrives while Envoy delays the request. Gives the servers that it reached.
async fn get_with_a_late_cluster(saved: Saved) -> Vec<&'static str> {
    let replay = Replay::start(saved).await;
    let (gateway, case) = (replay.gateway(), Case::answered("", "istio/late", "").bodiless(Method::GET));
    let arrive = async {
        until("the request is delayed", async || {
            replay.envoy.admin("/stats").await.contains("fault.delays_injected: 1")
        })
        .await;
        let (_, address, _) = replay.servers.services().into_iter().find(|(id, ..)| *id == PAYMENTS).unwrap();
        let mut cluster = Config::shipped(&[])
            .cluster("outbound|8080|late|payments.mcp-finance.svc.cluster.local", address)
            .take();
        cluster["@type"] = "type.googleapis.com/envoy.config.cluster.v3.Cluster".into();
        replace_file(&replay.late_clusters, json!({"resources": [cluster]}).to_string());
    };
    tokio::join!(case.result(&gateway), arrive).0.1
}

#[tokio::test]
async fn a_cluster_that_arrives_late_gets_nothing() {
    assert_eq!(get_with_a_late_cluster(Saved::load("istio-gateway")).await, [""; 0]);
    let without = changed("istio-gateway", |filters| remove(filters, &["toolgate.late-cluster"]));
    assert_eq!(get_with_a_late_cluster(without).await, [PAYMENTS]);
}

/// With a sidecar or a waypoint, the caller's address or identity comes from the mesh, so these trust loopback.
async fn judges_payments(replay: &Replay) {
    let gateway = replay.gateway();
    Case::allowed("an allowed call", "payments/mcp", PAYMENTS).settle(&gateway).await;
    Case::allowed("an allowed call", "payments/mcp", PAYMENTS).check(&gateway).await;
    Case::forbidden("a forbidden call", "payments/mcp", PAYMENTS).check(&gateway).await;
}

#[tokio::test]
async fn a_sidecar_judges_http_and_refuses_what_istio_takes_for_tcp() {
    let call_as_tcp = async |saved| {
        let replay = Replay::start(saved).await;
        judges_payments(&replay).await;
        let url = format!("http://{}/mcp", replay.addresses[1]);
        let answered =
            client::post(&client::http1(), &url, &[]).json(&client::call("drop_notes")).send().await;
        (answered.is_ok(), replay.servers.take().len())
    };
    let mut saved = Saved::load("istio-sidecar");
    assert_eq!(call_as_tcp(saved.clone()).await, (false, 0));
    remove(
        saved.listeners[1]["filter_chains"][0]["filters"].as_array_mut().unwrap(),
        &["toolgate.refuse-tcp"],
    );
    assert_eq!(call_as_tcp(saved).await, (true, 1));
}

#[tokio::test]
async fn a_waypoint_judges_by_the_service() {
    let replay = Replay::start(Saved::load("istio-waypoint")).await;
    judges_payments(&replay).await;
    assert_eq!(
        Case::forbidden("", "other/mcp", PAYMENTS).result(&replay.gateway()).await,
        (FORBIDDEN.into(), vec![])
    );
}
