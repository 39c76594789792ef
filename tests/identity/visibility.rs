//! Visibility, teams and their roles in a token, and the cap that a session puts on a role.

use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::client::{call, request};
use toolgate_tests::manifests::{USER, merged, object, server, session};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::whole;

use crate::bearer::*;

const ITEMS: [&str; 3] = ["private", "team", "public"];
const OTHER: &str = "user-2@example.test";

pub fn role(name: &str, more: Value) -> Value {
    merged(json!({"roleRef": {"kind": "ClusterPlatformRole", "name": name}}), more)
}

pub fn attach(server: &str, spec: Value) -> Value {
    object(
        Kind::Policy,
        server,
        merged(json!({"targetRef": {"name": server.split_once('/').unwrap().1}}), spec),
    )
}

/// A server of the team named as its namespace, with a tool, a prompt and a resource of each visibility.
fn of_team(id: &str, more: Value) -> [Value; 2] {
    let items = |more: fn(&str) -> Value| {
        ITEMS.map(|name| merged(json!({"name": name, "visibility": name}), more(name)))
    };
    let spec = json!({
        "teamID": id.split_once('/').unwrap().0, "owner": USER, "auth": oauth(json!({})),
        "tools": items(|_| json!({"sideEffect": "read"})),
        "prompts": items(|_| json!({})),
        "mcpResources": items(|name| json!({"uri": format!("notes://{name}")})),
    });
    let roles = ["developer", "viewer"].map(|name| role(name, json!({})));
    [server(id, merged(spec, more)), attach(id, json!({"bindings": roles}))]
}

fn policy(hidden: &str) -> Vec<Value> {
    let holders = json!({"bindings": [
        role("developer", json!({"from": [{"teamRole": "developer"}, {"groups": ["contractors"]}]})),
        role("viewer", json!({"from": [{"teamRole": "viewer"}]})),
        role("platform-admin", json!({"from": [{"roles": ["admin"]}], "allServers": true})),
    ]});
    let bare =
        json!({"tools": [{"name": "read_note", "sideEffect": "read"}], "prompts": [], "mcpResources": []});
    let trust = ["low", "medium", "high"]
        .map(|level| json!({"name": level, "sideEffect": "read", "requiredTrust": level}));
    let consent = |name, spec| session("alpha/consent", name, spec);
    let mut objects = vec![
        object(Kind::ClusterBinding, "holders", holders),
        server(
            "alpha/consent",
            json!({"teamID": "alpha", "auth": oauth(json!({})), "tools": trust, "session": {"required": true}}),
        ),
        attach("alpha/consent", json!({"bindings": [role("developer", json!({"maxTrust": "medium"}))]})),
        consent("low", json!({})),
        consent("high", json!({"consentedTrust": "high"})),
        consent("revoked", json!({"consentedTrust": "high", "revoked": true})),
        consent("expired", json!({"consentedTrust": "high", "expiresAt": "2020-01-01T00:00:00Z"})),
        consent("theirs", json!({"consentedTrust": "high", "subject": {"humanID": OTHER}})),
        session("alpha/optional", "optional-low", json!({})),
    ];
    objects.extend(of_team("alpha/notes", json!({})));
    objects.extend(of_team("beta/notes", json!({})));
    objects.extend(of_team("alpha/hidden", merged(bare, json!({"visibility": hidden}))));
    objects.extend(of_team("alpha/optional", json!({"tools": trust})));
    objects
}

fn member(human: &str, team: &str, role: &str) -> Value {
    json!({"sub": human, "teams": [{"id": team, "role": role}]})
}

fn scoped(caller: &Value, team: &str) -> Value {
    merged(caller.clone(), json!({"scope": {"type": "team", "target": team}}))
}

#[tokio::test]
async fn visibility_and_sessions_narrow_what_a_role_permits() {
    let stack = Stack::start(&policy("private")).await;
    let listed = ITEMS.map(|name| json!({"name": name, "uri": format!("notes://{name}")}));
    stack.upstream.answer(move |seen| {
        let asked: Value = serde_json::from_slice(&seen.body).unwrap();
        let result = asked["method"]
            .as_str()
            .unwrap()
            .strip_suffix("/list")
            .map_or(json!({}), |kind| json!({kind: listed}));
        whole("application/json", json!({"jsonrpc": "2.0", "id": 1, "result": result}).to_string())
    });
    calls_and_lists_agree_on_who_sees_what(&stack).await;
    a_viewer_lists_and_cannot_call(&stack).await;
    a_session_caps_a_role_holder(&stack).await;
    an_owner_opens_a_server_step_by_step(&stack).await;
}

async fn listed(stack: &Stack, server: &str, token: &str, kind: &str) -> Vec<String> {
    let reply = send(stack, server, token, request(&format!("{kind}/list"), json!({}))).await;
    let items = reply.json()["result"][kind].as_array().cloned().unwrap_or_else(|| panic!("{reply:?}"));
    items.iter().map(|item| item["name"].as_str().unwrap().to_owned()).collect()
}

