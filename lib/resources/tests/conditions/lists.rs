//! An evaluator that is asked about many items keeps values and builds indexes. Its answers stay those of a new one.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::{Value, json};
use toolgate_policy::{Action, Caller, Circumstances, Claim, Evaluator, Fact, Item, Membership, Server};
use toolgate_resources::condition::compile;

const CONDITIONS: [&str; 10] = [
    "true",
    "'t2' in caller.teams",
    "tool != 'ab' && 't2' in caller.teams",
    "caller.groups.exists(g, g.matches('^ext$'))",
    "caller.groups.exists(g, tool.startsWith(g))",
    "tool in caller.groups.map(g, g + 'b')",
    "['a', 'ext'].exists(p, tool.contains(p) && caller.groups.exists(g, g == p))",
    "['a', 'b'].exists(p, caller.groups.exists(g, g == 'a') && tool.endsWith(p))",
    "arguments.n < 2 || size(caller.groups) > 1",
    "caller.claims.level > 2 || tool == 'a'",
];
const PATTERNS: [&str; 14] = [
    "a",
    "ab",
    "a*",
    "*b",
    "a*c",
    "*",
    "db://a/*",
    "db://a/b",
    "db://a/b/*",
    "db://*/b",
    "db://a/{id}",
    "db://a/?x=1",
    "file:///a/*",
    "https://a.test/*",
];
const NAMES: [&str; 5] = ["a", "ab", "abc", "b", "ext"];
const URIS: [&str; 11] = [
    "db://a",
    "db://a/b",
    "db://a/b/c",
    "DB://A/%62",
    "db://a?y=2&x=1",
    "db://c/b",
    "db://c/../a",
    "file://host/a/b",
    "http://a.test:80/b",
    "https://0x7f.1/b",
    "other:a",
];

fn callers() -> Vec<Caller> {
    let in_groups = |groups: &[&str]| Caller {
        human: Some("user-1".into()),
        teams: vec![Membership::of("t1"), Membership::of("t2")],
        groups: groups.iter().map(|group| (*group).to_owned()).collect(),
        claims: Fact::Known(r#"{"level":3}"#.into()),
        ..Caller::default()
    };
    vec![
        in_groups(&["a", "b"]),
        in_groups(&["a|ext"]),
        Caller { token_team: Some("t1".into()), ..in_groups(&["ext"]) },
        Caller { unknown: vec![Claim::Groups], claims: Fact::Absent, ..in_groups(&["b"]) },
    ]
}

fn rules() -> impl Strategy<Value = Value> {
    let rule = || {
        let kind = select(&["tool", "prompt", "resource"][..]);
        (kind, proptest::sample::subsequence(&PATTERNS[..], 0..4), select(&CONDITIONS[..]))
    };
    let declared = vec((select(&PATTERNS[..]), select(&["private", "public"][..])), 0..3);
    (any::<bool>(), vec(rule(), 0..8), vec(rule(), 0..4), declared).prop_map(|(allows, permits, forbids, declared)| {
        let permits = permits.into_iter().enumerate().map(|(at, (kind, mut names, when))| {
            names.sort_unstable();
            let only = (!names.is_empty()).then(|| Value::from_iter(names.iter().map(|name| json!({"name": name}))));
            let to = if at % 2 == 0 { json!({}) } else { json!({"groups": ["a"]}) };
            let cover = json!({"effects": ["read"], "only": only});
            json!({"origin": {"name": format!("p{at}")}, "to": [to], "when": compile(when).unwrap(), format!("{kind}s"): cover})
        });
        let forbids = forbids.into_iter().enumerate().map(|(at, (kind, names, when))| {
            let only = (!names.is_empty()).then_some(names);
            json!({"origin": {"name": format!("f{at}")}, "to": {}, "kind": kind, "only": only, "when": compile(when).unwrap()})
        });
        let exposures = declared.into_iter().map(|(name, to)| (name, json!({"visibility": to})));
        let tools = exposures.clone().map(|(name, exposure)| (name, json!({"effect": "read", "exposure": exposure})));
        json!({
            "default_allow": allows, "permits": Value::from_iter(permits), "forbids": Value::from_iter(forbids),
            "tools": Value::from_iter(tools), "prompts": Value::from_iter(exposures.clone()), "resources": Value::from_iter(exposures),
        })
    })
}

#[test]
fn an_answer_does_not_depend_on_earlier_questions() {
    let named = NAMES.into_iter().flat_map(|name| [Item::Tool(name), Item::Prompt(name)]);
    let templates = ["db://a/{id}", "db://{table}/b"].map(Item::Template);
    let items = named.chain(URIS.map(Item::Resource)).chain(templates);
    let actions = Vec::from_iter(items.flat_map(|item| {
        [
            Action::List(item),
            Action::Use(item, Fact::Known(r#"{"n":1}"#)),
            Action::Use(item, Fact::Known(r#"{"n":2}"#)),
        ]
    }));
    let config =
        Config { cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let outcome = TestRunner::new(config).run(&rules(), |rules| {
        let server = Server::new(serde_json::from_str(&rules.to_string()).unwrap(), Default::default());
        for caller in callers() {
            let evaluator = || Evaluator::new(&server, &caller, Circumstances::default());
            let shared = evaluator();
            for action in actions.iter().chain(&actions[..9]) {
                prop_assert_eq!(
                    shared.decide(*action),
                    evaluator().decide(*action),
                    "{:?} {:?}",
                    action,
                    caller
                );
            }
        }
        Ok(())
    });
    outcome.unwrap();
}
