//! An issuer, two replicas of the portal behind a balancer, policy-sync and Envoy, wired together.

use std::net::SocketAddr;
use std::process::Command;

use http::Method;
use serde_json::{Value, json};
use tempfile::TempDir;
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::balancer::Balancer;
use toolgate_tests::client::{self, Reply, call};
use toolgate_tests::envoy::{Config, Envoy};
use toolgate_tests::manifests::{self, merged, object};
use toolgate_tests::process::Process;
use toolgate_tests::sync::PolicySync;
use toolgate_tests::upstream::Upstream;
use toolgate_tests::{program, repo, tool, until};

/// What a token for any of the MCP servers has as its audience.
pub const SERVERS: &str = "https://mcp.example.test";
pub const SESSIONS: &str = "/runtime/adapter/sessions";
pub const AGENT: &str = "desktop";

#[derive(Clone, Copy, PartialEq)]
pub enum Keeps {
    /// The portal uses the front `a`. This API server has no Secrets, and so no API keys.
    InACluster,
    InFiles,
}

pub struct Site {
    pub url: String,
    pub issuer: String,
    pub envoy: Envoy,
    pub upstream: Upstream,
    pub replicas: Vec<Process>,
    pub sync: PolicySync,
    pub folder: TempDir,
    api: Option<ApiServer>,
    arguments: Vec<String>,
    balancer: Balancer,
    _provider: Process,
}

pub fn node(script: &str) -> Command {
    let mut command = Command::new(tool("bin/node"));
    command.arg(repo("tests/peers").join(script));
    command
}

pub fn oauth(issuer: &str) -> Value {
    json!({"mode": "oauth", "issuerURL": issuer, "audience": SERVERS})
}

pub fn editable(mut object: Value) -> Value {
    object["metadata"]["annotations"] = json!({"toolgate/portal": "editable"});
    object
}

/// The first member is its owner.
pub fn team(id: &str, members: &[&str], spec: Value) -> Value {
    let member = |(at, human)| json!({"humanID": human, "role": if at == 0 { "owner" } else { "member" }});
    let mut team = object(
        Kind::Team,
        id,
        merged(json!({"members": Vec::from_iter(members.iter().enumerate().map(member))}), spec),
    );
    team["metadata"]["labels"] = json!({"app.kubernetes.io/managed-by": "toolgate-portal"});
    team
}

/// The official "everything" server, and its address.
pub async fn everything() -> (Process, SocketAddr) {
    let mut process = Process::spawn(&mut node("everything-server.mjs"));
    let url: url::Url = process.url_after("listening").await.parse().unwrap();
    (process, url.socket_addrs(|| None).unwrap()[0])
}

impl Site {
    pub async fn start(keeps: Keeps, objects: impl FnOnce(&str) -> Vec<Value>) -> Self {
        Self::start_with(keeps, None, &[], objects).await
    }

    /// `objects` is given the issuer. Every server's route leads to `server`, or else to `upstream`.
    pub async fn start_with(
        keeps: Keeps,
        server: Option<SocketAddr>,
        flags: &[&str],
        objects: impl FnOnce(&str) -> Vec<Value>,
    ) -> Self {
        let (balancer, folder, upstream) =
            (Balancer::start(&[]).await, tempfile::tempdir().unwrap(), Upstream::start().await);
        let url = format!("http://{}", balancer.address);
        let mut provider =
            Process::spawn(node("sign-in-server.mjs").arg(format!("--redirect-uri={url}/sign-in/callback")));
        let issuer = provider.url_after("listening").await;
        let (objects, path) = (objects(&issuer), |name: &str| folder.path().join(name).display().to_string());
        std::fs::write(path("cookie-key"), "k".repeat(32)).unwrap();
        std::fs::write(path("client-secret"), "portal-secret").unwrap();
        let (api, for_sync, for_portal) = if keeps == Keeps::InACluster {
            let api = ApiServer::start().await;
            api.apply_all(&objects).await;
            let [for_sync, for_portal] =
                ["admin", "a"].map(|front| vec![format!("--kubeconfig={}", api.kubeconfig(front))]);
            (Some(api), for_sync, for_portal)
        } else {
            std::fs::create_dir(path("state")).unwrap();
            std::fs::write(path("policy.yaml"), manifests::text(&objects)).unwrap();
            let with_state = |flag| {
                vec![format!("--files={}", path("policy.yaml")), format!("--{flag}={}", path("state"))]
            };
            (None, with_state("files"), with_state("state"))
        };
        let sync = PolicySync::start([for_sync, vec!["--allow-http-issuers".to_owned()]].concat()).await;
        let mut config = Config::shipped(&[sync.address]);
        config.set("portalURL", url.clone().into()).cluster("upstream", server.unwrap_or(upstream.address));
        for metadata in
            objects.iter().filter(|object| object["kind"] == "MCPServer").map(|server| &server["metadata"])
        {
            let id =
                format!("{}/{}", metadata["namespace"].as_str().unwrap(), metadata["name"].as_str().unwrap());
            config.route(&format!("/{id}"), "upstream", Some(&id));
        }
        let envoy = Envoy::start(config).await;
        let usual = format!(
            "--url={url} --listen=127.0.0.1:0 --issuer={issuer} --client-id=portal --admin-group=admins \
             --cookie-key-file={} --client-secret-file={} --gateway-url={}",
            path("cookie-key"),
            path("client-secret"),
            envoy.url("")
        );
        let arguments =
            usual.split(' ').chain(flags.iter().copied()).map(str::to_owned).chain(for_portal).collect();
        let replicas = Vec::new();
        let mut site = Self {
            url,
            issuer,
            envoy,
            upstream,
            replicas,
            sync,
            folder,
            api,
            arguments,
            balancer,
            _provider: provider,
        };
        site.restart_the_portal().await;
        site.sync.delivered().await;
        site
    }

