//! A set of files is read as of one moment.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::envoy::Config;
use toolgate_tests::faults::make_fifo;
use toolgate_tests::manifests::{AS_USER, grant, object, server, text};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::{replace_file, until};

use crate::rig::{Gateway, HUMAN, for_human, metric_is};

const NOTES: &str = "team-a/notes";

fn deny() -> Value {
    let deny = json!([{"actions": ["call_tool"], "tools": ["read_note"]}]);
    object(Kind::Policy, "team-a/deny", json!({"targetRef": {"name": "notes"}, "deny": deny}))
}

/// Writes a version of a ConfigMap, as the kubelet does.
fn write_version(mount: &Path, version: &str, files: &[(&str, String)]) {
    std::fs::create_dir(mount.join(version)).unwrap();
    files.iter().for_each(|(name, content)| std::fs::write(mount.join(version).join(name), content).unwrap());
}

fn swap(mount: &Path, version: &str) {
    symlink(version, mount.join("..data_tmp")).unwrap();
    std::fs::rename(mount.join("..data_tmp"), mount.join("..data")).unwrap();
}

fn link(mount: &Path, names: &[&str]) {
    names.iter().for_each(|name| symlink(format!("..data/{name}"), mount.join(name)).unwrap());
}

async fn serve(mount: &Path) -> (PolicySync, Gateway) {
    let sync = PolicySync::start(["--files".as_ref(), mount.as_os_str()]).await;
    let gateway = Gateway::start(Config::shipped(&[sync.address]), &[NOTES]).await;
    sync.delivered().await;
    (sync, gateway)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_config_map_that_keeps_being_swapped_never_gives_a_grant_without_its_deny() {
    let folder = tempfile::tempdir().unwrap();
    let (mount, notes) = (folder.path(), server(NOTES, json!({})));
    // The file between the two takes a while to read, so that many swaps fall into it.
    let others: Vec<_> =
        (0..60).map(|n| grant(NOTES, &format!("g{n}"), for_human(&format!("other-{n}")))).collect();
    let between = ("b.yaml", text(&[others, vec![notes]].concat()));
    write_version(
        mount,
        "..both",
        &[("a.yaml", text(&[grant(NOTES, "g", json!({}))])), between.clone(), ("c.yaml", text(&[deny()]))],
    );
    let nothing = "# no objects".to_owned();
    write_version(mount, "..neither", &[("a.yaml", nothing.clone()), between, ("c.yaml", nothing)]);
    swap(mount, "..both");
    link(mount, &["a.yaml", "b.yaml", "c.yaml"]);
    let (_sync, gateway) = serve(mount).await;

    let (done, mount) = (std::sync::Arc::new(AtomicBool::new(false)), mount.to_owned());
    let stop = done.clone();
    let swapper = std::thread::spawn(move || {
        let mut random = fastrand::Rng::with_seed(2026);
        for version in ["..neither", "..both"].iter().cycle().take_while(|_| !stop.load(Relaxed)) {
            swap(&mount, version);
            std::thread::sleep(Duration::from_millis(random.u64(100..300)));
        }
    });
    let (mut last, mut turns) = (String::new(), 0);
    until("both versions have been in force many times", async || {
        let outcome = gateway.call(NOTES, &[AS_USER], "read_note").await;
        assert!(["403 tool_denied", "403 no_matching_grant"].contains(&&*outcome), "{outcome}");
        turns += usize::from(std::mem::replace(&mut last, outcome.clone()) != outcome);
        turns > 20
    })
    .await;
    done.store(true, Relaxed);
    swapper.join().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_grant_waits_for_a_file_of_the_same_change_that_is_not_linked_yet_or_does_not_parse() {
    let folder = tempfile::tempdir().unwrap();
    let (mount, notes) = (folder.path(), server(NOTES, json!({})));
    let leaving = [(HUMAN, "leaving")];
    let granted = ("a.yaml", text(&[notes.clone(), grant(NOTES, "g", json!({}))]));
    write_version(mount, "..1", &[("a.yaml", text(&[notes, grant(NOTES, "old", for_human("leaving"))]))]);
    write_version(mount, "..2", &[granted.clone(), ("b.yaml", text(&[deny()]).replace("]", ""))]);
    write_version(mount, "..3", &[granted, ("b.yaml", text(&[deny()]))]);
    swap(mount, "..1");
    link(mount, &["a.yaml"]);
    let (sync, gateway) = serve(mount).await;

    swap(mount, "..2");
    metric_is(&sync, "source_connected", 0).await;
    gateway
        .answers(&[
            (NOTES, &[AS_USER], "read_note", "403 no_matching_grant"),
            (NOTES, &leaving, "read_note", "200"),
        ])
        .await;

    link(mount, &["b.yaml"]);
    gateway.comes_to("403 no_matching_grant", NOTES, &leaving, "read_note").await;
    gateway.answers(&[(NOTES, &[AS_USER], "read_note", "403 no_matching_grant")]).await;
    assert_eq!(sync.metric("servers_waiting").await, 1);

    swap(mount, "..3");
    gateway.comes_to("403 tool_denied", NOTES, &[AS_USER], "read_note").await;
    metric_is(&sync, "servers_waiting", 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fifo_in_the_folder_holds_up_no_change_and_takes_the_place_of_no_deny() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    let access = text(&[grant(NOTES, "g", json!({}))]);
    replace_file(&at("notes.yaml"), text(&[server(NOTES, json!({}))]));
    replace_file(&at("grant.yaml"), &access);
    let (mut sync, gateway) = serve(folder.path()).await;
    let settles_on = async |expected: &str| gateway.comes_to(expected, NOTES, &[AS_USER], "read_note").await;

    make_fifo(&at("f.yaml"));
    sync.process.line_with("f.yaml: skipped: this is not a regular file").await;
    std::fs::remove_file(at("grant.yaml")).unwrap();
    settles_on("403 no_matching_grant").await;
    replace_file(&at("grant.yaml"), &access);
    settles_on("200").await;

    replace_file(&at("deny.yaml"), text(&[deny()]));
    settles_on("403 tool_denied").await;
    std::fs::rename(at("f.yaml"), at("deny.yaml")).unwrap();
    sync.process
        .line_with("deny.yaml: skipped: this is not a regular file (the file keeps its last good")
        .await;
    settles_on("403 tool_denied").await;
}
