//! Servers that speak HTTP+SSE, behind `toolgate up`.

use std::process::Command;

use serde_json::{Value, json};
use toolgate_tests::manifests::{USER, grant, server, text};
use toolgate_tests::process::Process;
use toolgate_tests::{repo, tool};

use crate::run::{saved, up};

fn node(script: &str) -> Command {
    let mut command = Command::new(tool("bin/node"));
    command.arg(repo(script)).args(["--transport", "sse"]);
    command
}

/// Both servers tell their clients to post to `/message`. Only the second lets the user call `get-sum`.
#[tokio::test(flavor = "multi_thread")]
async fn two_servers_behind_one_listener_both_work_each_under_its_own_policy() {
    let [mut first, mut second] =
        [(); 2].map(|()| Process::spawn(&mut node("tests/peers/everything-server.mjs")));
    let servers = [("a/first", &["echo"][..]), ("a/second", &["echo", "get-sum"])];
    let objects = servers.map(|(id, tools)| {
        let tools = Value::from_iter(tools.iter().map(|name| json!({"name": name, "sideEffect": "read"})));
        [server(id, json!({"tools": tools})), grant(id, &id.replace('/', "-"), json!({}))]
    });
    let policy = saved(text(&objects.concat()));
    let (_process, base) = up(&format!(
        "--policy {policy} --upstream a/first={} --upstream a/second={}",
        first.url_after("listening").await,
        second.url_after("listening").await,
    ))
    .await;
    let run = async |name: &str| {
        let mut client = tokio::process::Command::from(node("tests/peers/client.mjs"));
        client.arg(format!("{base}/{name}/mcp")).args([
            "--server",
            "everything",
            "--protocol",
            "legacy",
            "--timeout",
            "60",
        ]);
        let output =
            client.args(["--header", &format!("x-mcp-human-id: {USER}")]).kill_on_drop(true).output().await;
        serde_json::from_slice::<Value>(&output.unwrap().stdout).unwrap()
    };
    let seen = <[Value; 2]>::from(tokio::join!(run("first"), run("second")));
    for (seen, (_, tools)) in seen.iter().zip(servers) {
        assert_eq!(
            (&seen["tools"], &seen["call"]["text"]),
            (&json!(tools), &json!("Echo: hello")),
            "{seen:#}"
        );
        assert_eq!(seen["refusal"].get("error").is_none(), tools.contains(&"get-sum"), "{seen:#}");
    }
}
