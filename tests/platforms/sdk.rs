//! The official TypeScript SDK's client and server, on either side of a real control plane's proxy.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::{Value, json};
use toolgate_tests::manifests::{self, AS_USER, grant, server, session};
use toolgate_tests::process::Process;
use toolgate_tests::{repo, tool, until};

use crate::cluster::{Cluster, Running};

pub const SERVER: &str = "mcp-finance/everything";
const OTHER_STEPS: [&str; 8] =
    ["progress", "elicitation", "prompts", "prompt", "resources", "templates", "resource", "early_progress"];

/// Runs the server as a pod, with a route `/mcp` on any host, a grant for `echo`, and a session.
pub async fn start_server(cluster: &Cluster) -> Process {
    let mut process =
        Process::spawn(Command::new(tool("bin/node")).arg(repo("tests/peers/everything-server.mjs")));
    let url: url::Url = process.url_after("listening").await.parse().unwrap();
    let tools = json!([{"name": "echo", "sideEffect": "read"}, {"name": "get-sum", "sideEffect": "write"}]);
    let objects = [
        server(SERVER, json!({"tools": tools, "session": {"required": true}})),
        grant(SERVER, "everything", json!({})),
        session(SERVER, "session-1", json!({})),
        json!({
            "apiVersion": "gateway.networking.k8s.io/v1", "kind": "HTTPRoute",
            "metadata": {"name": "everything", "namespace": "mcp-finance"},
            "spec": {
                "parentRefs": [{"name": "mcp", "namespace": "gateways"}],
                "rules": [{"matches": [{"path": {"value": "/mcp"}}], "backendRefs": [{"name": "everything", "port": 8080}]}],
            },
        }),
    ];
    let workload = Cluster::workload(SERVER, url.socket_addrs(|| None).unwrap()[0], "http");
    cluster.apply(&(workload + &manifests::text(&objects))).await;
    process
}

async fn run_client(cluster: &Cluster, gateway: SocketAddr) -> Value {
    let headers =
        format!("--header '{}: {}' --header 'x-mcp-agent-session: session-1'", AS_USER.0, AS_USER.1);
    let skipped = OTHER_STEPS.map(|step| format!("--skip {step}")).join(" ");
    let command =
        format!("node tests/peers/client.mjs http://{gateway}/mcp --server everything {headers} {skipped}");
    cluster.run(&command).await.parse().unwrap()
}

/// `judge` is the pod that runs the filter.
pub async fn lists_calls_and_is_refused(cluster: &Cluster, gateway: SocketAddr, judge: &Running) {
    until("the client connects", async || {
        run_client(cluster, gateway).await["connect"].get("error").is_none()
    })
    .await;
    let seen = run_client(cluster, gateway).await;
    assert_eq!(seen["tools"], json!(["echo"]), "{seen}");
    assert_eq!(seen["call"]["text"], "Echo: hello", "{seen}");
    assert_eq!(seen["refusal"]["error"]["reason"], "side_effect_not_allowed", "{seen}");
    assert_eq!(seen["after_refusal"], seen["call"]);

    cluster.run(r#"kubectl -n mcp-finance patch mcpsession session-1 --type merge -p '{"spec":{"revoked":true}}'"#).await;
    until("the client is refused", async || {
        run_client(cluster, gateway).await["connect"].get("error").is_some()
    })
    .await;

    for decision in [
        json!({"rpc_method": "tools/list", "decision": "allow"}),
        json!({"tool_name": "echo", "decision": "allow", "matched_session": "session-1"}),
        json!({"tool_name": "get-sum", "reason": "side_effect_not_allowed"}),
        json!({"decision": "deny", "reason": "session_revoked"}),
    ] {
        let is_it = |event: &Value| {
            event["server"] == "everything" && crate::cluster::json::selects(&decision, event)
        };
        until(&format!("an audit event has {decision}"), async || judge.audit().iter().any(is_it)).await;
    }
}
