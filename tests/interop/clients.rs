//! The clients. Each connects, lists, calls, makes a forbidden call and calls again, and reports as
//! `tests/peers/README.md` describes.

use std::path::PathBuf;

use rmcp::model::ProtocolVersion;
use rmcp::service::{ClientLifecycleMode, ClientServiceExt};
use rmcp::transport::StreamableHttpClientTransport;
use rmcp::transport::streamable_http_client::StreamableHttpClientTransportConfig;
use serde_json::{Value, json};
use tokio::process::Command;
use toolgate_tests::manifests::AS_USER;
use toolgate_tests::{PATIENCE, client, repo, tool};

use crate::pinned;
use crate::servers::Server;

const OTHER_STEPS: [&str; 9] = [
    "progress",
    "elicitation",
    "prompts",
    "prompt",
    "resources",
    "templates",
    "resource",
    "listen",
    "early_progress",
];

#[derive(Clone, Copy, Debug)]
pub enum Client {
    TypeScript1,
    TypeScript2,
    Python,
    Go,
    Rust,
    Inspector,
}

impl Client {
    pub const ALL: [Self; 6] =
        [Self::TypeScript1, Self::TypeScript2, Self::Python, Self::Go, Self::Rust, Self::Inspector];

    pub fn title(self) -> String {
        let (name, file, before) = match self {
            Self::TypeScript1 => ("TypeScript SDK", "tests/peers/package.json", "/sdk\": \""),
            Self::TypeScript2 => ("TypeScript SDK", "tests/peers/package.json", "/client\": \""),
            Self::Python => ("Python SDK", "scripts/setup/requirements.txt", "\nmcp=="),
            Self::Go => ("Go SDK", "tests/peers/interop/go-client/go.mod", "go-sdk v"),
            Self::Rust => ("Rust SDK", "Cargo.lock", "name = \"rmcp\"\nversion = \""),
            Self::Inspector => ("Inspector's CLI", "tests/peers/interop/package.json", "/inspector\": \""),
        };
        format!("{name} {}", pinned(file, before))
    }

    /// The reason that it is to be given for its forbidden call.
    pub fn reason(self) -> &'static str {
        if matches!(self, Self::Inspector) { "tool_denied" } else { "tool_not_granted" }
    }

    pub async fn run(self, url: &str, server: Server) -> Value {
        let script = |program: &str, path: &str| {
            let mut command = Command::new(tool(program));
            command.arg(repo(path)).args([url, "--server", server.plan_name(), "--header", &header()]);
            command
        };
        let only_tools = OTHER_STEPS.map(|step| format!("--skip={step}"));
        match self {
            Self::TypeScript1 => report(&mut script("bin/node", "tests/peers/client-v1.mjs")).await,
            Self::TypeScript2 => report(script("bin/node", "tests/peers/client.mjs").args(only_tools)).await,
            Self::Python => report(script("venv/bin/python", "tests/peers/client.py").args(only_tools)).await,
            Self::Go => {
                let arguments = [url, AS_USER.0, AS_USER.1, &server.plan().to_string()];
                report(Command::new(tool("interop/go-client")).args(arguments)).await
            }
            Self::Rust => rust(url, &server.plan()).await,
            Self::Inspector => inspector(url, &server.plan()).await,
        }
    }
}

fn header() -> String {
    format!("{}: {}", AS_USER.0, AS_USER.1)
}

/// What a program printed as JSON, or else its error.
async fn report(command: &mut Command) -> Value {
    let output = command.stdin(std::process::Stdio::null()).kill_on_drop(true).output();
    let output = tokio::time::timeout(PATIENCE, output).await.unwrap().unwrap();
    serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| json!({"error": String::from_utf8_lossy(&output.stderr)}))
}

fn names(list: &Value) -> Value {
    list["tools"]
        .as_array()
        .map_or(list.clone(), |tools| tools.iter().map(|tool| tool["name"].clone()).collect())
}

fn outcome(result: Value) -> Value {
    if result.get("content").is_none() {
        return result;
    }
    json!({"is_error": result["isError"] == true, "text": result["content"].to_string()})
}

async fn rust(url: &str, plan: &Value) -> Value {
    let headers = [(AS_USER.0.parse().unwrap(), AS_USER.1.parse().unwrap())];
    let config = StreamableHttpClientTransportConfig::with_uri(url).custom_headers(headers.into());
    let lifecycle = ClientLifecycleMode::Auto {
        preferred_versions: vec![ProtocolVersion::LATEST],
        legacy_version: Some(ProtocolVersion::LATEST_WITH_INITIALIZE),
    };
    let transport = StreamableHttpClientTransport::with_client(client::http1(), config);
    let server = ().serve_with_lifecycle(transport, lifecycle).await.unwrap();
    let call = async |step: &str| match server
        .call_tool(serde_json::from_value(plan[step].clone()).unwrap())
        .await
    {
        Ok(result) => outcome(json!(result)),
        Err(error) => json!({"error": error.to_string()}),
    };
    json!({
        "tools": names(&json!(server.list_tools(None).await.unwrap())),
        "call": call("call").await,
        "refusal": call("refusal").await,
        "after_refusal": call("call").await,
    })
}

/// The Inspector's CLI makes one request each time that it runs. It calls no tool that it was not shown, so its
/// forbidden call is the allowed one with an argument that is denied.
async fn inspector(url: &str, plan: &Value) -> Value {
    let mut plan = json!({"call": plan["call"], "refusal": plan["call"]});
    plan["refusal"]["arguments"]["forbidden"] = true.into();
    let home = tempfile::tempdir().unwrap();
    let program: PathBuf = tool("interop/node_modules/.bin/mcp-inspector");
    let ask = async |arguments: &[&str]| {
        let mut command = Command::new(tool("bin/node"));
        // These keep it from the user's own settings and keychain, and from opening a browser.
        command.env_clear().env("HOME", home.path()).env("MCP_INSPECTOR_SECRET_STORE", "memory");
        command.arg(&program).args(["--cli", url, "--stored-auth-only", "--transport", "http"]);
        report(command.args(["--header", &header()]).args(arguments)).await
    };
    let call = async |step: &str| {
        let (name, arguments) = (plan[step]["name"].as_str().unwrap(), plan[step]["arguments"].to_string());
        outcome(ask(&["--method", "tools/call", "--tool-name", name, "--tool-args-json", &arguments]).await)
    };
    json!({
        "tools": names(&ask(&["--method", "tools/list"]).await),
        "call": call("call").await,
        "refusal": call("refusal").await,
        "after_refusal": call("call").await,
    })
}
