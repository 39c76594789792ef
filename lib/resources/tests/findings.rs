//! What `toolgate check` says of rules that do nothing, or that cover more than they once did.

#![cfg(test)]

use serde_json::{Value, json};
use toolgate_policy::{Action, Caller, Evaluator, Fact, Item, ServerId};
use toolgate_resources::catalog::Catalog;
use toolgate_resources::manifest::Manifests;
use toolgate_resources::types::Kind;

fn object(kind: Kind, name: &str, mut spec: Value, more: Value) -> Value {
    spec.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    json!({"apiVersion": kind.api_version(), "kind": kind.name(), "metadata": {"name": name}, "spec": spec})
}

fn server(more: Value) -> Value {
    let tools = json!([
        {"name": "read_note", "sideEffect": "read", "arguments": ["folder", "id"]},
        {"name": "read_it's.all", "sideEffect": "read"},
        {"name": "drop_notes", "sideEffect": "destructive", "arguments": []},
    ]);
    object(Kind::Server, "notes", json!({"tools": tools}), more)
}

fn grant(name: &str, more: Value) -> Value {
    let spec = json!({
        "serverRef": {"name": "notes"}, "subject": {"humanID": "u", "teamID": "t"},
        "allowedSideEffects": ["read", "destructive"], "covers": ["tools", "prompts", "resources"],
    });
    object(Kind::Grant, name, spec, more)
}

fn policy(more: Value) -> Value {
    object(Kind::Policy, "p", json!({"targetRef": {"name": "notes"}}), more)
}

fn writer() -> Value {
    json!({"kind": "ClusterPlatformRole", "name": "writer"})
}

fn binding(kind: Kind, from: Value) -> Value {
    object(kind, "b", json!({"bindings": [{"roleRef": writer(), "from": from}]}), json!({}))
}

fn rule(name: &str, decision: &str) -> Value {
    json!({"name": name, "decision": decision})
}

fn load(objects: &[Value]) -> (Manifests, Catalog) {
    let manifests = Manifests::from_reader("f", Value::from(objects).to_string().as_bytes(), "a");
    let catalog = Catalog::new(Default::default(), manifests.objects.iter().map(|one| one.object.clone()));
    (manifests, catalog)
}

fn told(severity: &str, objects: &[Value]) -> Vec<String> {
    let (manifests, catalog) = load(objects);
    let all = [manifests.findings(&catalog, 0), manifests.overruled_allows(&catalog), manifests.diagnostics]
        .concat();
    assert!(all.iter().all(|one| !one.problem.is_error()), "{all:?}");
    all.iter().filter(|one| one.problem.severity() == severity).map(|one| one.problem.to_string()).collect()
}

/// The objects must draw one finding that starts with `expected`, or none if that is empty.
#[track_caller]
fn assert_told(severity: &str, objects: &[Value], expected: &str) {
    let all = told(severity, objects);
    let is_right =
        all.len() == usize::from(!expected.is_empty()) && all.iter().all(|one| one.starts_with(expected));
    assert!(is_right, "expected `{expected}`, got {all:#?} for {}", objects[objects.len() - 1]);
}

#[test]
fn a_grant_that_does_less_or_more_than_it_seems_to_is_a_warning() {
    let when = |name: &str, decision: &str, when: &str| json!({"toolRules": [{"name": name, "decision": decision, "when": when}]});
    for (spec, expected) in [
        (json!({"toolRules": [rule("drop_*", "deny")]}), ""),
        (
            json!({"toolRules": [rule("delete_*", "deny")]}),
            "spec.toolRules[0].name: `delete_*` matches no tool",
        ),
        (
            json!({"promptRules": [rule("a*", "allow")]}),
            "spec.promptRules[0].name: `a*` is not a pattern in an allow",
        ),
        (
            json!({"resourceRules": [{"uri": "db://*/x", "decision": "allow"}]}),
            "spec.resourceRules[0].uri: `db://*/x` is not a pattern",
        ),
        (
            json!({"resourceRules": [{"uri": "db://hr/{id}", "decision": "allow"}]}),
            "spec.resourceRules[0].uri: `db://hr/{id}` allows only that exact text",
        ),
        (json!({"resourceRules": [{"uri": "db://hr/{id}", "decision": "deny"}]}), ""),
        (
            json!({"subject": {"humanID": "*"}}),
            "spec.subject.humanID: `*` is not a pattern, so it matches nobody",
        ),
        (json!({"subject": {"agentID": "bot-*"}}), "spec.subject.agentID: `bot-*` is not a pattern"),
        (json!({"promptRules": []}), "spec.promptRules: is empty, so it allows nothing"),
        (
            json!({"promptRules": [rule("p", "allow")], "covers": ["tools"]}),
            "spec.promptRules[0]: this rule can never allow `p`: covers lacks prompts",
        ),
        (
            json!({"promptRules": [rule("p", "allow")], "allowedSideEffects": ["destructive"]}),
            "spec.promptRules[0]: this rule can never allow `p`: allowedSideEffects lacks read",
        ),
        (when("read_note", "allow", "arguments.folder == 'x' && has(arguments.id)"), ""),
        (
            when("read_note", "allow", "arguments.foldr == 'x'"),
            "spec.toolRules[0].when: `read_note` has no argument `foldr`; did you mean `folder`?",
        ),
        (
            when("drop_*", "deny", "has(arguments.force)"),
            "spec.toolRules[0].when: `drop_notes` has no argument `force`",
        ),
        (when("read_*", "deny", "has(arguments.force)"), ""),
        (
            json!({"when": "arguments.x == 1", "toolRules": [rule("read_note", "allow"), rule("drop_notes", "allow")]}),
            "spec.when: none of these tools has an argument `x`",
        ),
    ] {
        assert_told("warning", &[server(json!({})), grant("g", spec)], expected);
    }
}

