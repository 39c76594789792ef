//! `toolgate up` with a full disk, a rotated audit file, and a signal while calls are in flight.

use std::path::Path;
use std::sync::mpsc::channel;

use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::net::TcpStream;
use toolgate_tests::client::{self, call, send};
use toolgate_tests::faults::{after, make_fifo};
use toolgate_tests::manifests::{AS_USER, grant, server, text};
use toolgate_tests::process::Process;
use toolgate_tests::upstream::{Upstream, streamed};
use toolgate_tests::{envoy, eventually, until};

use crate::run::{Ran, command, saved, up};

pub fn policy() -> String {
    text(&[server("a/notes", json!({})), grant("a/notes", "reader", json!({}))])
}

/// The tool of each event. A line that is no event is given as it is.
fn audited(path: &Path) -> Vec<String> {
    let tool = |line: &str| Some(line.parse::<Value>().ok()?["tool_name"].as_str()?.to_owned());
    let log = std::fs::read_to_string(path).unwrap_or_default();
    log.lines().map(|line| tool(line).unwrap_or_else(|| line.to_owned())).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_full_disk_or_a_crash_leaves_does_not_stop_the_next_start() {
    let upstream = Upstream::start().await;
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    std::fs::create_dir(at("policy")).unwrap();
    std::fs::write(at("policy/notes.yaml"), policy()).unwrap();
    let flags = format!(
        "-f {0}/policy --state {0}/state --portal 127.0.0.1:0 --upstream {1}",
        folder.path().display(),
        upstream.url("/mcp")
    );
    let secret = at("state/cookies.secret");
    let start = command(&format!("up --listen 0 {flags}"));
    Ran::of(&mut after("ulimit -f 0", &start)).fails_with(&format!("cannot write {}", secret.display()));
    assert_eq!(at("state").read_dir().unwrap().count(), 0);

    let drafts =
        ["state/.draft-a1B2c3", "state/.draft-toolgate-a1B2c3", "policy/.draft-toolgate-a1B2c3"].map(at);
    let users_own = at("policy/.draft-policy");
    for file in drafts.iter().chain([&secret, &users_own]) {
        std::fs::write(file, "").unwrap();
    }
    let (mut process, _) = up(&flags).await;
    assert!(secret.metadata().unwrap().len() >= 32);
    assert!(!drafts.iter().any(|draft| draft.exists()) && users_own.exists());
    process.terminate().await;
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn the_audit_file_loses_no_event_to_half_a_line_a_rotation_or_a_full_disk() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    let upstream = Upstream::start().await;
    let folder = tempfile::tempdir().unwrap();
    let [audit, rotated] = ["audit.log", "audit.log.1"].map(|name| folder.path().join(name));
    std::fs::write(&audit, r#"{"time":"20"#).unwrap();
    let policy = saved(policy());
    let flags = format!("-f {policy} --upstream {} --audit {}", upstream.url("/mcp"), audit.display());
    let mut start = command(&format!("up --listen 0 {flags}"));
    let mut process = Process::spawn(&mut after("true", start.env("TOOLGATE_ENVOY", envoy::binary())));
    let url = process.url_after("ready").await + "/notes/mcp";

    send(&url, &[AS_USER], call("first")).await;
    process.line_with("tools/call first").await;
    std::fs::rename(&audit, &rotated).unwrap();
    for number in 0..20 {
        send(&url, &[AS_USER], call(&format!("later-{number}"))).await;
    }
    until("every call is shown", async || process.stdout().matches("tools/call later").count() == 20).await;
    assert_eq!(audited(&rotated), [r#"{"time":"20"#, "first"]);
    let before = audited(&audit);
    assert_eq!(before.len(), 20);

    // There is room for a part of the next event. The files of the process's own output are smaller.
    let room = Some(audit.metadata().unwrap().len() + 50);
    let pid = Pid::from_raw(process.id().cast_signed());
    prlimit(pid, Resource::Fsize, Rlimit { current: room, maximum: room }).unwrap();
    send(&url, &[AS_USER], call("last")).await;
    assert_eq!(process.wait().await.code(), Some(2));
    process.line_with(&format!("cannot write {}", audit.display())).await;
    process.line_with(r#""tool_name":"last""#).await;
    assert_eq!(audited(&audit), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_in_flight_at_sigterm_is_answered_and_audited() {
    let upstream = Upstream::start().await;
    let (replies, started) = channel();
    upstream.answer(move |_| {
        let (sender, response) = streamed("text/event-stream");
        replies.send(sender).unwrap();
        response
    });
    let folder = tempfile::tempdir().unwrap();
    let [pipe, audit] = ["pipe", "audit.log"].map(|name| folder.path().join(name));
    // The policy comes as it would from `-f <(helm template .)`.
    make_fifo(&pipe);
    let flags =
        format!("-f {} --upstream {} --audit {}", pipe.display(), upstream.url("/mcp"), audit.display());
    std::thread::spawn(move || std::fs::write(pipe, policy()));
    let (mut process, base) = up(&flags).await;
    let url = format!("{base}/notes/mcp");
    let listen = client::http1().get(&url).header(AS_USER.0, AS_USER.1).header("accept", "text/event-stream");
    let _never_ends = (listen.send().await.unwrap(), started.recv().unwrap());

    let stop_and_answer = async {
        let mut reply = eventually("the call reaches the server", async || started.try_recv().ok()).await;
        process.signal(Signal::TERM);
        let is_closed = async || TcpStream::connect(base.trim_start_matches("http://")).await.is_err();
        until("the port is closed", is_closed).await;
        let event = "data: {\"jsonrpc\":\"2.0\",\"id\":1,\"result\":{\"done\":true}}\n\n";
        reply.send_data(event.into()).await.unwrap();
    };
    let (reply, ()) = tokio::join!(send(&url, &[AS_USER], call("read_note")), stop_and_answer);
    assert!(reply.body.contains(r#""done":true"#), "{reply:?}");
    assert_eq!(process.wait().await.code(), Some(0));
    assert!(audited(&audit).contains(&"read_note".to_owned()));
}
