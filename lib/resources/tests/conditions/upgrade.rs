//! A stored condition that is now refused lets its object permit no more than it did.

use serde_json::{Value, json};
use toolgate_policy::{Action, Caller, Circumstances, Evaluator, Fact, Item, ServerId};
use toolgate_resources::catalog::Catalog;
use toolgate_resources::condition::compile;
use toolgate_resources::manifest::Manifests;
use toolgate_resources::types::When;

/// It compiled in version 0.1.0, where `\<` was the start of a word.
const RETIRED: &str = r"arguments.text.matches(r'\<admin')";

#[test]
fn only_a_refused_condition_that_once_compiled_is_retired() {
    // `None` is for a condition that compiles.
    for (source, expected) in [
        ("arguments.n * 1.5 <= 100u && caller.agentID != null && tool in ['a', 1]", None),
        ("now < timestamp('2030-01-01T00:00:00.5+01:00') + duration('1.5h')", None),
        (r"string(arguments.n).matches(r'(?i)^[a-z]\s.{1,100}$')", None),
        ("caller.groups.contains('eng') && tool.nope()", Some(false)),
        ("caller.groups.contains(tool.trim())", Some(false)),
        ("tool + 'a'", Some(false)),
        (RETIRED, Some(true)),
        ("caller.groups.contains('eng')", Some(true)),
        ("exists(caller.groups, g, startsWith(g, 'a'))", Some(true)),
        ("now < timestamp('2030-01-01 00:00:00Z')", Some(true)),
        ("tool.trim() == 'a'", None),
        ("arguments.?a.orValue(true)", None),
        ("tool.matches('^.{1,255}$')", None),
        ("cidr(arguments.range).containsIP(source.ip)", None),
        ("duration('1m1h') > duration('0')", None),
        ("string(now) != ''", None),
        ("string(double(arguments.n)) != ''", None),
        ("duration('1h').getHours() == 1", None),
        ("(now - timestamp(arguments.at)).getSeconds() < 60", None),
        ("timestamp(arguments.at) > now", None),
        ("duration('1us') > duration('0')", None),
    ] {
        let when: When = serde_json::from_value(json!(source)).unwrap();
        assert_eq!(when.error.map(|error| error.is_retired), expected, "{source}");
    }
}

/// An older filter refuses a policy that has anything it does not know.
#[test]
fn a_condition_that_means_the_same_is_delivered_as_it_was() {
    let tool = json!({"variable": "tool"});
    for (source, expected) in [
        ("tool.matches('a')", json!({"matches": [tool, {"text": "a", "size": 512}]})),
        ("cidr('10.0.0.1/8').containsIP(tool)", json!({"within": [tool, "10.0.0.1/8"]})),
        ("size(tool) < 2u", json!({"call": ["less", [{"call": ["size", [tool]]}, {"int": 2}]]})),
        ("string(tool) != null", json!({"call": ["not_equal", [{"call": ["string", [tool]]}, "null"]]})),
    ] {
        assert_eq!(json!(compile(source).unwrap().expr), expected);
    }
}

/// A server with the tools `a` and `b`, and one grant to the same person for each spec.
fn catalog(grants: &[Value]) -> (Catalog, Vec<String>) {
    let object = |kind: &str, name: String, spec: Value| json!({"apiVersion": "mcpruntime.org/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec});
    let tools = ["a", "b"].map(|name| json!({"name": name, "sideEffect": "read"}));
    let mut text = object("MCPServer", "s".into(), json!({"tools": tools})).to_string();
    for (at, grant) in grants.iter().enumerate() {
        let mut spec =
            json!({"serverRef": {"name": "s"}, "subject": {"humanID": "u"}, "allowedSideEffects": ["read"]});
        spec.as_object_mut().unwrap().extend(grant.as_object().unwrap().clone());
        text += &format!("\n---\n{}", object("MCPAccessGrant", format!("g{at}"), spec));
    }
    let manifests = Manifests::from_reader("f", text.as_bytes(), "n");
    assert!(!manifests.has_errors());
    let catalog = Catalog::new(Default::default(), manifests.objects.iter().map(|one| one.object.clone()));
    let findings = manifests.findings(&catalog, 0).into_iter().map(|finding| finding.problem);
    let told = findings
        .map(|problem| format!("{} {}: {problem}", problem.severity(), problem.kind.as_str()))
        .collect();
    (catalog, told)
}

fn allowed(grants: &[Value]) -> String {
    let server = catalog(grants).0.server(&ServerId::new("n", "s")).unwrap();
    let caller = Caller { human: Some("u".into()), ..Caller::default() };
    let evaluator = Evaluator::new(&server, &caller, Circumstances::default());
    let arguments = r#"{"text":"admin"}"#;
    let allows =
        |tool: &&str| evaluator.decide(Action::Use(Item::Tool(tool), Fact::Known(arguments))).allowed;
    ["a", "b"].into_iter().filter(allows).collect()
}

fn allow(tool: &str, when: &str) -> Value {
    json!({"name": tool, "decision": "allow", "when": when})
}

#[test]
fn a_condition_that_is_now_refused_leaves_the_rest_of_its_grant_in_force() {
    let grant = [json!({"toolRules": [allow("a", RETIRED), allow("b", "true")]})];
    assert_eq!(allowed(&grant), "b");
    let told = catalog(&grant).1.join("\n");
    assert!(
        told.starts_with("error InvalidCondition: spec.toolRules[0].when") && told.contains("stays in force"),
        "{told}"
    );

    let deny = json!({"name": "a", "decision": "deny", "when": "caller.groups.contains('eng')"});
    assert_eq!(allowed(&[json!({"toolRules": [deny, allow("a", "true"), allow("b", "true")]})]), "b");

    // A condition that never compiled still stops the grant, however many errors come before it.
    let mut rules = vec![allow("a", RETIRED); 101];
    rules.extend([allow("a", "nope"), allow("b", "true")]);
    assert_eq!(allowed(&[json!({"toolRules": rules})]), "");
}

#[test]
fn a_rule_under_a_refused_condition_still_raises_the_required_trust() {
    let strict = |when| json!({"name": "a", "decision": "allow", "requiredTrust": "high", "when": when});
    for refused in [
        json!({"maxTrust": "medium", "toolRules": [strict(RETIRED)]}),
        json!({"maxTrust": "medium", "when": RETIRED, "toolRules": [strict("true")]}),
    ] {
        assert_eq!(allowed(&[refused.clone(), json!({"maxTrust": "medium"})]), "b", "{refused}");
        assert_eq!(allowed(&[refused.clone(), json!({"maxTrust": "high"})]), "ab", "{refused}");
    }
    assert_eq!(allowed(&[json!({"maxTrust": "high", "toolRules": [strict(RETIRED)]})]), "");
}

#[test]
fn a_condition_that_compiles_draws_no_note() {
    let grant = [json!({"toolRules": [allow("a", "arguments.text.trim() == 'admin'")]})];
    assert_eq!(allowed(&grant), "a");
    assert_eq!(catalog(&grant).1, [""; 0]);
}
