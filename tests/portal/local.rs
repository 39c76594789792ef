//! `toolgate up` with its portal and no issuer. There the portal answers a write only once every worker has it, so
//! these tests call straight after a write, and wait for nothing.

use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use http::Method;
use serde_json::{Value, json};
use tempfile::TempDir;
use toolgate_policy::Sha256;
use toolgate_tests::client::{self, Reply, call};
use toolgate_tests::manifests::{self, grant, merged, server};
use toolgate_tests::process::Process;
use toolgate_tests::upstream::Upstream;
use toolgate_tests::visitor::{Visitor, between};
use toolgate_tests::{envoy, program, replace_file, until};

use crate::site::{SESSIONS, text};

pub struct Local {
    pub url: String,
    pub upstream: Upstream,
    pub folder: TempDir,
    gateway: String,
    edits: AtomicUsize,
    pub process: Process,
}

/// The headers with which a program asks the portal, or an agent calls a server.
#[derive(Clone, Debug)]
pub struct Credential(pub Vec<(String, String)>);

impl Credential {
    pub fn named(human: &str) -> Self {
        Self(Vec::new()).with("x-mcp-human-id", human)
    }

    pub fn bearer(token: &str) -> Self {
        Self(Vec::new()).with("authorization", &format!("Bearer {token}"))
    }

    /// The key of a session that the portal has issued, or else its headers.
    pub fn of(issued: &Value) -> Self {
        let headers = issued["headers"].as_object().unwrap().iter();
        let named = Self(headers.map(|(name, value)| (name.clone(), text(value).to_owned())).collect());
        issued["key"].as_str().map_or(named, Self::bearer)
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.0.push((name.to_owned(), value.to_owned()));
        self
    }

    fn pairs(&self) -> Vec<(&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value)).collect()
    }
}

/// The server `a/NAME`, which takes keys and needs a session unless `spec` says otherwise, and a grant to read it.
pub fn guarded(name: &str, human: &str, spec: Value) -> Vec<Value> {
    let id = format!("a/{name}");
    let usual = json!({"auth": {"sessionKeys": true}, "session": {"required": true}});
    vec![server(&id, merged(usual, spec)), grant(&id, name, json!({"subject": {"humanID": human}}))]
}

pub fn delete(issued: &Value) -> String {
    format!("DELETE /sessions/a/{}", text(&issued["name"]))
}

/// Presses Revoke, and returns the word for the notice that follows.
pub async fn press_revoke(visitor: &mut Visitor, issued: &Value) -> String {
    let reply = visitor.post("/agents/revoke", &format!("session=a/{}", text(&issued["name"]))).await;
    reply.header("location").strip_prefix("/agents?done=").unwrap_or_else(|| panic!("{reply:?}")).to_owned()
}

pub async fn approve(visitor: &mut Visitor, server: &str, agent: &str) {
    let reply = visitor.post("/consent", &format!("server=a/{server}&agent={agent}")).await;
    assert_eq!(reply.status, 200, "{reply:?}");
}

/// A new API key, and the route that revokes it.
pub async fn api_key(visitor: &mut Visitor) -> (Credential, String) {
    let page = visitor.post("/agents/api-keys", "name=script&days=1").await.body;
    let key = format!("tga_{}", between(&page, "tga_", "<"));
    (Credential::bearer(&key), format!("DELETE /api-keys/{}", Sha256::of(&key).hex()))
}

impl Local {
    pub async fn start(objects: &[Value]) -> Self {
        Self::start_with(objects, &[], &[]).await
    }

    /// `objects` go into the file `main`, and `stored` into the portal's own folder, as if it had written them.
    pub async fn start_with(objects: &[Value], stored: &[Value], flags: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let upstream = Upstream::start().await;
        let [policy, state] = ["policy", "state"].map(|name| folder.path().join(name));
        std::fs::create_dir(&policy).unwrap();
        std::fs::create_dir(&state).unwrap();
        replace_file(&policy.join("main.yaml"), manifests::text(objects));
        for mut object in stored.iter().cloned() {
            object["metadata"]["labels"] = json!({"app.kubernetes.io/managed-by": "toolgate-portal"});
            let file = state.join(file_of(text(&object["metadata"]["name"])));
            replace_file(&file, manifests::text(&[object]));
        }
        let mut command = Command::new(program("toolgate"));
        command.args(["up", "--listen=127.0.0.1:0", "--portal=127.0.0.1:0", "--admin=admin"]).args(flags);
        command
            .arg("--policy")
            .arg(policy)
            .arg("--state")
            .arg(state)
            .arg("--upstream")
            .arg(upstream.url("/mcp"));
        let mut process = Process::spawn(command.env("TOOLGATE_ENVOY", envoy::binary()));
        let gateway = process.url_after("ready").await;
        let url = process.url_after("portal").await;
        Self { url, upstream, folder, gateway, edits: AtomicUsize::new(0), process }
    }