#[test]
fn a_restriction_that_makes_a_server_judge_more_than_calls_is_a_warning() {
    let lenient = server(json!({"policy": {"enforceOn": "call_tool"}}));
    for (spec, expected) in [
        (json!({"toolRules": [rule("read_note", "allow")]}), ""),
        (
            json!({"promptRules": [rule("p", "deny")]}),
            "spec: this object restricts prompts, resources or lists",
        ),
    ] {
        assert_told("warning", &[lenient.clone(), grant("g", spec)], expected);
    }
}

#[test]
fn a_deny_that_hands_the_other_tools_to_the_servers_default_is_a_warning() {
    let open = server(json!({"policy": {"defaultDecision": "allow"}}));
    for (effects, expected) in [(json!(["read"]), "spec.toolRules: has only denies"), (json!([]), "")] {
        let spec = json!({"allowedSideEffects": effects, "toolRules": [rule("read_note", "deny")]});
        assert_told("warning", &[open.clone(), grant("g", spec)], expected);
    }
}

#[test]
fn the_condition_that_is_offered_for_a_star_in_an_allow_does_what_the_star_meant() {
    for (pattern, expected) in [
        ("read_*", [true, true, false]),
        ("*notes", [false, false, true]),
        ("*'s.*", [false, true, false]),
        ("r*'s.a*l", [false, true, false]),
    ] {
        let warnings =
            told("warning", &[server(json!({})), grant("g", json!({"toolRules": [rule(pattern, "allow")]}))]);
        let when: String = serde_saphyr::from_str(warnings[0].split_once("when: ").unwrap().1).unwrap();
        let (_, catalog) =
            load(&[server(json!({})), grant("g", json!({"subject": {"humanID": "u"}, "when": when}))]);
        let (notes, caller) = (
            catalog.server(&ServerId::new("a", "notes")).unwrap(),
            Caller { human: Some("u".into()), ..Caller::default() },
        );
        let evaluator = Evaluator::new(&notes, &caller, Default::default());
        let allowed = ["read_note", "read_it's.all", "drop_notes"]
            .map(|tool| evaluator.decide(Action::Use(Item::Tool(tool), Fact::Absent)).allowed);
        assert_eq!(allowed, expected, "{when}");
    }
}

#[test]
fn an_allow_that_a_deny_always_covers_is_a_warning() {
    let allow = json!({"toolRules": [rule("drop_notes", "allow")], "expiresAt": "2099-01-01T00:00:00Z"});
    let other = |more: Value| {
        let mut deny = grant("d", more);
        deny["spec"].as_object_mut().unwrap().entry("toolRules").or_insert(json!([rule("drop_*", "deny")]));
        deny
    };
    let always = "spec.toolRules[0]: this rule can never allow `drop_notes`: ";
    for (deny, by) in [
        (other(json!({})), Some("MCPAccessGrant/d")),
        (
            other(json!({"subject": {"teamID": "t"}, "expiresAt": "2099-01-01T00:00:00Z"})),
            Some("MCPAccessGrant/d"),
        ),
        (policy(json!({"deny": [{"actions": ["call_tool"]}]})), Some("ToolhiveAuthorizationPolicy/p")),
        (other(json!({"subject": {"humanID": "u", "agentID": "a", "teamID": "t"}})), None),
        (other(json!({"expiresAt": "2098-01-01T00:00:00Z"})), None),
        (other(json!({"disabled": true})), None),
        (
            other(
                json!({"toolRules": [{"name": "drop_*", "decision": "deny", "when": "now.getHours() > 0"}]}),
            ),
            None,
        ),
        (policy(json!({"deny": [{"actions": ["list_tools"]}]})), None),
    ] {
        let expected = by.map(|by| format!("{always}{by} always denies it")).unwrap_or_default();
        assert_told("warning", &[server(json!({})), grant("g", allow.clone()), deny], &expected);
    }
    for (allowed, denied, is_covered) in [
        ("db://hr/pay/*", "db://hr/*", true),
        ("db://hr/7", "db://hr/{id}", true),
        ("db://*", "db://hr/*", false),
    ] {
        let rules = json!({"resourceRules": [{"uri": allowed, "decision": "allow"}, {"uri": denied, "decision": "deny"}]});
        let expected = if is_covered { "spec.resourceRules[0]: this rule can never allow" } else { "" };
        assert_told("warning", &[server(json!({})), grant("g", rules)], expected);
    }
    let restricted = json!({
        "bindings": [{"roleRef": writer(), "ruleRestrictions": [{"tools": ["drop_notes"]}]}],
        "deny": [{"actions": ["call_tool"], "tools": ["drop_*"]}],
    });
    let objects =
        [server(json!({})), binding(Kind::Binding, json!([{"authenticated": true}])), policy(restricted)];
    assert_told(
        "warning",
        &objects,
        "spec.bindings[0].ruleRestrictions[0].tools[0]: this rule can never allow",
    );
}

