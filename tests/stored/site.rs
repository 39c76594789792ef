//! A copy of one folder of `tests/data/stored`, under today's `toolgate up`.
//!
//! The copy's times are moved forward by the age of the files, so that what was live when they were written is
//! live on any later date. Its addresses are replaced by those of this run.

use std::path::{Path, PathBuf};
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use tempfile::TempDir;
use toolgate_policy::Sha256;
use toolgate_tests::client::{self, Reply};
use toolgate_tests::manifests::merged;
use toolgate_tests::process::Process;
use toolgate_tests::upstream::{Upstream, whole};
use toolgate_tests::{envoy, program, repo, tool};

/// The length of a time such as `2030-01-02T03:04:05`, without its fraction and its zone.
const TO_THE_SECOND: usize = 19;

pub struct Site {
    /// The content of `site.json`.
    pub facts: Value,
    pub upstream: Upstream,
    pub gateway: String,
    pub portal: String,
    pub up: Process,
    issuer: String,
    folder: TempDir,
    _provider: Process,
}

fn stored(path: &str) -> PathBuf {
    repo("tests/data/stored").join(path)
}

pub fn lines(path: &Path) -> Vec<Value> {
    std::fs::read_to_string(path).unwrap().lines().map(|line| line.parse().unwrap()).collect()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("not a string: {value}"))
}

fn copy(from: &Path, to: &Path, change: &impl Fn(&str) -> String) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap() {
        let path = entry.unwrap().path();
        let target = to.join(path.file_name().unwrap());
        if path.is_dir() {
            copy(&path, &target, change);
            continue;
        }
        let mut content = change(&std::fs::read_to_string(&path).unwrap());
        if path.ends_with("api-keys.secret") {
            let secret: Value = serde_saphyr::from_str(&content).unwrap();
            for entry in secret["data"].as_object().unwrap().values().map(text) {
                let decoded = String::from_utf8(STANDARD.decode(entry).unwrap()).unwrap();
                content = content.replace(entry, &STANDARD.encode(change(&decoded)));
            }
        }
        std::fs::write(target, content).unwrap();
    }
}

/// Every time in these files is at the start of a quoted string.
fn with_times_moved(content: &str, by: SignedDuration) -> String {
    let moved = |part: &str| {
        let (time, rest) = part.split_at_checked(TO_THE_SECOND)?;
        let time: Timestamp = format!("{time}Z").parse().ok()?;
        Some(format!("{}{rest}", (time + by).strftime("%Y-%m-%dT%H:%M:%S")))
    };
    Vec::from_iter(content.split('"').map(|part| moved(part).unwrap_or_else(|| part.to_owned()))).join("\"")
}

impl Site {
    pub async fn start(name: &str) -> Self {
        let read = |path: &str| std::fs::read_to_string(stored(path)).unwrap().parse::<Value>().unwrap();
        let facts = read(&format!("{name}/site.json"));
        let results = read("upstream.json");
        let upstream = Upstream::start().await;
        upstream.answer(move |seen| {
            let message: Value = serde_json::from_slice(&seen.body).unwrap();
            let result = results.get(text(&message["method"])).cloned().unwrap_or(json!({}));
            whole(
                "application/json",
                json!({"jsonrpc": "2.0", "id": message["id"], "result": result}).to_string(),
            )
        });
        let mut provider = Command::new(tool("bin/node"));
        provider.arg(repo("tests/peers/sign-in-server.mjs")).arg("--redirect-uri=http://127.0.0.1/unused");
        let mut provider = Process::spawn(&mut provider);
        let issuer = provider.url_after("listening").await;

        let folder = tempfile::tempdir().unwrap();
        let made: Timestamp = text(&facts["madeAt"]).parse().unwrap();
        let age = SignedDuration::from_secs(Timestamp::now().as_second() - made.as_second());
        let old_issuer = facts["issuer"].as_str();
        copy(&stored(name), folder.path(), &|content| {
            with_times_moved(content, age).replace(old_issuer.unwrap_or(&issuer), &issuer)
        });

        let mut line =
            format!("up --listen 0 -f policy --state state --portal 0 --upstream {}", upstream.url("/mcp"));
        if old_issuer.is_some() {
            line += &format!(" --issuer {issuer} --client-id portal --admin admin");
        }
        let mut up = Process::spawn(&mut toolgate(folder.path(), &line));
        let gateway = up.url_after("ready").await;
        let portal = up.url_after("portal").await;
        Self { facts, upstream, gateway, portal, up, issuer, folder, _provider: provider }
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.folder.path().join(path)
    }