async fn calls_and_lists_agree_on_who_sees_what(stack: &Stack) {
    let (owner, admin) = (member(USER, "alpha", "developer"), json!({"sub": OTHER, "roles": ["admin"]}));
    let in_both = json!({"sub": OTHER, "groups": ["contractors"], "teams": ["beta", "alpha"]});
    for (caller, visible) in [
        (owner.clone(), &ITEMS[..]),
        (member(OTHER, "alpha", "developer"), &["team", "public"]),
        (json!({"sub": OTHER, "groups": ["contractors"], "teams": ["beta"]}), &["public"]),
        (json!({"sub": OTHER, "azp": USER, "groups": ["contractors"]}), &["public"]),
        (in_both, &["team", "public"]),
        (scoped(&owner, "alpha"), &["team", "public"]),
        (admin.clone(), &ITEMS),
        (scoped(&merged(admin, json!({"teams": ["alpha"]})), "alpha"), &["team", "public"]),
    ] {
        let token = token(caller.clone());
        for (kind, method) in
            [("tools", "tools/call"), ("prompts", "prompts/get"), ("resources", "resources/read")]
        {
            assert_eq!(listed(stack, "alpha/notes", &token, kind).await, visible, "{kind} of {caller}");
            for name in ITEMS {
                let params = if kind == "resources" {
                    json!({"uri": format!("notes://{name}")})
                } else {
                    json!({"name": name})
                };
                let outcome = send(stack, "alpha/notes", &token, request(method, params)).await.outcome();
                // A hidden tool is refused as a missing one is. A missing prompt or resource would be forwarded.
                let hidden = if kind == "tools" { "403 tool_side_effect_unknown" } else { "403 not_visible" };
                let expected = if visible.contains(&name) { "200" } else { hidden };
                assert_eq!(outcome, expected, "{method} {name} by {caller}");
            }
        }
    }
    // To be visible is not to be permitted, even for the owner.
    for (caller, tool) in [(json!({"sub": OTHER}), "public"), (json!({"teams": ["alpha"]}), "private")] {
        assert_eq!(
            send(stack, "alpha/notes", &token(caller), call(tool)).await.outcome(),
            "403 no_matching_grant"
        );
    }
    assert_eq!(stack.send("alpha/notes", &[], call("public")).await.outcome(), "401 missing_bearer_token");
}

async fn a_viewer_lists_and_cannot_call(stack: &Stack) {
    let caller = json!({"sub": OTHER, "teams": [{"id": "alpha", "role": "developer"}, {"id": "beta", "role": "viewer"}]});
    for server in ["alpha/notes", "beta/notes"] {
        assert_eq!(listed(stack, server, &token(caller.clone()), "tools").await, ["team", "public"]);
    }
    for (caller, server, expected) in [
        (caller.clone(), "alpha/notes", "200"),
        (caller.clone(), "beta/notes", "403 tool_not_granted"),
        (scoped(&caller, "alpha"), "alpha/notes", "200"),
        (scoped(&caller, "beta"), "alpha/notes", "403 no_matching_grant"),
        // A scope picks among the caller's teams, and adds none.
        (scoped(&member(OTHER, "beta", "developer"), "alpha"), "alpha/notes", "403 no_matching_grant"),
    ] {
        let outcome = send(stack, server, &token(caller.clone()), call("team")).await.outcome();
        assert_eq!(outcome, expected, "{caller} at {server}");
    }
}

async fn a_session_caps_a_role_holder(stack: &Stack) {
    let (developer, admin) =
        (member(USER, "alpha", "developer"), json!({"teams": ["alpha"], "roles": ["admin"]}));
    for (caller, server, session, tool, expected) in [
        (&developer, "alpha/consent", None, "low", "401 missing_session"),
        (&developer, "alpha/consent", Some("theirs"), "low", "401 session_not_found"),
        (&developer, "alpha/consent", Some("revoked"), "low", "401 session_revoked"),
        (&developer, "alpha/consent", Some("expired"), "low", "401 session_expired"),
        (&developer, "alpha/consent", Some("low"), "low", "200"),
        (&developer, "alpha/consent", Some("low"), "medium", "403 trust_too_low"),
        (&developer, "alpha/consent", Some("high"), "medium", "200"),
        (&developer, "alpha/consent", Some("high"), "high", "403 trust_too_low"),
        (&admin, "alpha/consent", None, "low", "401 missing_session"),
        (&admin, "alpha/consent", Some("low"), "medium", "403 trust_too_low"),
        (&admin, "alpha/consent", Some("high"), "high", "200"),
        (&developer, "alpha/optional", None, "high", "200"),
        (&developer, "alpha/optional", Some("optional-low"), "high", "403 trust_too_low"),
    ] {
        let token = token(merged(caller.clone(), json!({"sid": session})));
        let outcome = send(stack, server, &token, call(tool)).await.outcome();
        assert_eq!(outcome, expected, "{caller} with {session:?} calls {tool}");
    }
}

async fn an_owner_opens_a_server_step_by_step(stack: &Stack) {
    let outsider = json!({"sub": OTHER, "groups": ["contractors"]});
    let callers =
        [member(USER, "alpha", "developer"), member(OTHER, "alpha", "developer"), outsider].map(token);
    for (step, visibility) in ITEMS.into_iter().enumerate() {
        if step > 0 {
            stack.set_policy(&policy(visibility)).await;
        }
        for (circle, token) in callers.iter().enumerate() {
            for body in [request("initialize", json!({})), call("read_note")] {
                let expected = if circle <= step { "200" } else { "403 not_visible" };
                assert_eq!(
                    send(stack, "alpha/hidden", token, body).await.outcome(),
                    expected,
                    "{visibility} {circle}"
                );
            }
        }
    }
}
