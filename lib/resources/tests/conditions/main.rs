//! Conditions from text to truth: tables, the limits, and agreement with cel-go and with the cel crate.

#![cfg(test)]

mod conformance;
mod generate;
mod library;
mod lists;
mod paths;
mod upgrade;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::json;
use toolgate_policy::rules::Rules;
use toolgate_policy::{Action, Caller, Circumstances, Evaluator, Fact, Item, Membership, Server};
use toolgate_resources::condition::compile;

/// Friday 2030-03-29, 23:30 UTC: two days before Europe's clocks go forward.
const NOW: i64 = 1_901_057_400_000;

/// `None` where the condition fails to evaluate: a permit with it does not apply, and a forbid does.
fn truth(source: &str, arguments: &str) -> Option<bool> {
    let caller = Caller {
        human: Some("user-1".into()),
        teams: vec![Membership::of("t1")],
        groups: vec!["eng".into()],
        claims: Fact::Known(r#"{"level":3,"amr":["mfa"]}"#.into()),
        ..Caller::default()
    };
    truth_for(&caller, source, arguments)
}

fn truth_for(caller: &Caller, source: &str, arguments: &str) -> Option<bool> {
    let when = compile(source).unwrap_or_else(|error| panic!("{source}: {error}"));
    let allows = |rules: serde_json::Value| {
        let server =
            Server::new(serde_json::from_str::<Rules>(&rules.to_string()).unwrap(), Default::default());
        let circumstances = Circumstances {
            now: NOW,
            source: Fact::Known("::ffff:10.1.2.3".parse().unwrap()),
            ..Default::default()
        };
        Evaluator::new(&server, caller, circumstances)
            .decide(Action::Use(Item::Prompt("pay"), Fact::Known(arguments)))
            .allowed
    };
    let permitted = allows(
        json!({"permits": [{"origin": {"name": "g"}, "to": [{}], "when": when, "prompts": {"effects": ["read"]}}]}),
    );
    let forbidden = !allows(
        json!({"default_allow": true, "forbids": [{"origin": {"name": "g"}, "to": {}, "kind": "prompt", "when": when}]}),
    );
    (permitted == forbidden).then_some(permitted)
}

#[test]
fn conditions_hold_fail_or_fail_to_evaluate() {
    let (holds, fails, error) = (Some(true), Some(false), None);
    for (source, arguments, expected) in [
        ("arguments.amount <= 100", r#"{"amount":100}"#, holds),
        ("arguments.amount <= 100", r#"{"amount":100.5}"#, fails),
        ("arguments.amount <= 100", r#"{"amount":1e2}"#, holds),
        ("arguments.amount <= 100", r#"{"amount":99999999999999999999}"#, fails),
        ("arguments.amount <= 100", r#"{"amount":-1e999}"#, error),
        ("arguments.amount <= 100", r#"{"amount":"5"}"#, error),
        ("arguments.amount <= 100", "{}", error),
        ("arguments.amount <= 100", "[1]", error),
        ("arguments.amount <= 9007199254740992.0", r#"{"amount":9007199254740993}"#, error),
        // The server might read another value than we did.
        ("arguments.amount <= 100", r#"{"amount":1,"amount":500}"#, error),
        ("arguments.amount <= 100", r#"{"amount":1,"Amount":500}"#, error),
        ("arguments.amount <= 100", r#"{"amount":1,"x":[{"k":1,"\u212a":2}]}"#, error),
        ("!has(arguments.force)", r#"{"Force":true}"#, error),
        ("!has(arguments.force)", "{}", holds),
        // A mistyped argument must not slip past a negation.
        ("arguments.folder != 'hr'", r#"{"folder":["hr"]}"#, error),
        ("arguments.folder != 'hr'", r#"{"folder":null}"#, error),
        ("!(arguments.folder in ['hr'])", r#"{"folder":7}"#, error),
        ("arguments.folder != null", r#"{"folder":7}"#, holds),
        ("arguments.folder in ['public', 'docs']", r#"{"f\u006flder":"d\u006fcs"}"#, holds),
        ("arguments.missing == 1 || true", "{}", holds),
        ("arguments.missing == 1 && false", "{}", fails),
        (
            "arguments.to.all(a, a.endsWith('@example.test'))",
            r#"{"to":["a@example.test","b@other.test"]}"#,
            fails,
        ),
        ("arguments.path.matches('^/srv/[a-z]+$')", r#"{"path":"/srv/notes"}"#, holds),
        ("arguments.path.matches('^/srv/[a-z]+$')", r#"{"path":"/srv/notes\n"}"#, fails),
        ("arguments.owner == caller.humanID && tool == 'pay'", r#"{"owner":"user-1"}"#, holds),
        (
            "'eng' in caller.groups && caller.teamID == 't1' && caller.claims.level > 2 && 'mfa' in caller.claims.amr",
            "{}",
            holds,
        ),
        ("caller.agentID != 'cron'", "{}", error),
        ("cidr('10.0.0.0/8').containsIP(source.ip) && source.ip == '10.1.2.3'", "{}", holds),
        ("cidr('10.0.0.0/16').containsIP(source.ip)", "{}", fails),
        (
            "now.getHours() == 23 && now.getDayOfWeek() == 5 && now.getMonth() == 2 && now.getDate() == 29",
            "{}",
            holds,
        ),
        ("now.getHours('Europe/Paris') == 0 && now.getDayOfWeek('Europe/Paris') == 6", "{}", holds),
        ("(now + duration('48h')).getHours('Europe/Paris') == 1", "{}", holds),
        ("now.getMinutes('+05:30') == 0 && now.getHours('-08:00') == 15", "{}", holds),
        ("timestamp(arguments.at).getHours('Europe/Paris') == 1", r#"{"at":"2070-01-01T00:00:00Z"}"#, error),
        ("timestamp(arguments.at) - now < duration('1h')", r#"{"at":"2030-03-30T00:00:00Z"}"#, holds),
    ] {
        assert_eq!(truth(source, arguments), expected, "{source} on {arguments}");
    }
}

#[test]
fn an_unknown_claim_is_neither_empty_nor_present() {
    let caller = Caller {
        human: Some("user-1".into()),
        claims: Fact::Known(r#"{"level":3}"#.into()),
        unknown: vec![toolgate_policy::Claim::Agent, toolgate_policy::Claim::Groups],
        withheld_claims: vec!["groups".into()],
        ..Caller::default()
    };
    for source in [
        "has(caller.agentID)",
        "'agentID' in caller",
        "caller.?agentID.hasValue()",
        "size(caller.groups) == 0",
        "has(caller.claims.groups)",
        "'x' in caller.claims.?groups.orValue([])",
    ] {
        assert_eq!(truth_for(&caller, source, "{}"), None, "{source}");
    }
    assert_eq!(truth_for(&caller, "caller.claims.level == 3 && has(caller.humanID)", "{}"), Some(true));
}

#[test]
fn scoping_a_token_neither_sheds_a_forbid_nor_gains_a_permit() {
    let teams = ["alpha", "contractors"].map(Membership::of).into();
    let scoped = Caller { teams, token_team: Some("alpha".into()), ..Caller::default() };
    assert_eq!(truth_for(&scoped, "'contractors' in caller.teams", "{}"), None);
    assert_eq!(truth_for(&scoped, "!('contractors' in caller.teams)", "{}"), None);
    assert_eq!(truth_for(&scoped, "'alpha' in caller.teams && caller.teamID == 'alpha'", "{}"), Some(true));
}

#[test]
fn a_bad_condition_is_refused_with_its_position() {
    for (source, expected) in [
        ("arguments.amount <= ", "line 1, column 21: "),
        (
            "true &&\n  argumnts.x",
            "line 2, column 3: `argumnts` is not a variable; did you mean `arguments`?",
        ),
        ("caller.human == 'x'", "there is no field `human`"),
        ("now.getHours('Mars/Olympus') < 9", "line 1, column 14: `Mars/Olympus` is not a time zone"),
        ("source.inCIDR('10.0.0.0/8')", "containsIP"),
        ("arguments.a.matches(arguments.b)", "must be written out"),
        ("arguments.a.matches('(a{100}){100}')", "the pattern cannot be used"),
        ("arguments.a.all(x, x.all(y, y.all(z, true)))", "loops are nested deeper"),
        ("arguments.a + 1", "must be true or false"),
        (&("(".repeat(500) + "true" + &")".repeat(500)), "line 1"),
        (&("1+".repeat(500) + "1 > 0"), "line 1"),
        (&("!".repeat(1021) + "true"), "limit of 1024 bytes"),
    ] {
        let error = compile(source).unwrap_err();
        assert!(error.contains(expected), "{source}: {error}");
    }
}

#[test]
fn the_deepest_condition_that_compiles_can_be_delivered() {
    let nested = |depth: usize| format!("size({}1{}) > 0", "{'k':".repeat(depth), "}".repeat(depth));
    let deepest = (1..100).take_while(|depth| compile(&nested(*depth)).is_ok()).last().unwrap();
    assert_eq!(truth(&nested(deepest), "{}"), Some(true));
}

#[test]
fn work_past_the_budget_fails_to_evaluate() {
    let numbers = |count: usize| json!({"a": vec![1; count]}).to_string();
    let pairs = "arguments.a.all(x, arguments.a.all(y, x == y))";
    assert_eq!(truth(pairs, &numbers(50)), Some(true));
    assert_eq!(truth(pairs, &numbers(5000)), None);
    assert_eq!(truth("!arguments.a.exists(x, arguments.a.exists(y, x != y))", &numbers(5000)), None);

    // Large arguments are no obstacle to an ordinary condition.
    let large = json!({"amount": 1, "text": "x".repeat(4 << 20)}).to_string();
    assert_eq!(truth("arguments.amount < 5 && size(arguments.text) > 5", &large), Some(true));
    assert_eq!(truth("arguments.text.matches('x*y')", &large), None);
}

/// Expressions that are well typed, where the two must agree, errors included.
fn typed_expression() -> impl Strategy<Value = String> {
    let int = select(vec![
        "0",
        "1",
        "-3",
        "7",
        "9223372036854775807",
        "arguments.n",
        "arguments.gone",
        "size(arguments.s)",
        "arguments.l[1]",
        "arguments.l[5]",
    ]);
    let int = int.prop_map(str::to_owned).prop_recursive(2, 6, 2, |int| {
        (int.clone(), select(vec!["+", "-", "*", "/", "%"]), int)
            .prop_map(|(a, op, b)| format!("({a} {op} {b})"))
    });
    let text = select(vec![
        "''",
        "'ab'",
        "'b'",
        "arguments.s",
        "(arguments.s + 'b')",
        "string(arguments.n)",
        "arguments.m['k']",
    ]);
    let comparison = || select(vec!["==", "!=", "<", "<=", ">", ">="]);
    let leaf = prop_oneof![
        (int.clone(), comparison(), int.clone()).prop_map(|(a, op, b)| format!("{a} {op} {b}")),
        (text.clone(), comparison(), text.clone()).prop_map(|(a, op, b)| format!("{a} {op} {b}")),
        (text.clone(), select(vec!["contains", "startsWith", "endsWith"]), text)
            .prop_map(|(a, name, b)| format!("{a}.{name}({b})")),
        (select(vec!["all", "exists", "exists_one"]), comparison(), int.clone())
            .prop_map(|(name, op, b)| format!("arguments.l.{name}(x, 6 / x {op} {b})")),
        int.prop_map(|a| format!("{a} in arguments.l.filter(x, x > 0).map(x, x - 1)")),
        select(vec![
            "has(arguments.n)",
            "has(arguments.gone)",
            "'k' in arguments.m",
            "arguments.l == [2, 0, 3]",
            "arguments.n < 2.5"
        ])
        .prop_map(str::to_owned),
    ];
    leaf.prop_recursive(3, 8, 3, |test| {
        prop_oneof![
            (test.clone(), select(vec!["&&", "||"]), test.clone())
                .prop_map(|(a, op, b)| format!("({a}) {op} ({b})")),
            test.clone().prop_map(|a| format!("!({a})")),
            [test.clone(), test.clone(), test].prop_map(|[a, b, c]| format!("({a}) ? ({b}) : ({c})")),
        ]
    })
}

#[test]
fn well_typed_conditions_mean_what_they_mean_to_the_cel_crate() {
    #[derive(serde::Serialize)]
    struct Arguments {
        n: i64,
        s: &'static str,
        l: [i64; 3],
        m: serde_json::Value,
    }
    let arguments = Arguments { n: 2, s: "ab", l: [2, 0, 3], m: json!({"k": "b"}) };
    let config =
        Config { cases: 300, rng_seed: RngSeed::Fixed(2026), failure_persistence: None, ..Config::default() };
    let compare = move || {
        let mut context = cel::Context::default();
        context.add_variable("arguments", &arguments).unwrap();
        let outcome = TestRunner::new(config).run(&typed_expression(), |source| {
            let theirs = cel::Program::compile(&source)
                .unwrap()
                .execute(&context)
                .ok()
                .map(|value| value == cel::Value::Bool(true));
            prop_assert_eq!(truth(&source, &serde_json::to_string(&arguments).unwrap()), theirs);
            Ok(())
        });
        outcome.unwrap();
    };
    std::thread::Builder::new().stack_size(64 << 20).spawn(compare).unwrap().join().unwrap();
}