    /// Where the portal keeps a session of the namespace `a`.
    pub fn path_of(&self, session: &str) -> PathBuf {
        self.folder.path().join("state").join(file_of(session))
    }

    pub fn changes(&self) -> Vec<Value> {
        let log = std::fs::read_to_string(self.folder.path().join("state/changes.log")).unwrap();
        log.lines().filter_map(|line| line.parse().ok()).collect()
    }

    /// Replaces a file of the policy, and waits until every worker has it and each server in it has its route.
    pub async fn edit(&self, file: &str, objects: &[Value]) {
        let marker = format!("edit-{}", self.edits.fetch_add(1, Ordering::Relaxed));
        let all = [objects, &guarded(&marker, "prober", json!({"session": {"required": false}}))].concat();
        replace_file(&self.folder.path().join(format!("policy/{file}.yaml")), manifests::text(&all));
        let mut in_a_row = 0;
        until("every worker has the edit", async || {
            let outcome = self.call(&Credential::named("prober"), &marker, "read_note").await;
            in_a_row = if outcome == "200" { in_a_row + 1 } else { 0 };
            in_a_row == 20
        })
        .await;
    }

    pub async fn visitor(&self, human: &str) -> Visitor {
        let mut visitor = Visitor::of(&self.url);
        assert_eq!(visitor.post("/sign-in", &format!("name={human}")).await.status, 303);
        let page = visitor.get("/teams").await.body;
        visitor.form_token = between(&page, r#"name="form_token" value=""#, "\"").to_owned();
        visitor
    }

    /// What `toolgate login` would keep.
    pub async fn login(&self, visitor: &mut Visitor) -> Credential {
        let back = visitor.post("/login", &format!("port=1&challenge={}", Sha256::of("secret").hex())).await;
        let back: url::Url = back.header("location").parse().unwrap();
        let body = json!({"code": back.query_pairs().next().unwrap().1, "verifier": "secret"});
        Credential::bearer(text(&self.must(&Credential(Vec::new()), "POST /login", body).await["token"]))
    }

    /// `route` is a method and a path under `/api/v1`.
    pub async fn ask(&self, who: &Credential, route: &str, body: Value) -> Reply {
        let (method, path) = route.split_once(' ').unwrap();
        let method = Method::from_bytes(method.as_bytes()).unwrap();
        let request = client::http1().request(method, format!("{}/api/v1{path}", self.url));
        let request = who.0.iter().fold(request, |request, (name, value)| request.header(name, value));
        Reply::to(if body.is_null() { request } else { request.json(&body) }).await
    }

    pub async fn must(&self, who: &Credential, route: &str, body: Value) -> Value {
        let reply = self.ask(who, route, body).await;
        assert!(reply.status < 300, "{route}: {reply:?}\n{}", self.process.stderr());
        reply.body.parse().unwrap_or_default()
    }

    /// Asks for a session with a key, unless `more` says otherwise.
    pub async fn consent(&self, who: &Credential, server: &str, agent: &str, more: Value) -> Reply {
        let body = merged(json!({"serverName": server, "agentID": agent, "key": true}), more);
        self.ask(who, &format!("POST {SESSIONS}"), body).await
    }

    pub async fn issue(&self, who: &Credential, server: &str, agent: &str, more: Value) -> Value {
        let reply = self.consent(who, server, agent, more).await;
        assert_eq!(reply.status, 200, "{reply:?}");
        reply.json()
    }

    pub async fn call(&self, who: &Credential, server: &str, tool: &str) -> String {
        client::send(&format!("{}/{server}/mcp", self.gateway), &who.pairs(), call(tool)).await.outcome()
    }

    /// Reads with a session that the portal has issued.
    pub async fn read_with(&self, issued: &Value) -> String {
        self.call(&Credential::of(issued), text(&issued["serverName"]), "read_note").await
    }
}

fn file_of(session: &str) -> String {
    format!("mcpagentsessions_a_{session}.yaml")
}
