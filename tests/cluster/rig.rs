//! An API server, policy-sync watching it through the front `a`, and Envoy, wired together.

use std::cell::Cell;

use serde_json::{Value, json};
use toolgate_tests::apiserver::{ApiServer, documents};
use toolgate_tests::envoy::{Config, Envoy};
use toolgate_tests::manifests::{grant, server};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::upstream::Upstream;
use toolgate_tests::{client, eventually, repo, until};

pub type Headers<'a> = &'a [(&'a str, &'a str)];

pub const HUMAN: &str = "x-mcp-human-id";
pub const TEAM: &str = "x-mcp-team-id";
pub const SESSION: &str = "x-mcp-agent-session";

pub struct Rig {
    pub gateway: Gateway,
    pub sync: PolicySync,
    pub api: ApiServer,
}

impl Rig {
    /// `servers` are those that get a route. policy-sync writes status.
    pub async fn start(api: ApiServer, flags: &[&str], servers: &[&str]) -> Self {
        let sync = watch(&api, "a", &[&["--write-status"], flags].concat()).await;
        Self { gateway: Gateway::start(Config::shipped(&[sync.address]), servers).await, sync, api }
    }

    /// Applies objects, and returns once every worker has them, even those that change no answer.
    pub async fn apply(&self, objects: &[Value]) {
        self.api.apply_all(objects).await;
        for object in objects {
            condition(&self.api, object).await;
        }
        self.gateway.catch_up(&self.api).await;
    }
}

pub async fn watch(api: &ApiServer, front: &str, flags: &[&str]) -> PolicySync {
    PolicySync::start([&["--kubeconfig", &api.kubeconfig(front)], flags].concat()).await
}

/// Checks that a policy-sync that is ready, and is the only client of `front`, watches just these paths.
pub async fn assert_watches(api: &ApiServer, front: &str, paths: impl Iterator<Item = String>) {
    let mut paths: Vec<_> = paths.collect();
    paths.sort();
    // The number of open watches proves nothing alone, since it passes every lower number on its way up. The
    // paths are complete by now, because policy-sync lists each one before it is ready.
    assert_eq!(api.command(&format!("paths {front}")).await["paths"], json!(paths));
    let stats = format!("stats {front}");
    until("each path is watched", async || api.command(&stats).await["watches"] == paths.len()).await;
}

pub struct Gateway {
    pub envoy: Envoy,
    pub upstream: Upstream,
    /// A server beside the first, whose grant shows how far the workers have come.
    marker: String,
    marks: Cell<u32>,
}

impl Gateway {
    pub async fn start(mut config: Config, servers: &[&str]) -> Self {
        let upstream = Upstream::start().await;
        let marker = format!("{}/marker", servers[0].split_once('/').unwrap().0);
        config.cluster("upstream", upstream.address);
        for id in servers.iter().copied().chain([&*marker]) {
            config.route(&format!("/{id}"), "upstream", Some(id));
        }
        Self { envoy: Envoy::start(config).await, upstream, marker, marks: Cell::new(0) }
    }

    pub async fn send(&self, server: &str, headers: Headers<'_>, body: Value) -> client::Reply {
        client::send(&self.envoy.url(&format!("/{server}/mcp")), headers, body).await
    }

    pub async fn call(&self, server: &str, headers: Headers<'_>, tool: &str) -> String {
        self.send(server, headers, client::call(tool)).await.outcome()
    }

    /// Waits until every worker answers a call so.
    pub async fn comes_to(&self, outcome: &str, server: &str, headers: Headers<'_>, tool: &str) {
        self.envoy.everywhere(outcome.to_owned(), async || self.call(server, headers, tool).await).await;
    }

    /// Requires each outcome at once.
    pub async fn answers(&self, cases: &[(&str, Headers<'_>, &str, &str)]) {
        for (server, headers, tool, outcome) in cases {
            assert_eq!(self.call(server, headers, tool).await, *outcome, "{tool} on {server} as {headers:?}");
        }
    }

    /// The names that `tools/list` gives, of a server that has `tools`.
    pub async fn listed(&self, server: &str, headers: Headers<'_>, tools: &[&str]) -> Vec<String> {
        let tools: Vec<_> = tools.iter().map(|name| json!({"name": name})).collect();
        let all = json!({"jsonrpc": "2.0", "id": 1, "result": {"tools": tools}}).to_string();
        self.upstream.answer(move |_| toolgate_tests::upstream::whole("application/json", all.clone()));
        let reply = self.send(server, headers, client::request("tools/list", json!({}))).await;
        assert_eq!(reply.outcome(), "200", "listing {server} as {headers:?}");
        let kept = reply.json()["result"]["tools"].take();
        kept.as_array().unwrap().iter().map(|tool| tool["name"].as_str().unwrap().to_owned()).collect()
    }

    /// Makes a change and waits for it. A policy comes whole, so all that policy-sync knew comes with it.
    pub async fn catch_up(&self, api: &ApiServer) {
        let user = format!("marker-{}", self.marks.replace(self.marks.get() + 1));
        let marker = server(&self.marker, json!({"image": "marker"}));
        api.apply_all(&[marker, grant(&self.marker, "marker", for_human(&user))]).await;
        self.comes_to("200", &self.marker, &[(HUMAN, &user)], "read_note").await;
    }
}

pub fn for_human(id: &str) -> Value {
    json!({"subject": {"humanID": id}})
}

/// The object's one condition, once it describes the current generation.
pub async fn condition(api: &ApiServer, object: &Value) -> Value {
    eventually(&format!("{} has a current status", object["metadata"]), async || {
        let stored = api.get(object).await;
        let condition = &stored["status"]["conditions"][0];
        (condition["observedGeneration"] == stored["metadata"]["generation"]).then(|| condition.clone())
    })
    .await
}

/// Waits for a condition such as `Accepted False Revoked`, and returns its message.
pub async fn reports(api: &ApiServer, object: &Value, expected: &str) -> String {
    let mut last = String::new();
    eventually(&format!("{} reports {expected}", object["metadata"]), async || {
        let condition = condition(api, object).await;
        let text = |field: &str| condition[field].as_str().unwrap().to_owned();
        let found = ["type", "status", "reason"].map(text).join(" ");
        if found != expected && std::mem::replace(&mut last, found.clone()) != found {
            eprintln!("so far: {condition}");
        }
        (found == expected).then(|| text("message"))
    })
    .await
}

pub async fn metric_is(sync: &PolicySync, name: &str, value: u64) {
    until(&format!("{name} is {value}"), async || sync.metric(name).await == value).await;
}

/// The documents of a YAML file in the repository.
pub fn shipped(path: &str) -> Vec<Value> {
    documents(&std::fs::read_to_string(repo(path)).unwrap())
}

pub fn of_kind<'a>(objects: &'a [Value], kind: &str) -> &'a Value {
    objects.iter().find(|object| object["kind"] == kind).unwrap_or_else(|| panic!("there is no {kind}"))
}

pub fn role_ref(name: &str) -> Value {
    json!({"kind": "ClusterPlatformRole", "name": name})
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}
