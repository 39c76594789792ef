//! A request is judged by where Envoy finally sends it, or refused, on plain Envoy.
//!
//! `released` is the bootstrap that earlier versions shipped: it has no route guard, and buffers everything.

use std::path::Path;

use http::Method;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use toolgate_tests::client::{self, Reply, call};
use toolgate_tests::envoy::{Config, route_changer};
use toolgate_tests::manifests::{AS_USER, grant, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::Upstream;
use toolgate_tests::{replace_file, until, wire};

const NOTES: &str = "outbound|80||notes.mcp-a.svc.cluster.local";
const SITE: &str = "outbound|80||site.web.svc.cluster.local";
const MOVED: &str = "404 unknown_server";

fn released(config: &mut Config) {
    config.filters().retain(|filter| filter["name"] != "toolgate.route-guard");
    let buffer =
        config.filters().iter_mut().find(|filter| filter["name"] == "envoy.filters.http.buffer").unwrap();
    buffer["typed_config"] = buffer["typed_config"]["extension_config"]["typed_config"].take();
}

/// Puts a filter that changes the route just before the filter of this name.
fn move_before(config: &mut Config, name: &str) {
    let at = config.filters().iter().position(|filter| filter["name"] == name).unwrap();
    config.filters().insert(at, route_changer("move"));
}

/// `/site/` leads to an ungoverned site, or with `x-route: notes` to the governed server, which is the
/// stack's upstream.
async fn start(configure: impl FnOnce(&mut Config)) -> (Stack, Upstream) {
    let site = Upstream::start().await;
    let objects =
        [server("mcp-a/notes", json!({"services": ["canary"]})), grant("mcp-a/notes", "g", json!({}))];
    let stack = Stack::start_with(&objects, &[], |config| {
        let mut notes = config.clusters().last().unwrap().clone();
        notes["name"] = NOTES.into();
        config.clusters().push(notes);
        config.cluster(SITE, site.address);
        config.route("/site", NOTES, None)["match"]["headers"] =
            json!([{"name": "x-route", "string_match": {"exact": "notes"}}]);
        config.route("/site", SITE, None);
        config.set("namespaces", json!(["mcp-*"]));
        configure(config);
    });
    (stack.await, site)
}

async fn send(stack: &Stack, method: Method, to: &str) -> Reply {
    let request = client::http1()
        .request(method.clone(), stack.url("site"))
        .header(AS_USER.0, AS_USER.1)
        .header("x-move-to", to);
    Reply::to(if method == Method::POST { request.json(&call("drop_notes")) } else { request }).await
}

#[tokio::test]
async fn the_released_bootstrap_releases_no_body_to_a_server_that_the_route_moved_to() {
    for (before, buffered) in
        [("toolgate", true), ("envoy.filters.http.buffer", true), ("envoy.filters.http.router", false)]
    {
        let (stack, site) = start(|config| {
            released(config);
            move_before(config, before);
            if !buffered {
                config.without_buffer();
            }
        })
        .await;
        let reply = send(&stack, Method::POST, "notes").await;
        assert_eq!((&*reply.outcome(), &reply.json()["id"]), (MOVED, &json!(1)), "before {before}");
        let seen = stack.upstream.take();
        assert!(seen.iter().all(|seen| seen.body.is_empty() && !buffered), "before {before}: {seen:?}");
        stack.envoy.audited(json!({"server": "notes", "tool_name": "drop_notes", "decision": "deny"})).await;

        // A GET cannot be stopped without the route guard, but its reply is withheld.
        assert_eq!(send(&stack, Method::GET, "notes").await.outcome(), MOVED);
        assert_eq!(send(&stack, Method::POST, "elsewhere").await.outcome(), "200");
        assert_eq!(site.take().len(), 1);
    }
}

#[tokio::test]
async fn the_shipped_bootstrap_judges_an_earlier_move_and_stops_a_later_one() {
    let (stack, _site) = start(|config| move_before(config, "envoy.filters.http.cors")).await;
    assert_eq!(send(&stack, Method::POST, "notes").await.outcome(), "403 side_effect_not_allowed");
    assert!(stack.upstream.take().is_empty());

    let (stack, site) = start(|config| move_before(config, "toolgate.route-guard")).await;
    for method in [Method::POST, Method::GET, Method::DELETE] {
        assert_eq!(send(&stack, method.clone(), "notes").await.outcome(), MOVED, "{method}");
        assert!(stack.upstream.take().is_empty(), "{method}");
        assert_eq!(send(&stack, method, "elsewhere").await.outcome(), "200");
        assert_eq!(site.take().len(), 1);
    }
}

fn write_clusters(file: &Path, clusters: &[Value]) {
    replace_file(file, json!({"resources": clusters}).to_string());
}

#[tokio::test]
async fn a_cluster_that_arrives_between_the_headers_and_the_body_gets_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (file, late) =
        (folder.path().join("clusters.json"), "outbound|80|late|notes.mcp-a.svc.cluster.local");
    write_clusters(&file, &[]);
    let (stack, _site) = start(|config| {
        released(config);
        config.route("/late", late, None);
        config.routes().push(json!({"match": {"prefix": "/old/"}, "redirect": {"path_redirect": "/site/mcp", "response_code": "SEE_OTHER"}}));
        config.manager()["route_config"]["validate_clusters"] = false.into();
        config.json["node"] = json!({"id": "test", "cluster": "test"});
        config.json["dynamic_resources"] = json!({"cds_config": {"path_config_source": {"path": file}}});
    })
    .await;
    let request = wire::post("/late/mcp", &[AS_USER], &call("drop_notes").to_string());
    let (head, body) = request.split_at(request.len() - call("drop_notes").to_string().len());
    let mut connection = TcpStream::connect(stack.envoy.address).await.unwrap();
    connection.write_all(head).await.unwrap();
    until("Envoy has the headers", async || stack.envoy.stat("http.mcp.downstream_rq_active").await == 1)
        .await;

    let mut cluster = Config::shipped(&[]).cluster(late, stack.upstream.address).take();
    cluster["@type"] = "type.googleapis.com/envoy.config.cluster.v3.Cluster".into();
    write_clusters(&file, &[cluster]);
    stack
        .envoy
        .everywhere("403 side_effect_not_allowed".to_owned(), async || {
            stack.send("late", &[AS_USER], call("drop_notes")).await.outcome()
        })
        .await;
    connection.write_all(body).await.unwrap();
    let mut status = [0; 12];
    connection.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 503");
    assert!(stack.upstream.take().is_empty());

    // Other routes with no cluster keep their answers.
    assert_eq!(stack.send("old", &[], r#"{"amount": 1}"#).await.outcome(), "200");
    assert_eq!(stack.send("unrouted", &[], call("drop_notes")).await.outcome(), "404");
}

#[tokio::test]
async fn an_ungoverned_body_goes_on_as_it_arrives() {
    let (stack, site) = start(|_| ()).await;
    let request = wire::post("/site/upload", &[], r#"{"method":"one"}{"method":"two"}"#);
    let mut connection = TcpStream::connect(stack.envoy.address).await.unwrap();
    connection.write_all(&request[..request.len() - 16]).await.unwrap();
    until("the site has the first half", async || site.peek().iter().any(|seen| seen.body.len() == 16)).await;
}

#[tokio::test]
async fn an_unnamed_destination_is_refused_by_default_unless_it_is_an_exception() {
    let clusters = [
        "outbound|443||api.example.test",
        "outbound|443||partner.example.test",
        "httproute/mcp-a/notes/rule/0",
    ];
    let refusing = [MOVED, "200", MOVED];
    let passing = ["200", "200", "403 side_effect_not_allowed"];
    for (refuse, outcomes) in [(Value::Null, refusing), (json!(true), refusing), (json!(false), passing)] {
        let other = Upstream::start().await;
        let (stack, _site) = start(|config| {
            config.set("refuseUnnamed", refuse).set("unnamedExceptions", json!(["outbound|*|partner.*"]));
            for (at, cluster) in clusters.into_iter().enumerate() {
                config.cluster(cluster, other.address);
                config.route(&format!("/{at}"), cluster, None);
            }
        })
        .await;
        for (at, outcome) in outcomes.into_iter().enumerate() {
            let reply = stack.send(&at.to_string(), &[AS_USER], call("drop_notes")).await;
            assert_eq!(reply.outcome(), outcome, "{}", clusters[at]);
            assert_eq!(other.take().len(), usize::from(outcome == "200"));
            assert!(
                outcome != MOVED || reply.body.contains(["unnamedExceptions", "", "clusterStatName"][at]),
                "{reply:?}"
            );
        }
    }
}

#[tokio::test]
async fn a_service_belongs_to_the_one_server_that_lists_it() {
    let canary = "outbound|80||canary.mcp-a.svc.cluster.local";
    let other = Upstream::start().await;
    let (stack, _site) = start(|config| {
        config.cluster(canary, other.address);
        config.route("/canary", canary, None);
    })
    .await;
    let outcome = async || stack.send("canary", &[AS_USER], call("read_note")).await.outcome();
    assert_eq!(outcome().await, "200");
    let listing = |id| server(id, json!({"services": ["canary"]}));
    let notes = [listing("mcp-a/notes"), grant("mcp-a/notes", "g", json!({}))];
    for (another, expected) in [
        (listing("mcp-b/notes"), "200"),
        (listing("mcp-a/second"), MOVED),
        (server("mcp-a/canary", json!({})), "403 no_matching_grant"),
    ] {
        stack.set_policy(&[&notes[..], &[another]].concat()).await;
        assert_eq!(outcome().await, expected);
    }
}
