//! A log that nobody reads holds nothing up, and a source that is held up does not pass for a fresh one.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use policy_sync::serve::{Access, BindingKeys, MAX_CONNECTIONS, Server};
use policy_sync::store::Store;
use serde_json::{Value, json};
use toolgate_service::source::Feed;
use toolgate_service::source::files::Files;
use toolgate_tests::client::{call, http1, send};
use toolgate_tests::envoy::{self, Config};
use toolgate_tests::manifests::{AS_USER, grant, server, text};
use toolgate_tests::process::Process;
use toolgate_tests::upstream::Upstream;
use toolgate_tests::{program, replace_file, until};

use crate::damaged_files::{NOTES, STALE};
use crate::rig::{Gateway, for_human};

/// A process whose standard error is a pipe that stays open. It is killed when dropped.
struct Unread(Child);

impl Drop for Unread {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// The user's grant, and others whose warnings are more than a pipe holds.
fn noisy_policy(user: &str) -> String {
    let noise =
        (0..1000).map(|n| grant(NOTES, &format!("g{n}"), for_human(&format!("User-{n}@example.test"))));
    let mut objects: Vec<Value> = noise.collect();
    objects.extend([server(NOTES, json!({})), grant(NOTES, "g", for_human(user))]);
    text(&objects)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_grant_is_deleted_while_nobody_reads_the_log_of_policy_sync() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("policy.yaml");
    replace_file(&path, text(&[server(NOTES, json!({}))]));
    let mut command = Command::new(program("policy-sync"));
    command.args(["--listen", "127.0.0.1:0", "--files"]).arg(&path).stderr(Stdio::piped());
    let mut sync = Unread(command.spawn().unwrap());
    let mut log = BufReader::new(sync.0.stderr.as_mut().unwrap()).lines();
    let listening = log.find(|line| line.as_ref().unwrap().contains("listening")).unwrap().unwrap();
    let address = listening.parse::<Value>().unwrap()["address"].as_str().unwrap().parse().unwrap();
    let gateway = Gateway::start(Config::shipped(&[address]), &[NOTES]).await;

    replace_file(&path, noisy_policy(AS_USER.1));
    gateway.comes_to("200", NOTES, &[AS_USER], "read_note").await;
    replace_file(&path, noisy_policy("another"));
    gateway.comes_to("403 no_matching_grant", NOTES, &[AS_USER], "read_note").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_program_that_fails_ends_although_nobody_reads_why() {
    let mut sync =
        Process::spawn_unread(Command::new(program("policy-sync")).args(["--files", "no-such-folder"]));
    assert_eq!(sync.wait().await.code(), Some(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_grant_is_deleted_while_nobody_reads_the_log_of_up() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("policy.yaml");
    replace_file(&path, noisy_policy(AS_USER.1));
    let upstream = Upstream::start().await;
    let mut command = Command::new(program("toolgate"));
    command
        .args(["up", "--listen", "127.0.0.1:0", "--upstream", &upstream.url("/mcp"), "--policy"])
        .arg(&path);
    command.env("TOOLGATE_ENVOY", envoy::binary()).env("TMPDIR", folder.path());
    let mut up = Unread(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let ready = BufReader::new(up.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    let url = format!("{}/notes/mcp", ready.strip_prefix("ready ").unwrap());
    let outcome = async || send(&url, &[AS_USER], call("read_note")).await.outcome();

    assert_eq!(outcome().await, "200");
    replace_file(&path, noisy_policy("another"));
    until("the call is refused", async || outcome().await == "403 no_matching_grant").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_source_that_is_stuck_goes_stale_and_is_not_ready() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("policy.yaml");
    replace_file(&path, text(&[server(NOTES, json!({})), grant(NOTES, "g", json!({}))]));
    let store = Store::new(Default::default(), 0, [Feed::Files]);
    tokio::spawn(Files::open(vec![path], "default", &store.source).unwrap().follow(store.source.clone()));
    let listener = toolgate_service::serve::listen("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = listener.local_addr().unwrap();
    let keys = BindingKeys::from_tokens().unwrap();
    tokio::spawn(
        Server::new(store.clone(), Access::Open, keys, MAX_CONNECTIONS).serve_policy(listener, None),
    );
    let mut config = Config::shipped(&[address]);
    config.set("maxStaleness", "4s".into());
    let gateway = Gateway::start(config, &[NOTES]).await;
    let readiness = async || http1().get(format!("http://{address}/readyz")).send().await.unwrap().status();
    gateway.comes_to("200", NOTES, &[AS_USER], "read_note").await;

    // The loop waits for the store, as it might for a network disk. Polls are answered all the same.
    let (release, released) = std::sync::mpsc::channel::<()>();
    std::thread::spawn(move || {
        let _state = store.lock();
        _ = released.recv();
    });
    gateway.comes_to(STALE, NOTES, &[AS_USER], "read_note").await;
    until("it is not ready", async || readiness().await == 503).await;

    drop(release);
    gateway.comes_to("200", NOTES, &[AS_USER], "read_note").await;
    assert_eq!(readiness().await, 200);
}
