//! Folders that hold more than manifests.

use serde_json::json;
use tempfile::TempDir;
use toolgate_tests::manifests::{USER, grant, server, text};
use toolgate_tests::{repo, until};

use crate::run::{run, up};

const WORKFLOW: &str = "name: Check the MCPAccessGrant objects
on: [push]
permissions: {actions: read}
jobs:
  check:
    runs-on: ${{ matrix.os }}
    steps: [{run: toolgate check policy}]
";

const DENY: &str = "apiVersion: toolhive.enterprise.stacklok.com/v1alpha1
kind: ToolhiveAuthorizationPolicy
metadata: {name: limits, namespace: a}
spec:
  targetRef: {name: notes}
  deny:
    - {actions: [call_tool], tools: [read_note]}
";

fn folder(files: &[(&str, &str)]) -> (TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let policy = text(&[server("a/notes", json!({})), grant("a/notes", "reader", json!({}))]);
    for (name, content) in [("policy.yaml", &*policy)].iter().chain(files) {
        std::fs::write(folder.path().join(name), content).unwrap();
    }
    let path = folder.path().display().to_string();
    (folder, path)
}

#[tokio::test]
async fn files_that_are_no_manifests_are_skipped_with_a_note() {
    let chart = |name| std::fs::read_to_string(repo(&format!("chart/{name}"))).unwrap();
    let cases = format!(
        "cases: [{{caller: {{human: {USER}}}, call: {{tool: read_note}}, expect: {{reason: tool_denied}}}}]"
    );
    let others = [
        ("values.yaml", &*chart("values.yaml")),
        ("Chart.yaml", &chart("Chart.yaml")),
        ("ci.yml", WORKFLOW),
        ("mcp.json", r#"{"mcpServers": {"notes": {"url": "http://127.0.0.1:8080/notes/mcp"}}}"#),
        ("playbook.yaml", "- hosts: all\n  tasks: []\n"),
        ("cases.yaml", &cases),
    ];
    let (folder, path) = folder(&[&others[..], &[("deny.yaml", DENY)]].concat());
    let report = run(&format!("check --strict {path} -o json")).exits(0).json();
    assert_eq!([&report["objects"], &report["notes"]], [3, others.len()]);
    let tested = run(&format!("test {path}")).exits(0);
    assert!(
        tested.stderr.contains("values.yaml: skipped: this file is not a Kubernetes manifest"),
        "{tested}"
    );

    // A manifest that is overwritten with such a file is damaged, and keeps its last good content.
    let (gateway, _) = up(&format!("--policy {path} --upstream http://127.0.0.1:9/mcp")).await;
    std::fs::write(folder.path().join("deny.yaml"), WORKFLOW).unwrap();
    let told =
        "deny.yaml: skipped: this file is not a Kubernetes manifest (the file keeps its last good content)";
    until("the damage is reported", async || gateway.stderr().contains(told)).await;
}

#[test]
fn a_damaged_manifest_is_never_skipped() {
    let without = |lines: usize| DENY.split_inclusive('\n').skip(lines).collect::<String>();
    let indented: String = DENY.lines().map(|line| format!("    {line}\n")).collect();
    let rules = "toolRules: [{name: read_note, decision: deny}]";
    let damaged = [
        DENY.replace("kind:", "knid:"),
        DENY.replace("apiVersion:", "apiVersoin:"),
        DENY.replace("kind:", "# kind:").replace("apiVersion:", "# apiVersion:"),
        DENY.replace("ToolhiveAuthorizationPolicy", "Policy"),
        DENY.replace("ToolhiveAuthorizationPolicy", "Policy")
            .replace("toolhive.enterprise.stacklok.com", "x.test"),
        DENY.replace("[read_note]", "[read_note"),
        DENY.replace(':', "："),
        without(3),
        without(4),
        without(6),
        "apiVersion: toolh".to_owned(),
        format!("extraObjects:\n  -\n{indented}"),
        format!("policy: |\n{indented}"),
        format!("{DENY}---\nwhen: 'false'\n"),
        format!("cases: []\n{DENY}"),
        format!("cases: []\n{rules}"),
        format!(
            "apiVersion: v1\nkind: Grant\nmetadata: {{name: x}}\nspec: {{serverRef: {{name: notes}}, {rules}}}"
        ),
        rules.to_owned(),
        "- {name: read_note, decision: deny}".to_owned(),
    ];
    for content in damaged {
        let (_folder, path) = folder(&[("deny.yaml", &content)]);
        let ran = run(&format!("check {path}"));
        assert!(ran.code == 1 && ran.stdout.contains("deny.yaml:"), "{content}\n{ran}");
    }
}

#[test]
fn a_server_of_toolhive_draws_a_warning_until_ours_is_beside_it() {
    let theirs = |name| {
        format!(
            "apiVersion: toolhive.stacklok.dev/v1alpha1\nkind: MCPServer\nmetadata: {{name: {name}, namespace: a}}\nspec: {{image: x}}\n"
        )
    };
    let advice = "`toolgate discover URL --name github -n a` writes one";
    let (_folder, path) = folder(&[("theirs.yaml", &theirs("github"))]);
    assert!(run(&format!("check --strict {path}")).exits(1).stdout.contains(advice));
    run(&format!("who-can -f {path} -s github")).fails_with(advice);
    let (_folder, path) = folder(&[("theirs.yaml", &theirs("notes"))]);
    assert!(run(&format!("check --strict {path}")).exits(0).stdout.contains("ToolHive's own kind"));
}
