//! The count that several Envoys share, in Envoy's real rate-limit service over a real Redis.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;
use toolgate_tests::client::call;
use toolgate_tests::envoy::Config;
use toolgate_tests::manifests::{AS_USER, merged};
use toolgate_tests::process::Process;
use toolgate_tests::stack::Stack;
use toolgate_tests::{repo, tool, until};

use crate::policy::{a_day, allowed_of, batch, limited};

struct Service {
    address: SocketAddr,
    process: Process,
    redis: Process,
    _folder: TempDir,
}

impl Service {
    async fn start() -> Self {
        Self::start_with(&[]).await
    }

    async fn start_with(variables: &[(&str, &str)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (socket, configs) = (folder.path().join("redis"), folder.path().join("ratelimit/config"));
        let mut redis = Command::new(tool("bin/redis-server"));
        let mut redis =
            Process::spawn(redis.args(["--port", "0", "--save", "", "--unixsocket"]).arg(&socket));
        redis.line_with("to accept connections").await;
        std::fs::create_dir_all(&configs).unwrap();
        std::fs::copy(repo("envoy/rate-limit-service/toolgate.yaml"), configs.join("toolgate.yaml")).unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let mut command = Command::new(tool("bin/ratelimit"));
        command
            .env_clear()
            .env("RUNTIME_ROOT", folder.path())
            .env("REDIS_URL", socket)
            .env("GRPC_PORT", address.port().to_string());
        command.envs(["HOST", "DEBUG_HOST", "GRPC_HOST"].map(|name| (name, "127.0.0.1")));
        command.envs([
            ("PORT", "0"),
            ("DEBUG_PORT", "0"),
            ("REDIS_SOCKET_TYPE", "unix"),
            ("RUNTIME_SUBDIRECTORY", "ratelimit"),
        ]);
        command.envs(variables.iter().copied());
        let process =
            Process::spawn(command.envs([("USE_STATSD", "false"), ("RUNTIME_WATCH_ROOT", "false")]));
        until("the rate-limit service listens", async || TcpStream::connect(address).is_ok()).await;
        Self { address, process, redis, _folder: folder }
    }

    /// An Envoy with a policy-sync of its own. `a/notes` has the limit, and `a/free` has none.
    async fn proxy(&self, calls: u32, settings: Value) -> Stack {
        let configure = |config: &mut Config| {
            let options = json!({"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": {
                "@type": "type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions",
                "explicit_http_config": {"http2_protocol_options": {}},
            }});
            config.cluster("ratelimit", self.address)["typed_extension_protocol_options"] = options;
            config.set(
                "rateLimitService",
                merged(json!({"cluster": "ratelimit", "timeoutMillis": 10_000}), settings),
            );
        };
        Stack::start_with(
            &[limited("a/notes", a_day("human", calls)), limited("a/free", json!([]))].concat(),
            &[],
            configure,
        )
        .await
    }
}

/// The service's days end at midnight, which would give a test a new count halfway.
async fn away_from_midnight() {
    while toolgate_service::now() % 86_400_000 > 86_400_000 - 120_000 {
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_holds_exactly_across_two_envoys() {
    away_from_midnight().await;
    let service = Service::start().await;
    let (first, second) = tokio::join!(service.proxy(50, json!({})), service.proxy(50, json!({})));
    let urls = [first.url("a/notes"), second.url("a/notes")];
    assert_eq!(allowed_of(200, &urls, "user-1").await, 50);
    assert_eq!(first.upstream.take().len() + second.upstream.take().len(), 50);
    let refused = second.send("a/notes", &[("x-mcp-human-id", "user-1")], call("read_note")).await;
    assert!(
        (1..=86_400).contains(&refused.header("retry-after").parse().unwrap()) && refused.json()["id"] == 1,
        "{refused:?}"
    );

    assert_eq!(first.send("a/notes", &[AS_USER], batch(&["read_note"; 45])).await.outcome(), "200");
    assert_eq!(first.send("a/notes", &[AS_USER], call("drop_notes")).await.status, 403);
    assert_eq!(allowed_of(20, &urls, AS_USER.1).await, 5);
    first.envoy.audited(json!({"human_id": AS_USER.1, "reason": "allowed", "upstream_status": 200})).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_that_is_slow_or_down_refuses_limited_calls_unless_the_filter_fails_open() {
    let mut service = Service::start().await;
    let quick = |fail_open| service.proxy(1000, json!({"timeoutMillis": 300, "failOpen": fail_open}));
    let (closed, open, lost) =
        tokio::join!(quick(false), quick(true), service.proxy(1000, json!({"domain": "other"})));
    let outcome =
        async |stack: &Stack, server| stack.send(server, &[AS_USER], call("read_note")).await.outcome();
    assert_eq!(
        outcome(&lost, "a/notes").await,
        "503 rate_limit_unavailable",
        "the service counts nothing for that domain"
    );
    let works =
        async || until("the service answers", async || outcome(&closed, "a/notes").await == "200").await;
    let fails = async |how: &str| {
        closed.upstream.take();
        assert_eq!(outcome(&closed, "a/notes").await, "503 rate_limit_unavailable", "{how}");
        assert!(closed.upstream.take().is_empty(), "{how}");
        assert_eq!([outcome(&closed, "a/free").await, outcome(&open, "a/notes").await], ["200"; 2], "{how}");
        assert_eq!(open.send("a/notes", &[AS_USER], call("drop_notes")).await.status, 403, "{how}");
    };
    works().await;
    service.process.signal(Signal::STOP);
    until("the signal has arrived", async || outcome(&closed, "a/notes").await != "200").await;
    fails("the service is slow").await;
    service.process.signal(Signal::CONT);
    works().await;
    service.redis.kill();
    fails("Redis is down").await;
    service.process.kill();
    fails("the service is down").await;
    assert_eq!(open.envoy.stat("wasmcustom.toolgate.rate_limit_service_failures").await, 3);
    let is_logged = async || open.envoy.process.stderr().contains("the rate-limit service gave no verdict");
    until("the failure is logged", is_logged).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_in_shadow_mode_refuses_nothing() {
    let service = Service::start_with(&[("SHADOW_MODE", "true")]).await;
    let proxy = service.proxy(2, json!({})).await;
    assert_eq!(allowed_of(10, &[proxy.url("a/notes")], "user-1").await, 10);
}
