//! Files that are mistyped, emptied, half written, unreadable or never at rest, as a client sees them.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;
use toolgate_resources::types::Kind;
use toolgate_tests::envoy::Config;
use toolgate_tests::manifests::{AS_USER, grant, merged, object, server, session, text};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::{replace_file, until};

use crate::rig::{Gateway, HUMAN, SESSION, assert_has, for_human, metric_is};
use crate::who_has_what::toolgate;

pub const NOTES: &str = "team-a/notes";
const WIKI: &str = "team-a/wiki";
const THEIRS: &str = "team-b/notes";
pub const STALE: &str = "503 policy_unavailable";

fn deny() -> Value {
    let deny = json!([{"actions": ["call_tool"], "tools": ["read_note"]}]);
    object(Kind::Policy, "team-a/deny", json!({"targetRef": {"name": "notes"}, "deny": deny}))
}

/// Three servers on which the user may read, and other files beside theirs.
pub struct Folder {
    pub gateway: Gateway,
    pub sync: PolicySync,
    folder: TempDir,
}

impl Folder {
    pub async fn with(files: &[(&str, &[Value])], max_staleness: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let servers = [NOTES, WIKI, THEIRS];
        let grants = servers.map(|id| grant(id, id.split_once('/').unwrap().1, json!({})));
        replace_file(&folder.path().join("servers.yaml"), text(&servers.map(|id| server(id, json!({})))));
        replace_file(&folder.path().join("grants.yaml"), text(&grants));
        for (name, objects) in files {
            replace_file(&folder.path().join(name), text(objects));
        }
        let sync = PolicySync::start(["--files".as_ref(), folder.path().as_os_str()]).await;
        let mut config = Config::shipped(&[sync.address]);
        config.set("maxStaleness", max_staleness.into());
        let gateway = Gateway::start(config, &servers).await;
        sync.delivered().await;
        Self { gateway, sync, folder }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub async fn comes_to(&self, outcome: &str, server: &str) {
        self.gateway.comes_to(outcome, server, &[AS_USER], "read_note").await;
    }

    /// Takes access away in another file and waits for that, so that the filters have all that came before.
    async fn catch_up(&self) {
        let mut marker = deny();
        marker["metadata"]["namespace"] = "team-b".into();
        replace_file(&self.path("marker.yaml"), text(&[marker]));
        self.comes_to("403 tool_denied", THEIRS).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn changes_apply_while_other_files_are_edited_twenty_times_a_second() {
    let folder = Folder::with(&[("session.yaml", &[session(NOTES, "s", json!({}))])], "15m").await;
    let (renamed, in_place) = (folder.path("renamed.yaml"), folder.path("in-place.yaml"));
    let editor = tokio::spawn(async move {
        for edit in 0.. {
            let busy = |name| text(&[grant(WIKI, name, for_human(&format!("user-{edit}")))]);
            replace_file(&renamed, busy("renamed"));
            std::fs::write(&in_place, busy("in-place")).unwrap();
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    });
    until("an edit is in force", async || folder.sync.metric("objects").await == 9).await;

    replace_file(&folder.path("session.yaml"), text(&[session(NOTES, "s", json!({"revoked": true}))]));
    folder.gateway.comes_to("401 session_revoked", NOTES, &[AS_USER, (SESSION, "s")], "read_note").await;
    replace_file(&folder.path("new.yaml"), text(&[grant(NOTES, "new", for_human("newcomer"))]));
    folder.gateway.comes_to("200", NOTES, &[(HUMAN, "newcomer")], "read_note").await;
    std::fs::remove_file(folder.path("new.yaml")).unwrap();
    folder.gateway.comes_to("403 no_matching_grant", NOTES, &[(HUMAN, "newcomer")], "read_note").await;
    assert!(!editor.is_finished());
    editor.abort();
}

#[tokio::test(flavor = "multi_thread")]
async fn each_object_of_a_file_is_read_by_itself_also_after_a_restart() {
    let mut folder = Folder::with(&[("mixed.yaml", &[session(WIKI, "s", json!({}))])], "15m").await;
    let mistyped = grant(WIKI, "mistyped", merged(for_human("other"), json!({"wen": "false"})));
    let mut unknown_field = deny();
    unknown_field["spec"]["deny"][0]["reason"] = "an audit".into();
    let objects = [mistyped, session(WIKI, "s", json!({"revoked": true})), unknown_field];
    replace_file(&folder.path("mixed.yaml"), text(&objects));

    for _ in 0..2 {
        folder.gateway.comes_to("401 session_revoked", WIKI, &[AS_USER, (SESSION, "s")], "read_note").await;
        folder.comes_to("403 tool_denied", NOTES).await;
        folder.comes_to("200", WIKI).await;
        assert!(folder.gateway.call(WIKI, &[(HUMAN, "other")], "read_note").await.starts_with("403"));
        folder.sync.process.line_with("spec.wen: unknown field; did you mean `when`?").await;
        assert_eq!(folder.sync.metric("files_broken").await, 1);
        folder.sync.restart().await;
        folder.sync.delivered().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn of_two_objects_of_one_name_neither_permits_and_both_deny() {
    let folder = Folder::with(&[], "15m").await;
    std::fs::copy(folder.path("grants.yaml"), folder.path("copy.yaml")).unwrap();
    metric_is(&folder.sync, "files_broken", 1).await;
    folder.comes_to("200", WIKI).await;

    let denying = json!({"toolRules": [{"name": "read_note", "decision": "deny"}]});
    replace_file(&folder.path("copy.yaml"), "# nothing");
    replace_file(&folder.path("later.yaml"), text(&[grant(NOTES, "notes", denying)]));
    folder.comes_to("403 tool_denied", NOTES).await;
    folder.comes_to("200", WIKI).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_does_not_parse_keeps_its_denies_and_makes_the_policy_stale() {
    let mut folder = Folder::with(&[("deny.yaml", &[deny()])], "4s").await;
    replace_file(&folder.path("deny.yaml"), "deny: [");
    folder.sync.process.line_with("last good content").await;
    until("the policy is stale", async || {
        let outcome = folder.gateway.call(NOTES, &[AS_USER], "read_note").await;
        assert!([STALE, "403 tool_denied"].contains(&&*outcome), "{outcome}");
        outcome == STALE
    })
    .await;
    assert!(folder.gateway.upstream.take().is_empty());
    replace_file(&folder.path("deny.yaml"), "# The deny is lifted.");
    folder.comes_to("200", NOTES).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_emptied_file_keeps_its_restrictions_and_loses_its_permits_until_it_is_deleted() {
    let objects = [deny(), grant(WIKI, "other", for_human("other"))];
    let mut folder = Folder::with(&[("deny.yaml", &objects)], "15m").await;
    std::fs::write(folder.path("deny.yaml"), "").unwrap();
    assert_has(&folder.sync.process.line_with("deny.yaml is empty").await, "WARN");
    folder.catch_up().await;
    folder.comes_to("403 tool_denied", NOTES).await;
    assert!(folder.gateway.call(WIKI, &[(HUMAN, "other")], "read_note").await.starts_with("403"));

    std::fs::remove_file(folder.path("deny.yaml")).unwrap();
    folder.comes_to("200", NOTES).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux")]
async fn a_file_that_is_half_written_is_not_taken_until_it_is_closed() {
    let other = grant(WIKI, "other", for_human("other"));
    let mut folder = Folder::with(&[("deny.yaml", &[other.clone(), deny()])], "15m").await;
    let mut file = std::fs::File::create(folder.path("deny.yaml")).unwrap();
    file.write_all(text(&[other]).as_bytes()).unwrap();
    folder.sync.process.line_with("deny.yaml is still being written").await;
    folder.catch_up().await;
    folder.comes_to("403 tool_denied", NOTES).await;
    folder.gateway.answers(&[(WIKI, &[(HUMAN, "other")], "read_note", "200")]).await;

    drop(file);
    folder.comes_to("200", NOTES).await;
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_read_that_fails_for_lack_of_descriptors_is_stale_meanwhile_and_is_tried_again() {
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
    let policy = [server(NOTES, json!({})), grant(NOTES, "g", json!({}))];
    let configure = |config: &mut Config| _ = config.set("maxStaleness", "4s".into());
    let mut stack = toolgate_tests::stack::Stack::start_with(&policy, &[], configure).await;
    let pid = Pid::from_raw(stack.sync.process.id() as i32);
    let none = Rlimit { current: Some(0), ..getrlimit(Resource::Nofile) };
    let usual = prlimit(pid, Resource::Nofile, none).unwrap();

    replace_file(&stack.policy_file, text(&policy[..1]));
    stack.sync.process.line_with("Too many open files").await;
    let outcome =
        async || stack.send(NOTES, &[AS_USER], toolgate_tests::client::call("read_note")).await.outcome();
    stack.envoy.everywhere(STALE.to_owned(), outcome).await;
    prlimit(pid, Resource::Nofile, usual).unwrap();
    stack.envoy.everywhere("403 no_matching_grant".to_owned(), outcome).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unknown_kind_is_an_error_and_closes_only_the_server_that_it_targets() {
    let folder = Folder::with(&[], "15m").await;
    let unknown = |api_version: &str, kind: &str, spec: Value| {
        let metadata = json!({"name": "x", "namespace": "team-a"});
        text(&[json!({"apiVersion": api_version, "kind": kind, "metadata": metadata, "spec": spec})])
    };
    let check = format!("check {}", folder.path("").display());
    for (api_version, spec) in [
        ("mcpruntime.org/v1alpha1", json!({"serverRef": {"name": "notes"}, "hours": "9-17"})),
        ("toolhive.enterprise.stacklok.com/v2", json!({"targetRef": {"name": "notes"}})),
        ("platform.enterprise.stacklok.com/v1alpha1", json!({"targetRefs": [{"name": "notes"}]})),
    ] {
        replace_file(&folder.path("new.yaml"), unknown(api_version, "Curfew", spec.clone()));
        folder.comes_to("404 unknown_server", NOTES).await;
        folder
            .gateway
            .answers(&[(WIKI, &[AS_USER], "read_note", "200"), (THEIRS, &[AS_USER], "read_note", "200")])
            .await;
        let (code, printed) = toolgate(&check).await;
        assert_eq!(code, 1, "{printed}");
        assert_has(&printed, "unknown kind `Curfew`");
        assert_has(&printed, "MCPServer team-a/notes: closed until the object at");

        replace_file(&folder.path("new.yaml"), unknown("toolhive.stacklok.dev/v1beta1", "MCPGroup", spec));
        folder.comes_to("200", NOTES).await;
        assert_eq!(toolgate(&check).await.0, 0);
    }

    replace_file(
        &folder.path("new.yaml"),
        unknown("mcpruntime.org/v1alpha1", "Curfew", json!({"hours": "9-17"})),
    );
    folder.comes_to("404 unknown_server", WIKI).await;
    folder.comes_to("200", THEIRS).await;
}
