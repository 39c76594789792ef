//! Roles as teams and cluster admins write them, and the two-team example.

use serde_json::{Value, json};
use toolgate_resources::object::{Key, Object, ReadFrom};
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::{ApiServer, documents};
use toolgate_tests::manifests::{grant, object, server};

use crate::rig::{HUMAN, Headers, Rig, TEAM, assert_has, for_human, reports, role_ref, shipped};

const ALPHA: &str = "team-alpha/notes";
const BETA: &str = "team-beta/notes";
const ENGINEER: Headers = &[(HUMAN, "user-1@example.test"), ("x-roles", "mcp-team-alpha-engineers")];
const OPERATOR: Headers = &[(HUMAN, "user-2@example.test"), ("x-roles", "operators")];
const ADMIN: Headers = &[(HUMAN, "user-3@example.test"), ("x-roles", "platform-admins")];
const GRANTEE: Headers = &[(HUMAN, "user-4@example.test")];
const AUDITOR: Headers = &[(HUMAN, "user-5@example.test"), ("x-roles", "auditors")];

fn binding(kind: Kind, id: &str, role: &str, token_role: &str) -> Value {
    object(kind, id, json!({"bindings": [{"roleRef": role_ref(role), "from": [{"roles": [token_role]}]}]}))
}

fn policy(id: &str, role: &str) -> Value {
    object(
        Kind::Policy,
        id,
        json!({"targetRef": {"name": "notes"}, "bindings": [{"roleRef": role_ref(role)}]}),
    )
}

fn denying(mut policy: Value, tool: &str) -> Value {
    policy["spec"]["deny"] = json!([{"actions": ["call_tool"], "tools": [tool]}]);
    policy
}

#[tokio::test]
async fn a_team_binds_roles_in_its_own_namespace_and_only_deny_takes_anything_away() {
    let rig = Rig::start(ApiServer::start_or_named().await, &[], &[ALPHA, BETA]).await;
    rig.apply(&[ALPHA, BETA].map(|id| server(id, json!({"auth": {"rolesHeader": "x-roles"}})))).await;
    a_binding_and_a_policy_give_read_tools(&rig).await;
    the_binding_gives_nothing_in_another_namespace(&rig).await;
    a_namespace_removes_a_cluster_principal_only_by_deny(&rig).await;
    a_missing_role_is_named_and_mended_by_creating_it(&rig).await;
}

async fn a_binding_and_a_policy_give_read_tools(rig: &Rig) {
    rig.apply(&[binding(Kind::Binding, "team-alpha/engineers", "read-only", "mcp-team-alpha-engineers")])
        .await;
    rig.gateway.answers(&[(ALPHA, ENGINEER, "read_note", "403 no_matching_grant")]).await;
    let attached = policy("team-alpha/read-only", "read-only");
    rig.apply(std::slice::from_ref(&attached)).await;
    reports(&rig.api, &attached, "Compiled True Compiled").await;
    let calls = [
        (ALPHA, ENGINEER, "read_note", "200"),
        (ALPHA, ENGINEER, "drop_notes", "403 side_effect_not_allowed"),
        (ALPHA, OPERATOR, "read_note", "403 no_matching_grant"),
    ];
    rig.gateway.answers(&calls).await;
    assert_eq!(rig.gateway.listed(ALPHA, ENGINEER, &["read_note", "drop_notes"]).await, ["read_note"]);
    rig.gateway.answers(&calls).await;
}

async fn the_binding_gives_nothing_in_another_namespace(rig: &Rig) {
    let attached = policy("team-beta/read-only", "read-only");
    rig.apply(std::slice::from_ref(&attached)).await;
    rig.gateway.answers(&[(BETA, ENGINEER, "read_note", "403 no_matching_grant")]).await;
    assert_has(&reports(&rig.api, &attached, "Compiled True Compiled").await, "no binding gives anyone");
}

async fn a_namespace_removes_a_cluster_principal_only_by_deny(rig: &Rig) {
    let mut admins = binding(Kind::ClusterBinding, "toolgate-admins", "platform-admin", "platform-admins");
    admins["spec"]["bindings"][0]["allServers"] = true.into();
    let mut narrowed = policy("team-alpha/no-admins", "platform-admin");
    narrowed["spec"]["bindings"][0]["from"] = json!([{"roles": ["nobody"]}]);
    rig.apply(&[
        admins,
        narrowed,
        binding(Kind::ClusterBinding, "toolgate-operators", "read-only", "operators"),
        // The same name and role as the cluster's, without its principal.
        binding(Kind::Binding, "team-alpha/toolgate-operators", "read-only", "nobody"),
        grant(ALPHA, "grantee", for_human(GRANTEE[0].1)),
    ])
    .await;
    let everyone =
        |outcome| [ENGINEER, OPERATOR, ADMIN, GRANTEE].map(|who| (ALPHA, who, "read_note", outcome));
    rig.gateway.answers(&everyone("200")).await;

    let deny = denying(
        object(Kind::Policy, "team-alpha/deny", json!({"targetRef": {"name": "notes"}})),
        "read_note",
    );
    rig.apply(std::slice::from_ref(&deny)).await;
    rig.gateway.answers(&everyone("403 tool_denied")).await;
    rig.gateway.answers(&[(ALPHA, ADMIN, "drop_notes", "200"), (BETA, OPERATOR, "read_note", "200")]).await;
    rig.api.delete(&deny).await;
    rig.gateway.comes_to("200", ALPHA, OPERATOR, "read_note").await;
}