    /// Replicas on files notice each other's writes only after a while, so there it starts just one.
    pub async fn restart_the_portal(&mut self) {
        self.restart_the_portal_as(|usual| usual).await;
    }

    pub async fn restart_the_portal_as(&mut self, changed: impl Fn(Command) -> Command) {
        let start = |_| {
            let mut usual = Command::new(program("toolgate-portal"));
            usual.args(&self.arguments);
            Process::spawn(&mut changed(usual))
        };
        self.replicas = (0..if self.api.is_some() { 2 } else { 1 }).map(start).collect();
        let mut addresses = Vec::<SocketAddr>::new();
        for replica in &mut self.replicas {
            let line: Value = replica.line_with(r#""message":"listening""#).await.parse().unwrap();
            let address = line["address"].as_str().unwrap();
            let ready = || client::http1().get(format!("http://{address}/readyz"));
            until("the portal is ready", async || Reply::to(ready()).await.status == 200).await;
            addresses.push(address.parse().unwrap());
        }
        self.balancer.set(&addresses);
    }

    pub fn api(&self) -> &ApiServer {
        self.api.as_ref().unwrap()
    }

    pub async fn token(&self, human: &str, claims: Value) -> String {
        let groups = Vec::from_iter((human == "admin").then_some("admins"));
        let usual = json!({
            "iss": self.issuer, "sub": human, "aud": self.url, "exp": 4_000_000_000_u64, "groups": groups,
            "email": format!("{human}@example.test"), "email_verified": true,
        });
        let request =
            client::http1().post(format!("{}/mint", self.issuer)).body(merged(usual, claims).to_string());
        Reply::to(request).await.body
    }

    /// The `Authorization` header with which the person's agent calls MCP servers.
    pub async fn agent_of(&self, human: &str) -> String {
        format!("Bearer {}", self.token(human, json!({"aud": SERVERS, "azp": AGENT})).await)
    }

    /// `route` is a method and a path under `/api/v1`, such as `GET /teams`.
    pub async fn ask_with(&self, bearer: &str, route: &str, body: &Value) -> Reply {
        let (method, path) = route.split_once(' ').unwrap();
        let request = client::http1()
            .request(Method::from_bytes(method.as_bytes()).unwrap(), format!("{}/api/v1{path}", self.url));
        let request = if bearer.is_empty() { request } else { request.bearer_auth(bearer) };
        Reply::to(if body.is_null() { request } else { request.json(body) }).await
    }

    pub async fn ask(&self, human: &str, route: &str, body: Value) -> Reply {
        self.ask_with(&self.token(human, json!({})).await, route, &body).await
    }

    /// The answer to a request that must succeed.
    pub async fn must(&self, human: &str, route: &str, body: Value) -> Value {
        let reply = self.ask(human, route, body).await;
        assert!(reply.status < 300, "{human}: {route}: {reply:?}");
        reply.body.parse().unwrap_or_default()
    }

    pub async fn consent(&self, human: &str, server: &str, more: Value) -> Reply {
        self.ask(
            human,
            &format!("POST {SESSIONS}"),
            merged(json!({"serverName": server, "agentID": AGENT}), more),
        )
        .await
    }

    /// Waits until both replicas give this outcome. One may be a moment behind the other's write.
    pub async fn settles(&self, human: &str, route: &str, expected: &str) {
        until(&format!("{route} gives {expected}"), async || {
            let asked = (0..8).map(|_| self.ask(human, route, Value::Null));
            futures::future::join_all(asked).await.iter().all(|reply| outcome(reply) == expected)
        })
        .await;
    }

    pub fn server_url(&self, server: &str) -> String {
        self.envoy.url(&format!("/{server}/mcp"))
    }

    /// Waits until every worker gives this outcome for a call.
    pub async fn calls(&self, authorization: &str, server: &str, tool: &str, expected: &str) {
        let (url, headers) = (self.server_url(server), [("authorization", authorization)]);
        self.envoy
            .everywhere(expected.to_owned(), async || {
                client::send(&url, &headers, call(tool)).await.outcome()
            })
            .await;
    }

    /// The log of changes, of all replicas.
    pub fn changes(&self) -> Vec<Value> {
        let log: String = self.replicas.iter().map(Process::stdout).collect();
        log.lines().map(|line| line.parse().unwrap()).collect()
    }
}

/// The status, and the reason if it is a refusal, as in `403 forbidden`.
pub fn outcome(reply: &Reply) -> String {
    if reply.status < 400 {
        return reply.status.to_string();
    }
    let on_a_page = reply.body.split_once("Reason: <code>").and_then(|(_, rest)| rest.split('<').next());
    let reason = on_a_page.map_or_else(|| reply.json()["reason"].as_str().unwrap().to_owned(), str::to_owned);
    format!("{} {reason}", reply.status)
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("not a string: {value}"))
}
