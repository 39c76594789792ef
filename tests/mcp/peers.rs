//! The official SDK clients and the conformance suite, through Envoy against real servers.

use std::process::Command;

use serde_json::{Value, json};
use toolgate_tests::envoy::Config;
use toolgate_tests::manifests::{AS_USER, grant, server, text};
use toolgate_tests::process::Process;
use toolgate_tests::stack::Stack;
use toolgate_tests::{envoy, program, repo, tool};
use url::Url;

const ARCHITECTURE: &str = "demo://resource/static/document/architecture.md";
const REBINDING: &str = "dns-rebinding-protection";

fn script(path: &str) -> Command {
    let mut command = Command::new(tool(if path.ends_with(".py") { "venv/bin/python" } else { "bin/node" }));
    command.arg(repo(path));
    command
}

/// Runs a client as the user, and returns what it saw.
async fn report(path: &str, arguments: &[&str]) -> Value {
    let header = format!("{}: {}", AS_USER.0, AS_USER.1);
    let mut command = tokio::process::Command::from(script(path));
    let output =
        command.args(arguments).args(["--header", &header]).kill_on_drop(true).output().await.unwrap();
    assert!(output.status.success(), "{path}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

struct Peer {
    url: Url,
    _process: Process,
}

impl Peer {
    async fn start(path: &str, arguments: &[&str]) -> Self {
        let mut process = Process::spawn(script(path).args(arguments));
        Self { url: process.url_after("listening").await.parse().unwrap(), _process: process }
    }

    /// Makes the route of the server `id` lead here.
    fn serve(&self, config: &mut Config, id: &str) {
        let cluster = id.replace('/', "-");
        config.cluster(&cluster, self.url.socket_addrs(|| None).unwrap()[0]);
        config.routes().retain(|route| route["match"]["prefix"] != format!("/{id}/"));
        config.route(&format!("/{id}"), &cluster, Some(id));
    }
}

/// A server whose `tools` the user may call, but for the last, with one prompt and some resources.
fn restricted(id: &str, tools: &[&str], prompt: &str, resources: &[&str]) -> Vec<Value> {
    let declared = Value::from_iter(tools.iter().map(|name| json!({"name": name, "sideEffect": "read"})));
    let allow = |key: &str, names: &[&str]| {
        Value::from_iter(names.iter().map(|name| json!({key: name, "decision": "allow"})))
    };
    let rules = json!({
        "toolRules": allow("name", &tools[..tools.len() - 1]),
        "promptRules": allow("name", &[prompt]),
        "resourceRules": allow("uri", resources),
    });
    vec![server(id, json!({"tools": declared})), grant(id, &id.replace('/', "-"), rules)]
}

#[tokio::test]
async fn the_sdk_clients_work_through_envoy() {
    let (http, sse, payments) = tokio::join!(
        Peer::start("tests/peers/everything-server.mjs", &[]),
        Peer::start("tests/peers/everything-server.mjs", &["--transport", "sse"]),
        Peer::start("examples/payments/server.py", &["--port", "0"]),
    );
    let tools = ["echo", "trigger-long-running-operation", "trigger-elicitation-request", "get-sum"];
    let everything =
        |id| restricted(id, &tools, "simple-prompt", &[ARCHITECTURE, "demo://resource/dynamic/text/*"]);
    let invoices = ["list_invoices", "create_invoice", "delete_invoice"];
    let objects = [
        everything("team/http"),
        everything("team/sse"),
        restricted("team/tasks", &["simulate-research-query", "get-sum"], "simple-prompt", &[ARCHITECTURE]),
        restricted("team/payments", &invoices, "payment_reminder", &["payments://ledger"]),
    ];
    let stack = Stack::start_with(&objects.concat(), &[], |config| {
        http.serve(config, "team/http");
        http.serve(config, "team/tasks");
        payments.serve(config, "team/payments");
        sse.serve(config, "team/sse");
        // The server tells its clients to post to /message.
        config.route("", "team-sse", Some("team/sse"));
    })
    .await;
    cases!(&stack => over_streamable_http, over_http_and_sse, on_2026_07_28, a_call_runs_as_a_task, a_large_call_is_refused_and_the_client_goes_on, the_client_is_told_that_its_tools_have_changed);
}

async fn over_streamable_http(stack: &Stack) {
    for client in ["tests/peers/client.py", "tests/peers/client.mjs"] {
        let seen =
            report(client, &[&stack.url("team/http"), "--server", "everything", "--timeout", "60"]).await;
        assert_everything(&seen);
        assert_refused_and_usable(&seen);
    }
}

async fn a_call_runs_as_a_task(stack: &Stack) {
    let seen = report("tests/peers/task-client.mjs", &[&stack.url("team/tasks")]).await;
    assert_eq!((&seen["last"], &seen["questions"]), (&json!("result"), &json!(1)), "{seen:#}");
    assert!(seen["ids"][0].as_str().unwrap().contains(".tg."), "{seen:#}");
    assert_eq!(seen["ids"], seen["listed"]);
}

async fn over_http_and_sse(stack: &Stack) {
    let url = stack.envoy.url("/sse");
    let arguments =
        [&url, "--server", "everything", "--transport", "sse", "--protocol", "legacy", "--timeout", "60"];
    let seen = report("tests/peers/client.mjs", &arguments).await;
    assert_everything(&seen);
    assert_refused_and_usable(&seen);
    // On this transport the Python SDK stops sending after any error status.
    let skip = ["--skip", "refusal", "--skip", "after_refusal"];
    assert_everything(&report("tests/peers/client.py", &[&arguments[..], &skip].concat()).await);
}

async fn on_2026_07_28(stack: &Stack) {
    for client in ["tests/peers/client.py", "tests/peers/client.mjs"] {
        let seen =
            report(client, &[&stack.url("team/payments"), "--server", "payments", "--timeout", "60"]).await;
        assert_eq!(seen["connect"]["protocol"], "2026-07-28", "{seen:#}");
        assert_eq!(seen["tools"], json!(["list_invoices", "create_invoice"]));
        assert_eq!(seen["prompts"], json!(["payment_reminder"]));
        assert_eq!(seen["resources"], json!(["payments://ledger"]));
        assert_eq!(
            seen["listen"],
            json!({"acknowledged": ["payments://ledger"], "updated": "payments://ledger"})
        );
        assert_steps(&seen, ["customer-1", "customer-3", "5000", "polite reminder", "1,customer-1,120"]);
        assert_refused_and_usable(&seen);
    }
}

fn scenario(stack: &Stack, name: &str) -> Process {
    let arguments = [&stack.url("team/payments"), name, "--human", AS_USER.1];
    Process::spawn(script("tests/peers/payments-client.py").args(arguments))
}

async fn saw(mut client: Process) -> Value {
    serde_json::from_str::<Value>(&client.line_with(r#"{"saw":"#).await).unwrap()["saw"].take()
}

async fn a_large_call_is_refused_and_the_client_goes_on(stack: &Stack) {
    let seen = saw(scenario(stack, "large-call")).await;
    assert!(seen["error"].as_str().is_some_and(|error| error.contains("maxBodyBytes")), "{seen}");
    assert_eq!(seen["next_failed"], false);
}

async fn the_client_is_told_that_its_tools_have_changed(stack: &Stack) {
    let mut client = scenario(stack, "tools-change");
    client.line_with("subscribed").await;
    let tools = ["create_invoice", "list_invoices"];
    stack.set_policy(&restricted("team/payments", &tools, "payment_reminder", &["payments://ledger"])).await;
    assert_eq!(saw(client).await, json!(["create_invoice"]));
}

fn assert_everything(seen: &Value) {
    assert_eq!(
        seen["tools"],
        json!(["echo", "trigger-long-running-operation", "trigger-elicitation-request"]),
        "{seen:#}"
    );
    assert_eq!(seen["prompts"], json!(["simple-prompt"]));
    assert_eq!(seen["resources"], json!([ARCHITECTURE]));
    assert_eq!(seen["templates"], json!(["demo://resource/dynamic/text/{resourceId}"]));
    assert_steps(seen, ["Echo: hello", "completed", "user-1", "simple prompt", "Architecture"]);
    assert_eq!(seen["early_progress"], 1, "progress must not wait for the result");
}

fn assert_steps(seen: &Value, texts: [&str; 5]) {
    for (step, text) in ["call", "progress", "elicitation", "prompt", "resource"].into_iter().zip(texts) {
        assert!(seen[step]["text"].as_str().is_some_and(|got| got.contains(text)), "{step}: {}", seen[step]);
    }
    assert_eq!(seen["elicitation"]["questions"].as_array().unwrap().len(), 1);
    // One that is sent just before the result may reach the client's handler too late.
    assert!(seen["progress"]["values"].as_array().unwrap().len() >= 3, "{}", seen["progress"]);
}

fn assert_refused_and_usable(seen: &Value) {
    let error = &seen["refusal"]["error"];
    assert_eq!((&error["code"], &error["reason"]), (&json!(403), &json!("tool_not_granted")), "{error}");
    assert_eq!(seen["after_refusal"]["is_error"], false, "{}", seen["after_refusal"]);
}

#[tokio::test]
async fn the_conformance_suite_gives_the_same_results_through_toolgate_up() {
    let (own, everything) = tokio::join!(
        Peer::start("tests/peers/conformance-server.mjs", &[]),
        Peer::start("tests/peers/everything-server.mjs", &[]),
    );
    let peers = [("own", own, 31), ("everything", everything, 11)];
    let open = json!({"policy": {"defaultDecision": "allow"}});
    let objects = peers.each_ref().map(|(name, ..)| server(&format!("team/{name}"), open.clone()));
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("policy.yaml"), text(&objects)).unwrap();
    let mut up = Command::new(program("toolgate"));
    up.args(["up", "--listen", "0", "-f"]).arg(folder.path().join("policy.yaml"));
    up.args(peers.iter().map(|(name, peer, _)| format!("--upstream={name}={}", peer.url)));
    let mut up = Process::spawn(up.env("TOOLGATE_ENVOY", envoy::binary()).env("TMPDIR", folder.path()));
    let base = up.url_after("ready").await;

    for (name, peer, passing) in &peers {
        let run = async |url: &str| report("tests/peers/conformance.mjs", &[url, "--timeout", "300"]).await;
        let url = format!("{base}/{name}/mcp");
        let (mut direct, governed) = tokio::join!(run(peer.url.as_str()), run(&url));
        let passed = direct.as_object().unwrap().values().filter(|run| run["passed"] == true);
        assert_eq!(passed.count(), *passing, "{direct:#}");
        // `up` refuses a foreign host even for a server that would not.
        assert_eq!(governed[REBINDING]["passed"], true, "{name}: {}", governed[REBINDING]);
        direct[REBINDING] = governed[REBINDING].clone();
        for (scenario, directly) in direct.as_object().unwrap() {
            assert_eq!(governed[scenario], *directly, "{name}: {scenario}");
        }
    }
}
