//! What the comparison with cel-go cannot show: the words of errors, the caller, unknown facts and the budget.

use serde_json::json;
use toolgate_policy::rules::Rules;
use toolgate_policy::{Action, Assume, Caller, Circumstances, Evaluator, Fact, Item, Server};
use toolgate_resources::condition::compile;

use crate::truth;

#[test]
fn what_could_never_hold_is_refused_with_what_to_write() {
    for (source, expected) in [
        ("caller.groups.contains('eng')", r#"write "eng" in caller.groups"#),
        ("caller['roles'].contains('eng')", r#"write "eng" in "#),
        ("caller.groups == 'eng'", r#"write "eng" in caller.groups"#),
        ("caller.groups.eng", r#"write "eng" in "#),
        ("caller.scopes.startsWith('a')", r#"write caller.scopes.exists(x, x.startsWith("a"))"#),
        ("'@' in caller.humanID", r#"write caller.humanID.contains("@")"#),
        ("caller.agentID == null", "write has("),
        ("caller.humanID", "must be true or false"),
        ("caller.groups.exists(g, g == 1)", "write string(1) or int(g)"),
        ("arguments.at < now", "write timestamp(arguments.at)"),
        ("now > '2030-01-01T00:00:00Z'", r#"write timestamp("2030-01-01T00:00:00Z")"#),
        ("now + arguments.ttl > now", "write duration(arguments.ttl)"),
        ("arguments.at.getHours() < 9", "write timestamp(arguments.at).getHours()"),
        ("arguments.u.getHost() == 'a'", "write url(arguments.u).getHost()"),
        ("source.ip.isLoopback()", "write ip(source.ip).isLoopback()"),
        ("ip(source.ip) == '10.0.0.1'", r#"write ip("10.0.0.1")"#),
        ("arguments.?x == 1", ".orValue("),
        ("arguments.x.orValue(1) == 1", "`.?`"),
        ("size(tool) * 1.5 > 3", "write double("),
        ("contains(tool, 'a')", "write string.contains(string)"),
        ("duration('1h').getHours('UTC') == 1", "duration.getHours()"),
        ("duration('1 hour') > duration('0')", "is not a duration such as 90m"),
        ("cidr('10.0.0.0/08').containsIP(source.ip)", "is not a CIDR"),
        ("now.getHours('europe/paris') < 9", "write `Europe/Paris`"),
        ("1u - 2u < 0", "without `u`"),
        ("tool.startswith('a')", "did you mean `startsWith`?"),
        (r"tool.matches(r'\<\?php')", r"write `<` for that character, or `\b`"),
        (r"tool.matches(r'\pL')", "list the ranges"),
        ("tool.matches('(?i)café')", "(?i) covers ASCII only"),
        ("tool.matches('(?x) a')", "only the flags i, m, s and U"),
        ("tool.matches('[a-z&&b]')", r"`\&`"),
        ("tool.matches('[--a]')", r"`\-`"),
        ("tool.matches('a{1, 2}')", r"write `\{`"),
    ] {
        let error = compile(source).expect_err(source);
        assert!(error.contains(expected), "{source}: {error}");
    }
}

#[test]
fn each_departure_from_cel_fails_to_evaluate() {
    for (source, arguments) in [
        ("arguments.?force.orValue(false) == false", r#"{"Force":true}"#),
        ("!arguments[?'a'].b.hasValue()", r#"{"a":{"B":1}}"#),
        ("!has(arguments.?a.b)", r#"{"a":{"B":1}}"#),
        ("!arguments.?a.?b.hasValue()", r#"{"a":[{"b":1}]}"#),
        ("!('admin' in url(arguments.u).getQuery())", r#"{"u":"/?Admin=1"}"#),
        ("!sets.intersects(arguments.l, ['hr'])", r#"{"l":[["hr"]]}"#),
        ("arguments.l.indexOf('hr') < 0", r#"{"l":[["hr"]]}"#),
        ("arguments.l.max() < 5", r#"{"l":[1,"9"]}"#),
        ("string(arguments.n) != '5'", r#"{"n":5.5}"#),
        ("double(arguments.n) != 1.0", r#"{"n":"NaN"}"#),
        (r"arguments.s.matches(r'rm\s')", r#"{"s":"rm\u000b"}"#),
        ("arguments.s.matches('(?si)kill')", r#"{"s":"\u212aill"}"#),
    ] {
        assert_eq!(truth(source, arguments), None, "{source} on {arguments}");
    }
    assert_eq!(truth("arguments.s.matches('(?:kill)')", r#"{"s":"\u212aill\u000b"}"#), Some(false));
    assert_eq!(truth("arguments.n * 1.5 == 3", r#"{"n":2}"#), Some(true));
}

#[test]
fn an_unknown_fact_is_never_taken_for_an_absent_one() {
    let caller = Caller { human: Some("user-1".into()), claims: Fact::Unknown, ..Caller::default() };
    for source in [
        "caller.?claims.hasValue()",
        "caller.?claims.?level.orValue(0) == 0",
        "caller[?'claims'].level.or(optional.of(1)).hasValue()",
        "has(caller.?claims.level)",
        "has(source.ip)",
        "'ip' in source",
        "source.?ip.orValue('') == ''",
        "isIP(source.ip)",
        "arguments.?x.orValue(true)",
        "sets.intersects(caller.claims.amr, ['mfa'])",
        "tool.replace('a', arguments.x).split(',').join() == ''",
    ] {
        let permit = json!({"origin": {"name": "g"}, "to": [{}], "when": compile(source).unwrap(), "prompts": {"effects": ["read"]}});
        let rules: Rules = serde_json::from_str(&json!({"permits": [permit]}).to_string()).unwrap();
        let server = Server::new(rules, Default::default());
        let allowed = [Assume::Best, Assume::Worst].map(|assume| {
            let circumstances = Circumstances { source: Fact::Unknown, assume, ..Default::default() };
            Evaluator::new(&server, &caller, circumstances)
                .decide(Action::Use(Item::Prompt("p"), Fact::Unknown))
                .allowed
        });
        assert_eq!(allowed, [true, false], "{source}");
    }
}

#[test]
fn a_limit_on_length_fits_the_budget() {
    for (pattern, most) in [("^.{1,255}$", 255), ("^.{1,1000}$", 1000), ("^.[^/]{0,254}$", 255)] {
        for length in [1, 255, 256, 1000, 1001, 10_000] {
            let arguments = json!({"s": "é".repeat(length)}).to_string();
            let matches = truth(&format!("arguments.s.matches('{pattern}')"), &arguments);
            assert_eq!(matches, Some(length <= most), "{pattern} on {length} characters");
        }
    }
    // These can be in every copy of the repeated part at once, so they pay for all of them.
    for pattern in [".{1,255}$", "^.{1,255}$|b", "^a*.{1,255}$", "^{0,1000}b"] {
        let arguments = json!({"s": "a".repeat(10_000)}).to_string();
        assert_eq!(truth(&format!("arguments.s.matches('{pattern}')"), &arguments), None, "{pattern}");
    }
}

#[test]
fn every_library_draws_on_the_budget() {
    let arguments = |count: usize| {
        let numbers = Vec::from_iter(0..count);
        json!({"s": "a,".repeat(count), "u": "/?".to_owned() + &"a&".repeat(count), "l": numbers}).to_string()
    };
    for test in [
        "arguments.s.replace('', arguments.s) != ''",
        "arguments.l.map(x, 'a').join(arguments.s) != ''",
        "sets.contains(arguments.l, arguments.l)",
        "arguments.l.all(x, size(arguments.s.split(',')) > 0)",
        "arguments.l.all(x, arguments.s.lastIndexOf('b') < 0)",
        "arguments.l.all(x, arguments.s.trim() != '')",
        "arguments.l.all(x, isURL(arguments.u))",
        "arguments.l.all(x, string(now) != string(double(x)))",
    ] {
        assert_eq!(truth(test, &arguments(20)), Some(true), "{test}");
        assert_eq!(truth(test, &arguments(2000)), None, "{test}");
    }
}
