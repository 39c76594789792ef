//! The portal's files and its log of changes under faults, and how it stops.

use std::fs::File;
use std::io::Read;

use rustix::process::Signal;
use serde_json::{Value, json};
use toolgate_tests::client::{self, Reply};
use toolgate_tests::faults::{after, full_fifo, make_fifo};
use toolgate_tests::manifests::{grant, server};
use toolgate_tests::process::Process;
use toolgate_tests::until;

use crate::browser::Browser;
use crate::local::{Credential, Local, delete, guarded};
use crate::site::{Keeps, Site, editable, oauth, outcome, text};

fn notes(issuer: &str) -> Vec<Value> {
    vec![
        server("a/notes", json!({"auth": oauth(issuer), "session": {"consent": "portal"}})),
        grant("a/notes", "ann", json!({"subject": {"humanID": "ann"}})),
    ]
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hash_in_a_text_is_no_comment_so_edits_leave_nothing_behind() {
    let local = Local::start(&guarded("notes", "ann", json!({}))).await;
    let ann = Credential::named("ann");
    let fields = |edit: u32| json!({"name": format!("Docs #{edit}"), "description": format!("See #{edit}")});
    let team = local.must(&ann, "POST /teams", fields(0)).await;
    let id = text(&team["id"]);
    let file = local.folder.path().join(format!("state/mcpteams__{id}.yaml"));
    let read = || std::fs::read_to_string(&file).unwrap();
    toolgate_tests::replace_file(&file, read().replace("spec:", "# Ask Ann.\nspec: # Reviewed."));
    let edit = async |number| local.must(&ann, &format!("PATCH /teams/{id}"), fields(number)).await;
    edit(1).await;
    let first = read();
    assert!(first.contains("# Ask Ann.\n") && first.contains("# Reviewed.\n"), "{first}");
    for number in 2..6 {
        edit(number).await;
    }
    assert_eq!(read(), first.replace("#1", "#5"));
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_go_on_beside_a_fifo_and_their_log_follows_a_rotation() {
    let local = Local::start(&guarded("notes", "ann", json!({}))).await;
    let ann = Credential::named("ann");
    let at = |name: &str| local.folder.path().join(name);
    make_fifo(&at("policy/f.yaml"));
    make_fifo(&at("state/f.yaml"));
    let issued = local.issue(&ann, "notes", "desktop", json!({})).await;
    assert_eq!(outcome(&local.ask(&ann, "DELETE /teams/absent", Value::Null).await), "404 not_found");
    std::fs::rename(at("state/changes.log"), at("changes.log.1")).unwrap();
    local.must(&ann, &delete(&issued), Value::Null).await;
    assert_eq!(local.read_with(&issued).await, "401 session_revoked");
    assert_eq!(std::fs::read_to_string(at("changes.log.1")).unwrap().lines().count(), 1);
    assert_eq!(local.changes()[0]["action"], "session.revoke");
}

#[tokio::test(flavor = "multi_thread")]
async fn while_nobody_reads_its_output_it_is_not_ready_and_only_revokes() {
    let mut site = Site::start(Keeps::InFiles, notes).await;
    let issued = site.consent("ann", "notes", json!({})).await.json();
    let path = site.folder.path().join("output");
    let mut output = full_fifo(&path);
    site.restart_the_portal_as(|usual| after(&format!("exec >{}", path.display()), &usual)).await;
    let team = async |site: &Site| outcome(&site.ask("ann", "POST /teams", json!({"name": "Docs"})).await);
    let ready =
        async |site: &Site| Reply::to(client::http1().get(format!("{}/readyz", site.url))).await.status;

    // Only a write can find out, and its line is not lost.
    assert_eq!(team(&site).await, "201");
    site.replicas[0].line_with("team.create").await;
    assert_eq!(ready(&site).await, 503);
    assert_eq!(team(&site).await, "503 log_unavailable");
    assert_eq!(site.must("ann", "GET /teams", Value::Null).await["total"], 1);
    site.must("ann", &delete(&issued), Value::Null).await;

    let mut log = String::new();
    until("the lines that waited arrive", async || {
        _ = output.read_to_string(&mut log);
        log.contains("team.create") && log.contains("session.revoke")
    })
    .await;
    assert_eq!(ready(&site).await, 200);
    assert_eq!(team(&site).await, "201");

    while std::io::Write::write(&mut output, b"\n").is_ok() {}
    assert_eq!(team(&site).await, "201");
    assert_eq!(site.replicas[0].terminate().await.code(), Some(0));
}

/// Sends SIGTERM while a write waits for the state folder's lock, and releases that once the portal takes no more.
async fn stop_during_a_write(process: &Process, url: &str, lock: File) {
    let has_the_lock_open = async || {
        let mut open = std::fs::read_dir(format!("/proc/{}/fd", process.id())).unwrap().flatten();
        open.any(|entry| entry.path().read_link().is_ok_and(|file| file.ends_with(".lock")))
    };
    until("the write waits for the lock", has_the_lock_open).await;
    process.signal(Signal::TERM);
    let is_closed = async || {
        let answer = client::http1().get(format!("{url}/healthz")).send().await;
        answer.is_err()
    };
    until("new requests are turned away", is_closed).await;
    drop(lock);
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux")]
async fn a_write_in_flight_at_sigterm_gets_its_answer() {
    let lock = |folder: &tempfile::TempDir| {
        let file = File::create(folder.path().join("state/.lock")).unwrap();
        file.lock().unwrap();
        file
    };
    let mut site = Site::start(Keeps::InFiles, notes).await;
    let stop = stop_during_a_write(&site.replicas[0], &site.url, lock(&site.folder));
    let (reply, ()) = tokio::join!(site.consent("ann", "notes", json!({})), stop);
    assert_eq!(outcome(&reply), "200");
    assert_eq!(site.replicas[0].wait().await.code(), Some(0));
    assert_eq!(site.changes().last().unwrap()["action"], "session.create");

    let mut local = Local::start(&guarded("notes", "ann", json!({}))).await;
    let ann = Credential::named("ann");
    let stop = stop_during_a_write(&local.process, &local.url, lock(&local.folder));
    let (reply, ()) = tokio::join!(local.consent(&ann, "notes", "desktop", json!({})), stop);
    assert_eq!(outcome(&reply), "200");
    assert_eq!(local.process.wait().await.code(), Some(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_direction_mark_in_a_tools_name_is_escaped_in_its_labels() {
    let tools = json!({"tools": [{"name": "read\u{202e}etirw", "sideEffect": "read"}]});
    let local = Local::start(&[editable(server("a/notes", tools))]).await;
    let page = local.visitor("admin").await.get("/servers/a/notes").await.body;
    // A form's hidden field must send the name as it is.
    let shown = page.replace("value=\"read\u{202e}etirw\"", "");
    assert!(!shown.contains('\u{202e}'), "{page}");

    let mut browser = Browser::start();
    browser.open("admin", &format!("{}/servers/a/notes", local.url)).await;
    browser.press("admin", "Sign in", json!({"Your ID": "admin"})).await;
    browser.unfold("admin", "Share single tools").await;
    let fields = json!({r"Who may use read\u{202e}etirw": "Everyone who is signed in"});
    let shared = browser.press("admin", r"Share read\u{202e}etirw", fields).await;
    assert_eq!(shared.0["status"], 200, "{}", shared.text());
    assert_eq!(local.changes()[0]["action"], "sharing.set");
}
