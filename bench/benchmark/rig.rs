//! What all contenders share: the cores, the upstream, the routes and the form of the log.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, RwLock};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde_json::json;
use toolgate_tests::envoy::{self, Config, Envoy};
use toolgate_tests::until;
use toolgate_tests::wire::{self, Connection, Server};

use crate::policy::{ROUTED, Source, server_id};

pub struct Rig {
    envoy_core: usize,
    all_cores: CpuSet,
    upstream: Server,
    /// What the upstream answers to a request for a list, which is shorter than any call here.
    reply: Arc<RwLock<Arc<[u8]>>>,
    /// Calls of the forbidden tool that reached the upstream.
    leaks: Arc<AtomicUsize>,
}

const RESULT: &str = r#"{"jsonrpc":"2.0","id":1,"result":{"content":[{"type":"text","text":"done"}]}}"#;

/// Whether a body calls the tool that no policy here allows.
pub fn calls_forbidden_tool(body: &[u8]) -> bool {
    body[..body.len().min(100)].windows(10).any(|word| word == b"drop_notes")
}

/// An ungoverned cluster, named as Istio would.
const WEBSITE: &str = "outbound|80||website.web.svc.cluster.local";
const SESSION_HEADER: &str = "mcp-session-id";
const SESSION: &str = "00000000-1111-4222-8333-444444444444";
/// A header that makes the upstream begin a session.
const BEGIN: &str = "x-begin-session";

/// Begins an MCP session as the call's caller, and returns the same call in that session.
pub fn in_a_session(envoy: &Envoy, call: &[u8], is_bound: bool) -> Vec<u8> {
    let with = |name: &str, value: &str| {
        String::from_utf8_lossy(call).replacen("\r\n", &format!("\r\n{name}: {value}\r\n"), 1).into_bytes()
    };
    let mut connection = Connection::open(envoy.address).unwrap();
    assert_eq!(connection.ask(&with(BEGIN, "1")).unwrap(), 200);
    let id = connection.header(SESSION_HEADER).unwrap();
    assert_eq!(id != SESSION, is_bound, "{id}");
    with(SESSION_HEADER, id)
}

impl Rig {
    pub fn new() -> Self {
        let all_cores = sched_getaffinity(None).unwrap();
        let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|core| all_cores.is_set(*core)).collect();
        assert!(cores.len() >= 2, "the benchmark needs two cores");
        let mut rest = all_cores;
        rest.unset(cores[0]);
        sched_setaffinity(None, &rest).unwrap();

        let (reply, leaks) = (Arc::new(RwLock::new(wire::reply(200, RESULT))), Arc::new(AtomicUsize::new(0)));
        let (answer, counter, result) = (reply.clone(), leaks.clone(), wire::reply(200, RESULT));
        let named = String::from_utf8_lossy(&wire::reply(200, RESULT)).replacen(
            "\r\n",
            &format!("\r\n{SESSION_HEADER}: {SESSION}\r\n"),
            1,
        );
        let named: Arc<[u8]> = named.into_bytes().into();
        let upstream = Server::start("127.0.0.1:0".parse().unwrap(), move |request| {
            counter.fetch_add(calls_forbidden_tool(&request.body).into(), Ordering::Relaxed);
            // The SDKs' servers name the session in every reply.
            let has_a_session = request.head.contains(SESSION) || request.head.contains(BEGIN);
            match has_a_session {
                true => named.clone(),
                false if request.body.len() < 100 => answer.read().unwrap().clone(),
                false => result.clone(),
            }
        });
        Self { envoy_core: cores[0], all_cores, upstream, reply, leaks }
    }

    /// Has the upstream offer this many tools.
    pub fn list(&self, tools: usize) {
        let schema = json!({"type": "object", "properties": {"folder": {"type": "string"}, "limit": {"type": "integer"}}, "required": ["folder"]});
        let tool = |n| {
            format!(
                r#"{{"name":"tool_{n}","description":"{}","inputSchema":{schema}}}"#,
                "Does one thing to a note. ".repeat(8)
            )
        };
        let tools = Vec::from_iter((0..tools).map(tool)).join(",");
        *self.reply.write().unwrap() =
            wire::reply(200, &format!(r#"{{"jsonrpc":"2.0","id":1,"result":{{"tools":[{tools}]}}}}"#));
    }

    /// Lets this thread, and the processes that it starts, use every core.
    pub fn unpin(&self) {
        sched_setaffinity(None, &self.all_cores).unwrap();
    }

    /// The shipped bootstrap with one worker, no CORS, and every request logged to `/dev/null`.
    pub fn config(&self, policy_sync: &[SocketAddr]) -> Config {
        let mut config = Config::shipped(policy_sync);
        config.workers = 1;
        config.cluster("upstream", self.upstream.address);
        (0..ROUTED).map(server_id).for_each(|id| _ = config.route(&format!("/{id}"), "upstream", Some(&id)));
        config.cluster(WEBSITE, self.upstream.address);
        config.route("/website", WEBSITE, None);
        config.set("namespaces", json!(["team-*"]));
        config.filters().retain(|filter| filter["name"] != "envoy.filters.http.cors");
        config.manager()["route_config"]["virtual_hosts"][0]["typed_per_filter_config"] = json!({});
        let log = config.manager()["access_log"][0].as_object_mut().unwrap();
        log.remove("filter");
        log["typed_config"]["path"] = "/dev/null".into();
        config
    }

    pub async fn start(&self, config: Config) -> Envoy {
        let mut command = Command::new("taskset");
        Envoy::start_with(
            config,
            command.args(["--cpu-list", &self.envoy_core.to_string()]).arg(envoy::binary()),
        )
        .await
    }

    /// Returns once the worker, and the main thread, have the policy.
    pub async fn start_toolgate(&self, source: &Source) -> Envoy {
        self.start_toolgate_with(source, |_| ()).await
    }

    pub async fn start_toolgate_with(&self, source: &Source, configure: impl FnOnce(&mut Config)) -> Envoy {
        let mut config = self.config(&[source.address]);
        configure(&mut config);
        until("no earlier Envoy is waiting", async || source.store.waiting_filters() == 0).await;
        let envoy = self.start(config).await;
        until("the filter has the policy", async || source.store.waiting_filters() >= 2).await;
        envoy
    }

    /// Fails the run unless the call is refused and stays away from the upstream.
    pub fn require_refusal(&self, name: &str, envoy: &Envoy, forbidden: &[u8]) {
        let before = self.leaks.load(Ordering::Relaxed);
        let status = Connection::open(envoy.address).unwrap().ask(forbidden).unwrap();
        assert!(
            status == 403 && self.leaks.load(Ordering::Relaxed) == before,
            "{name} answered {status} to a call that it must refuse"
        );
    }
}
