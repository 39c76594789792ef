//! The servers, each declared by `toolgate discover`, behind one `toolgate up`.

use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpStream;
use toolgate_tests::manifests::{grant, text};
use toolgate_tests::process::Process;
use toolgate_tests::{envoy, program, repo, tool, until};

use crate::pinned;

const BRIDGE_KEY: (&str, &str) = ("MCP_PROXY_API_KEY", "made-up");

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Server {
    PythonSdk,
    FastMcp,
    Everything,
    Filesystem,
}

impl Server {
    pub const ALL: [Self; 4] = [Self::PythonSdk, Self::FastMcp, Self::Everything, Self::Filesystem];

    pub fn title(self) -> String {
        let npm = |folder: &str, package: &str| {
            pinned(&format!("{folder}/package.json"), &format!("{package}\": \""))
        };
        match self {
            Self::PythonSdk => format!("Python SDK {}", pinned("scripts/setup/requirements.txt", "\nmcp==")),
            Self::FastMcp => {
                format!("FastMCP {}", pinned("tests/peers/interop/requirements.txt", "\nfastmcp=="))
            }
            Self::Everything => format!("\"Everything\" {}", npm("tests/peers", "server-everything")),
            Self::Filesystem => {
                let [server, bridge] =
                    ["server-filesystem", "mcp-proxy"].map(|name| npm("tests/peers/interop", name));
                format!("Filesystem {server}, through mcp-proxy {bridge}")
            }
        }
    }

    fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// Its key in `servers.json`.
    pub fn plan_name(self) -> &'static str {
        match self {
            Self::PythonSdk => "payments",
            Self::FastMcp | Self::Everything => "everything",
            Self::Filesystem => "filesystem",
        }
    }

    pub fn plan(self) -> Value {
        let plans: Value =
            std::fs::read_to_string(repo("tests/peers/servers.json")).unwrap().parse().unwrap();
        plans[self.plan_name()].clone()
    }

    /// Part of its answer to the allowed call.
    pub fn answer(self) -> &'static str {
        match self {
            Self::PythonSdk => "customer-1",
            Self::FastMcp | Self::Everything => "Echo: hello",
            Self::Filesystem => "Allowed directories",
        }
    }

    /// Also returns its URL.
    async fn start(self, home: &Path) -> (Process, String) {
        let command = |program: &str| {
            let mut command = Command::new(tool(program));
            command.env("HOME", home).env("FASTMCP_CHECK_FOR_UPDATES", "off");
            command
        };
        let bin = |name: &str| tool(&format!("interop/node_modules/.bin/{name}"));
        // Two of them cannot report a port that they chose themselves.
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
        let mut process = match self {
            Self::PythonSdk => Process::spawn(
                command("venv/bin/python").arg(repo("examples/payments/server.py")).args(["--port", "0"]),
            ),
            Self::Everything => {
                Process::spawn(command("bin/node").arg(repo("tests/peers/everything-server.mjs")))
            }
            Self::FastMcp => Process::spawn(
                command("interop/venv/bin/python")
                    .arg(repo("tests/peers/interop/fastmcp_server.py"))
                    .arg(&port),
            ),
            Self::Filesystem => {
                let mut bridge = command("bin/node");
                bridge.envs([BRIDGE_KEY]).arg(bin("mcp-proxy")).args([
                    "--host",
                    "127.0.0.1",
                    "--port",
                    &port,
                    "--",
                ]);
                Process::spawn(bridge.arg(tool("bin/node")).arg(bin("mcp-server-filesystem")).arg(home))
            }
        };
        if matches!(self, Self::PythonSdk | Self::Everything) {
            let url = process.url_after("listening").await;
            return (process, url);
        }
        let address = format!("127.0.0.1:{port}");
        until(&format!("{self:?} listens"), async || {
            assert_eq!(process.exit_status(), None);
            TcpStream::connect(&address).await.is_ok()
        })
        .await;
        (process, format!("http://{address}/mcp"))
    }
}

pub struct Gate {
    base: String,
    _processes: Vec<Process>,
    _folder: TempDir,
}

impl Gate {
    /// On each server, the user may call only the tool of its plan's `call`.
    pub async fn start(servers: &[Server]) -> Self {
        let (folder, mut processes) = (tempfile::tempdir().unwrap(), Vec::new());
        let (mut up, mut policy) = (Command::new(program("toolgate")), String::new());
        up.args(["up", "--listen", "0", "-f"]).arg(folder.path().join("policy.yaml"));
        for server in servers {
            let ((process, url), name) = (server.start(folder.path()).await, server.name());
            processes.push(process);
            let mut discover = Command::new(program("toolgate"));
            discover.args(["discover", &url, "--name", &name]);
            up.arg(format!("--upstream={name}={url}"));
            if *server == Server::Filesystem {
                discover.args(["-H", &format!("X-Api-Key: {}", BRIDGE_KEY.1)]);
                up.envs([BRIDGE_KEY]).arg(format!("--upstream-secret={name}=env:{}", BRIDGE_KEY.0));
                up.arg(format!("--upstream-secret-header={name}=X-Api-Key"));
            }
            let output = discover.output().unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            let rules = json!({
                "allowedSideEffects": ["read", "write", "destructive"],
                "toolRules": [
                    {"name": server.plan()["call"]["name"], "decision": "allow"},
                    {"name": server.plan()["call"]["name"], "decision": "deny", "when": "has(arguments.forbidden)"},
                ],
            });
            policy += &format!("---\n{}", String::from_utf8(output.stdout).unwrap());
            policy += &text(&[grant(&format!("default/{name}"), &name, rules)]);
        }
        std::fs::write(folder.path().join("policy.yaml"), policy).unwrap();
        let mut up = Process::spawn(up.env("TOOLGATE_ENVOY", envoy::binary()).env("TMPDIR", folder.path()));
        let base = up.url_after("ready").await;
        processes.push(up);
        Self { base, _processes: processes, _folder: folder }
    }

    pub fn url(&self, server: Server) -> String {
        format!("{}/{}/mcp", self.base, server.name())
    }
}
