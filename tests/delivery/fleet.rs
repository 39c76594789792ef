//! Many filters at once: what they need is built once, and policy-sync's memory does not follow their number.

use std::io::Write;

use serde_json::{Value, json};
use toolgate_tests::fleet::Fleet;
use toolgate_tests::manifests::{AS_USER, grant, readers_everywhere, server, session, text};
use toolgate_tests::stack::Stack;
use toolgate_tests::sync::PolicySync;
use toolgate_tests::wire::{Connection, post};
use toolgate_tests::{client, replace_file, until};

use crate::rig::{SESSION, metric_is};

const NOTES: &str = "team-a/notes";
const SERVERS: usize = 24;

/// It renders to about 5 MiB.
fn policy(revoked: bool) -> Vec<Value> {
    let bulky =
        |n| server(&format!("team-b/s{n}"), json!({"policy": {"policyVersion": "v".repeat(200_000)}}));
    let own = [
        server(NOTES, json!({})),
        grant(NOTES, "g", json!({})),
        session(NOTES, "s", json!({"revoked": revoked})),
    ];
    (0..SERVERS).map(bulky).chain(own).collect()
}

/// The large servers are in a file that does not change.
async fn start() -> (Stack, tempfile::NamedTempFile) {
    let bulk = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(bulk.path(), text(&policy(false)[..SERVERS])).unwrap();
    (
        Stack::start_with(&policy(false)[SERVERS..], &["--files", bulk.path().to_str().unwrap()], |_| ())
            .await,
        bulk,
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn pages_and_changes_are_built_once_and_memory_does_not_follow_the_fleet() {
    let (Stack { sync, policy_file, .. }, _bulk) = &start().await;
    let (pages, memory) = (sync.metric("pages_built_total").await, sync.process.memory("VmHWM"));
    assert!(pages > 8, "{pages}");
    let scopes = (0..400).map(|n| if n < 300 { json!({}) } else { json!({"server": NOTES}) });
    let fleet = Fleet::start(sync.address, scopes.collect());
    until("every worker has the policy", async || fleet.loaded() == 400).await;
    // The one new page is for the filters that govern one server.
    assert_eq!(sync.metric("pages_built_total").await, pages + 1);
    let growth = sync.process.memory("VmHWM") - memory;
    assert!(growth < 40.0, "{growth} MiB, where a page for each worker would take 150");

    metric_is(sync, r#"filters{state="current"}"#, 403).await;
    replace_file(policy_file, text(&policy(true)[SERVERS..]));
    until("every worker has the change", async || fleet.updated() == 400).await;
    assert_eq!(sync.metric("pages_built_total").await, pages + 2);
}

/// The sizing page gives the figures that this prints.
#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_servers_with_a_thousand_cluster_bindings_take_under_100_mib() {
    let by_group = json!({"auth": {"mode": "header", "groupsHeader": "x-groups"}});
    let servers: Vec<_> = (0..1000).map(|n| server(&format!("team-b/s{n}"), by_group.clone())).collect();
    let bindings = (1..1000).map(|n| readers_everywhere(&format!("b{n}"), &format!("group-{n}")));
    let bulk = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(bulk.path(), text(&Vec::from_iter(servers[1..].iter().cloned().chain(bindings)))).unwrap();
    let own = |group| [servers[0].clone(), readers_everywhere("b0", group)];
    let stack = Stack::start_with(&own("before"), &["--files", bulk.path().to_str().unwrap()], |_| ()).await;
    let call = async |group| {
        stack.send("team-b/s0", &[AS_USER, ("x-groups", group)], client::call("read_note")).await.outcome()
    };
    assert_eq!(stack.sync.metric("servers").await, 1000);
    assert_eq!([call("before").await, call("group-999").await], ["200", "200"]);

    let renders = stack.sync.metric("renders_total").await;
    stack.set_policy(&own("after")).await;
    assert_eq!([call("before").await, call("after").await], ["403 no_matching_grant", "200"]);
    assert_eq!(stack.sync.metric("renders_total").await, renders);

    let peak = stack.sync.process.memory("VmHWM");
    let in_a_filter = stack.envoy.vm_memory().await;
    let bytes = stack.sync.metric("policy_bytes").await;
    println!("policy-sync's peak: {peak:.0} MiB; a filter: {in_a_filter:.0} MiB; the policy: {bytes} bytes");
    assert!(peak < 100.0 && in_a_filter < 32.0);
}

/// The sizing page counts on this number.
#[tokio::test(flavor = "multi_thread")]
async fn each_filter_of_a_real_envoy_keeps_two_connections() {
    let Stack { sync, envoy, .. } = &Stack::start(&[server(NOTES, json!({}))]).await;
    sync.delivered().await;
    let filters = sync.metric("filters_waiting").await;
    assert_eq!((filters, envoy.stat("cluster.policy-sync.upstream_cx_active").await), (3, 6));
}

#[tokio::test(flavor = "multi_thread")]
async fn newcomers_that_never_read_are_slowed_and_cut_while_revocations_and_probes_go_on() {
    let (stack, _bulk) = start().await;
    // The inventory earns this poll a page that no socket's buffer can take whole.
    let inventory: Vec<_> = (0..100_000).map(|_| 0).collect();
    let poll = post(
        "/v1/policy",
        &[],
        &json!({"schema": 1, "level": 1, "inventory": {"team-c/gone": inventory}}).to_string(),
    );
    let stalled: Vec<_> = (0..8)
        .map(|_| {
            let mut stream = std::net::TcpStream::connect(stack.sync.address).unwrap();
            stream.write_all(&poll).unwrap();
            stream
        })
        .collect();
    until("newcomers are told to wait", async || {
        stack.sync.metric(r#"polls_total{result="busy"}"#).await > 0
    })
    .await;

    stack.set_policy(&policy(true)[SERVERS..]).await;
    let reply = stack.send(NOTES, &[AS_USER, (SESSION, "s")], client::call("read_note")).await;
    assert_eq!(reply.outcome(), "401 session_revoked");
    assert_eq!(stack.sync.get("/readyz").await.status(), 200);
    let newcomer = Fleet::start(stack.sync.address, vec![json!({})]);
    until("the next newcomer has its turn", async || newcomer.loaded() == 1).await;
    drop(stalled);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_past_the_limit_is_closed_and_the_probes_still_answer() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_str().unwrap();
    let mut sync =
        PolicySync::start(["--files", path, "--max-connections", "5", "--health-listen", "127.0.0.1:0"])
            .await;
    let (fleet, address) = (Fleet::start(sync.address, vec![json!({}); 5]), sync.address);
    until("five workers have the policy", async || fleet.loaded() == 5).await;
    assert!(Connection::open(address).unwrap().ask(&post("/v1/policy", &[], r#"{"schema":1}"#)).is_err());

    let health: Value = sync.process.line_with(r#""policy":false"#).await.parse().unwrap();
    sync.address = health["address"].as_str().unwrap().parse().unwrap();
    assert_eq!((sync.metric("connections").await, sync.metric("refused_connections_total").await), (5, 1));
}