#[test]
fn a_subject_that_the_servers_mode_cannot_produce_is_a_warning() {
    let oauth = json!({"mode": "oauth", "issuerURL": "https://idp.example.test", "resourceURL": "https://mcp.example.test"});
    let mtls = json!({"mode": "mtls", "trustDomain": "example.test"});
    let (groups, teams) = (json!({"groups": ["g"]}), json!({"teams": ["a"]}));
    for (auth, kind, from, why) in [
        (json!({}), Kind::Binding, json!([groups, teams]), "auth.groupsHeader"),
        (json!({"groupsHeader": "x-g"}), Kind::Binding, json!([groups]), ""),
        (json!({"groupsHeader": "x-g"}), Kind::Binding, json!([{"roles": ["r"]}]), "auth.rolesHeader"),
        (json!({"groupsHeader": "x-g"}), Kind::Binding, json!([{"groups": ["cn=a,dc=b"]}]), "a comma"),
        (json!({}), Kind::Binding, json!([{"teams": ["a", "b"]}]), "several teams"),
        (json!({}), Kind::Binding, json!([{"teamRole": "dev"}]), "only a token"),
        (oauth.clone(), Kind::Binding, json!([{"teamRole": "dev"}]), "teamID"),
        (oauth, Kind::Binding, json!([groups]), ""),
        (mtls.clone(), Kind::Binding, json!([groups]), "mtls"),
        (json!({}), Kind::ClusterBinding, json!([groups]), "auth.groupsHeader"),
        (json!({}), Kind::ClusterBinding, json!([groups, teams]), ""),
    ] {
        let objects = [
            server(json!({"auth": auth})),
            policy(json!({"bindings": [{"roleRef": writer()}]})),
            binding(kind, from.clone()),
        ];
        let all = told("warning", &objects);
        assert_eq!(all.len(), usize::from(!why.is_empty()), "{from}: {all:?}");
        assert!(
            all.iter().all(|one| one.contains("matches nobody on this server") && one.contains(why)),
            "{all:?}"
        );
    }
    let mut everywhere = binding(Kind::ClusterBinding, json!([groups]));
    everywhere["spec"]["bindings"][0]["allServers"] = true.into();
    assert_told(
        "warning",
        &[server(json!({})), everywhere],
        "spec.bindings[0].from[0]: matches nobody on any server",
    );
    assert_told(
        "warning",
        &[binding(Kind::Binding, json!([{"groups": ["*"]}]))],
        "spec.bindings[0].from[0]: `*` is not a pattern",
    );
    let foreign = grant("g", json!({"subject": {"agentID": "spiffe://other.test/a"}}));
    assert_told(
        "warning",
        &[server(json!({"auth": mtls})), foreign],
        "spec.subject: matches nobody on this server",
    );
}

#[test]
fn a_condition_or_a_prompts_name_that_cannot_work_on_this_server_is_a_warning() {
    let deny = |when: &str| policy(json!({"deny": [{"actions": ["call_tool"], "when": when}]}));
    let notes = server(json!({"prompts": [{"name": "greeting"}], "auth": {"rolesHeader": "x-roles"}}));
    for (object, expected) in [
        (deny("'contractors' in caller.groups"), "spec.deny[0].when: caller.groups is never given here"),
        (deny("has(caller.claims.guest)"), "spec.deny[0].when: callers have no scopes or claims"),
        (deny("'guest' in caller.roles"), ""),
        (deny("false"), "spec.deny[0].when: never holds"),
        (
            grant("g", json!({"when": "tool in ['read_note', 'drop_note']"})),
            "spec.when: the server declares no tool `drop_note`",
        ),
        (grant("g", json!({"when": "tool == 'greeting' || tool != 'db://hr'"})), ""),
        (
            grant("g", json!({"promptRules": [rule("greting", "deny")]})),
            "spec.promptRules[0].name: the server declares no prompt",
        ),
        (
            {
                let mut grant = grant("g", json!({"toolRules": [rule("drop_notes", "deny")]}));
                grant["spec"].as_object_mut().unwrap().remove("covers");
                grant
            },
            "spec.toolRules: has only denies, so allowedSideEffects allows no tool, and all prompts",
        ),
    ] {
        assert_told("warning", &[notes.clone(), object], expected);
    }
}