    /// Runs a command in the copy, and returns its exit code and its output.
    pub fn run(&self, line: &str) -> (i32, String) {
        let output = toolgate(self.folder.path(), line).output().unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        (output.status.code().unwrap(), printed)
    }

    /// Starts `adapter proxy` with the stored login of the folder `home`, which is for the portal's old address.
    pub fn adapter(&self, home: &str, server: &str) -> Process {
        let old_portal = text(&self.facts["portal"]);
        let own = self.path(home).join("toolgate");
        let logins = std::fs::read_to_string(own.join("logins.json")).unwrap();
        std::fs::write(own.join("logins.json"), logins.replace(old_portal, &self.portal)).unwrap();
        let sessions_at = |portal: &str| own.join("sessions").join(Sha256::of(portal).hex());
        if sessions_at(old_portal).exists() {
            std::fs::rename(sessions_at(old_portal), sessions_at(&self.portal)).unwrap();
        }
        let line = format!("adapter proxy --server {server} --agent editor --listen 127.0.0.1:0");
        Process::spawn(toolgate(self.folder.path(), &line).env("XDG_CONFIG_HOME", self.path(home)))
    }

    /// An `Authorization` header with a token of the issuer's.
    pub async fn bearer(&self, claims: Value) -> String {
        let claims = merged(json!({"iss": self.issuer, "exp": Timestamp::now().as_second() + 3600}), claims);
        let request = client::http1().post(format!("{}/mint", self.issuer)).body(claims.to_string());
        format!("Bearer {}", Reply::to(request).await.body)
    }

    /// Sends a request that is described as in `calls.jsonl`.
    pub async fn send(&self, call: &Value) -> Reply {
        self.send_to(&self.gateway, call).await
    }

    pub async fn send_to(&self, gateway: &str, call: &Value) -> Reply {
        let mut headers = call["headers"].as_object().cloned().unwrap_or_default();
        if let Some(claims) = call.get("claims") {
            let claims = merged(json!({"aud": "https://mcp.example.test"}), claims.clone());
            headers.insert("authorization".to_owned(), self.bearer(claims).await.into());
        }
        let headers = Vec::from_iter(headers.iter().map(|(name, value)| (name.as_str(), text(value))));
        let url = format!("{gateway}/{}/mcp", text(&call["server"]));
        client::send(&url, &headers, client::request(text(&call["method"]), call["params"].clone())).await
    }

    /// Each recorded call must have the status that it had, and reach the server only if that was 200.
    pub async fn repeat_the_calls(&self) {
        let mut changed = Vec::new();
        for recorded in lines(&self.path("calls.jsonl")) {
            let reply = self.send(&recorded).await;
            let arrived = self.upstream.take().len();
            let status: u16 = text(&recorded["outcome"])[..3].parse().unwrap();
            if (reply.status, arrived) != (status, usize::from(status == 200)) {
                changed.push(format!("{recorded} now gives {} {}", reply.status, reply.body));
            }
        }
        assert!(changed.is_empty(), "{}", changed.join("\n"));
    }

    /// Asks the portal's API. `who` is a person's ID or an API key, and `route` is such as `GET /teams`.
    pub async fn ask(&self, who: &str, route: &str, body: Option<Value>) -> Reply {
        let authorization = if who.starts_with("tga_") {
            format!("Bearer {who}")
        } else {
            let email = format!("{who}@example.test");
            self.bearer(json!({"sub": who, "aud": self.portal, "email": email, "email_verified": true})).await
        };
        let (method, path) = route.split_once(' ').unwrap();
        let request =
            client::http1().request(method.parse().unwrap(), format!("{}/api/v1{path}", self.portal));
        let request = request.header("authorization", authorization);
        Reply::to(if let Some(body) = body { request.json(&body) } else { request }).await
    }

    /// The answer to a request to the portal's API that must succeed.
    pub async fn must(&self, who: &str, route: &str, body: Option<Value>) -> Value {
        let reply = self.ask(who, route, body).await;
        assert!(reply.status < 300, "{who}: {route}: {reply:?}");
        reply.body.parse().unwrap_or_default()
    }
}

fn toolgate(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(program("toolgate"));
    command.args(line.split(' ')).current_dir(folder);
    command.env("TOOLGATE_ENVOY", envoy::binary()).env("KUBECONFIG", "/dev/null");
    command
}
