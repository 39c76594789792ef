//! Long lists under many rules are filtered whole, or refused with the cause, in bounded work and memory.

use serde_json::{Value, json};
use toolgate_tests::client::{self, Reply, request};
use toolgate_tests::manifests::{AS_USER, grant, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::whole;

use crate::notes::{JSON, LOG, SSE, event};

const RULES: usize = 1000;
const ITEMS: usize = 10_000;

#[tokio::test(flavor = "multi_thread")]
async fn a_list_takes_bounded_work() {
    let stack = Stack::start(&policy()).await;
    cases!(&stack =>
        many_rules_filter_a_long_list,
        rules_that_cannot_be_indexed_end_in_an_error,
        what_does_not_read_the_item_is_evaluated_once,
        a_list_that_runs_out_on_a_stream_gets_its_own_error_and_the_stream_goes_on,
        a_uri_too_long_to_resolve_falls_to_every_deny,
    );
}

/// Grants on the server `id`, which together have one rule for each number below [`RULES`].
fn with_rules(id: &str, field: &str, rule: impl Fn(usize) -> Value) -> Vec<Value> {
    let name = id.replace('/', "-");
    let grants = (0..RULES).step_by(250).map(|first| {
        let rules = Value::from_iter((first..first + 250).map(&rule));
        grant(id, &format!("{name}-{first}"), json!({field: rules}))
    });
    grants.chain([server(id, json!({}))]).collect()
}

fn policy() -> Vec<Value> {
    let on_uris = |id, decision, pattern: &str| {
        let rule = |n: usize| json!({"uri": pattern.replace('N', &n.to_string()), "decision": decision});
        with_rules(id, "resourceRules", rule)
    };
    let outsiders = r#"caller.groups.exists(g, g.matches("^ext-"))"#;
    let denying = |id: &str, when: &str| {
        let tools =
            Value::from_iter((0..100).map(|n| json!({"name": format!("t{n}"), "sideEffect": "read"})));
        let spec = json!({"tools": tools, "auth": {"mode": "header", "groupsHeader": "x-groups"}});
        let rules = json!({"toolRules": [{"name": "*", "decision": "deny", "when": when}]});
        let name = id.replace('/', "-");
        vec![server(id, spec), grant(id, &name, json!({})), grant(id, &format!("{name}-deny"), rules)]
    };
    let everything = |id: &str| vec![grant(id, &id.replace('/', "-"), json!({}))];
    [
        on_uris("a/denies", "deny", "file:///N/*"),
        everything("a/denies"),
        on_uris("a/allows", "allow", "file:///N/*"),
        on_uris("a/anywhere", "deny", "file:///*/secret-N"),
        everything("a/anywhere"),
        with_rules("a/prompts", "promptRules", |n| json!({"name": format!("{n}-*"), "decision": "deny"})),
        everything("a/prompts"),
        denying("a/groups", outsiders),
        denying("a/mixed", &format!(r#"tool != "t0" && {outsiders}"#)),
        vec![
            server("a/dear", json!({})),
            grant("a/dear", "dear", json!({"when": r#"tool.matches("^r+$")"#})),
        ],
    ]
    .concat()
}

fn list(member: &str, key: &str, names: impl Iterator<Item = String>) -> Value {
    let items = Value::from_iter(names.map(|name| json!({key: name})));
    json!({"jsonrpc": "2.0", "id": 1, "result": {member: items}})
}

fn files(numbers: std::ops::Range<usize>) -> Value {
    list("resources", "uri", numbers.map(|n| format!("file:///{n}/notes.txt")))
}

async fn filtered(stack: &Stack, server: &str, headers: &[(&str, &str)], list: &Value) -> Value {
    let body = list.to_string();
    stack.upstream.answer(move |_| whole(JSON, body.clone()));
    let method = format!("{}/list", list["result"].as_object().unwrap().keys().next().unwrap());
    stack.send(server, &[&[AS_USER], headers].concat(), request(&method, json!({}))).await.json()
}

/// Comparing each item with each rule would pass the budget.
async fn many_rules_filter_a_long_list(stack: &Stack) {
    assert!(filtered(stack, "a/denies", &[], &files(0..ITEMS)).await == files(RULES..ITEMS));
    assert!(filtered(stack, "a/allows", &[], &files(0..3 * ITEMS)).await == files(0..RULES));
    let prompts = |first| list("prompts", "name", (first..3 * ITEMS).map(|n| format!("{n}-summary")));
    assert!(filtered(stack, "a/prompts", &[], &prompts(0)).await == prompts(RULES));
}

async fn rules_that_cannot_be_indexed_end_in_an_error(stack: &Stack) {
    assert_eq!(filtered(stack, "a/anywhere", &[], &files(0..100)).await, files(0..100));
    let reply = filtered(stack, "a/anywhere", &[], &files(0..ITEMS)).await;
    let message = reply["error"]["message"].as_str().unwrap_or_default();
    assert!(message.contains("20 million") && reply["id"] == 1 && reply.get("result").is_none(), "{message}");
}

async fn what_does_not_read_the_item_is_evaluated_once(stack: &Stack) {
    let tools = |count| list("tools", "name", (0..count).map(|n| format!("t{n}")));
    let groups =
        Vec::from_iter((0..50).map(|n| format!("a-department-with-a-long-name-{n:02}-and-its-readers")));
    let inside = groups.join(",");
    let outside = format!("{inside},ext-1");
    for (server, groups, shown) in [
        ("a/groups", &inside, 100),
        ("a/groups", &outside, 0),
        ("a/mixed", &inside, 100),
        ("a/mixed", &outside, 1),
    ] {
        assert_eq!(
            filtered(stack, server, &[("x-groups", groups)], &tools(100)).await,
            tools(shown),
            "{server}"
        );
    }
}

async fn a_list_that_runs_out_on_a_stream_gets_its_own_error_and_the_stream_goes_on(stack: &Stack) {
    let prompts = |count| list("prompts", "name", std::iter::repeat_n("r".repeat(4000), count));
    let mut long = prompts(100);
    long["id"] = json!("long");
    // Each of these fits the budget, and together they would not.
    let short = event(&prompts(20).to_string()).repeat(3);
    let sent = [event(&long.to_string()), event(LOG), short.clone()].concat();
    stack.upstream.answer(move |_| whole(SSE, sent.clone()));
    let reply = Reply::to(client::http1().get(stack.url("a/dear")).header(AS_USER.0, AS_USER.1)).await;
    let (first, rest) = reply.body.split_once("\n\n").unwrap();
    let error: Value = serde_json::from_str(first.split_once("data: ").unwrap().1).unwrap();
    assert!(
        error["id"] == "long" && error["error"]["message"].as_str().unwrap().contains("budget"),
        "{error}"
    );
    assert!(rest == event(LOG) + &short);
}

async fn a_uri_too_long_to_resolve_falls_to_every_deny(stack: &Stack) {
    let long = format!("file://u:p@127.1:1/{}./;a#b", "a".repeat(4 << 20));
    // Each of these letters stands for 18 others.
    let growing = format!("file:///{}", "\u{fdfa}".repeat(2000));
    let sent = list("resources", "uri", [long, growing, "file:///5000/notes.txt".to_owned()].into_iter());
    assert!(filtered(stack, "a/denies", &[], &sent).await == files(5000..5001));
}