async fn a_missing_role_is_named_and_mended_by_creating_it(rig: &Rig) {
    let (api, gateway) = (&rig.api, &rig.gateway);
    let auditors = binding(Kind::Binding, "team-alpha/auditors", "toolgate-auditor", "auditors");
    let attached = denying(policy("team-alpha/audit", "toolgate-auditor"), "drop_notes");
    rig.apply(&[auditors.clone(), attached.clone()]).await;
    assert_has(&reports(api, &attached, "Compiled False RoleNotFound").await, "`toolgate-auditor`");
    reports(api, &auditors, "Accepted False RoleNotFound").await;
    let denied = (ALPHA, ADMIN, "drop_notes", "403 tool_denied");
    gateway.answers(&[denied, (ALPHA, AUDITOR, "read_note", "403 no_matching_grant")]).await;

    let actions = json!([{"apiGroup": "toolhive.enterprise.stacklok.com", "actions": ["*"]}]);
    let role = object(Kind::Role, "toolgate-auditor", json!({"productActions": actions}));
    api.apply(&role).await;
    reports(api, &attached, "Compiled True Compiled").await;
    reports(api, &auditors, "Accepted True Accepted").await;
    gateway.comes_to("200", ALPHA, AUDITOR, "read_note").await;
    gateway.answers(&[denied, (ALPHA, AUDITOR, "drop_notes", "403 tool_denied")]).await;

    api.delete(&role).await;
    reports(api, &attached, "Compiled False RoleNotFound").await;
    gateway.comes_to("403 no_matching_grant", ALPHA, AUDITOR, "read_note").await;
}

/// The cases are the rows of the table in the example's README.
#[tokio::test]
async fn the_two_team_example_does_what_its_readme_says() {
    let servers = ["mcp-finance/ledger", "mcp-support/tickets"];
    let rig = Rig::start(ApiServer::start_or_named().await, &[], &servers).await;
    let objects =
        ["cluster", "finance", "support"].map(|name| shipped(&format!("examples/two-teams/{name}.yaml")));
    rig.apply(&objects.concat()).await;
    for object in objects.iter().flatten() {
        let kind = kind_of(object);
        assert_eq!(reports(&rig.api, object, &format!("{0} True {0}", kind.condition_type())).await, "");
    }

    let readme = std::fs::read_to_string(toolgate_tests::repo("examples/two-teams/README.md")).unwrap();
    let rows: Vec<Vec<_>> = readme
        .lines()
        .filter(|line| line.starts_with("| user-"))
        .map(|line| line.split('|').skip(1).map(|cell| cell.trim().trim_matches('`')).collect())
        .collect();
    assert!(rows.len() > 10);
    for row in rows {
        let [user, team, group, name, tool, outcome, ..] = row[..] else { panic!("{row:?}") };
        let server = servers.into_iter().find(|id| id.ends_with(name)).unwrap();
        let human = format!("{user}@example.test");
        let headers = [(HUMAN, &*human), (TEAM, team), ("x-mcp-groups", group)];
        rig.gateway.answers(&[(server, &headers, tool, outcome)]).await;
        let listed = rig.gateway.listed(server, &headers, &[tool]).await;
        assert_eq!(listed.len(), usize::from(outcome == "200"), "{row:?}");
    }
}

#[test]
fn the_manifests_in_the_guides_have_no_error() {
    for guide in ["grant-access.md", "manage-teams-and-roles.md", "migrate-contextforge.md"] {
        let text = std::fs::read_to_string(toolgate_tests::repo("docs/tasks").join(guide)).unwrap();
        let mut objects = Vec::new();
        for block in text.split("```yaml\n").skip(1) {
            // A block that is part of a numbered step is indented as far as its closing fence.
            let (yaml, indent) = block.split_once("```").unwrap().0.rsplit_once('\n').unwrap();
            let lines: Vec<_> = yaml.lines().map(|line| line.strip_prefix(indent).unwrap_or(line)).collect();
            objects.extend(documents(&lines.join("\n")));
        }
        assert!(!objects.is_empty());
        for mut object in objects {
            let key = Key::new(kind_of(&object), "team-alpha", "guide");
            let read = Object::read(key, None, object["spec"].take(), ReadFrom::File).object;
            assert_eq!(read.problems.0, [], "{guide}: {object}");
        }
    }
}

fn kind_of(object: &Value) -> Kind {
    let is_it = |kind: &Kind| object["kind"] == kind.name() && object["apiVersion"] == kind.api_version();
    Kind::ALL.into_iter().find(is_it).unwrap()
}
