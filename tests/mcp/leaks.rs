//! Skills, completions and caches show a caller nothing that the policy hides.

use serde_json::{Value, json};
use toolgate_tests::client::{self, Reply, request};
use toolgate_tests::manifests::{AS_USER, grant, server};
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::whole;

use crate::notes::{JSON, NOTES, SSE, event, judged};

const OPEN: &str = "team/open";
const NARROW: &str = "team/narrow";

#[tokio::test]
async fn replies_hold_nothing_that_is_hidden() {
    let rule = |decision: &str, uri: &str| json!({"uri": uri, "decision": decision});
    let denied = ["skill://payroll/*", "skill://git/secrets/*", "file:///hr/*", "repo://acme/secret"];
    let rules = denied.map(|uri| rule("deny", uri)).into_iter().chain([rule("allow", "*")]);
    let prompts = json!([{"name": "summary", "decision": "allow"}]);
    let stack = Stack::start(&[
        server(NOTES, json!({})),
        grant(NOTES, "notes", json!({"resourceRules": Value::from_iter(rules), "promptRules": prompts})),
        server(OPEN, json!({"policy": {"defaultDecision": "allow"}})),
        server(NARROW, json!({})),
        grant(NARROW, "narrow", json!({"resourceRules": [rule("allow", "skill://git/*")]})),
    ])
    .await;
    cases!(&stack =>
        skills_are_judged_as_resources,
        skills_and_their_files_are_filtered_as_resources,
        a_completion_suggests_no_hidden_resource,
        a_completion_for_an_unknown_template_goes_only_to_a_caller_who_sees_every_resource,
        a_result_is_private_and_fresh_for_a_minute_at_most,
        no_header_lets_a_cache_share_a_reply,
    );
}

fn message(result: &Value) -> String {
    json!({"jsonrpc": "2.0", "id": 1, "result": result}).to_string()
}

/// The result that the user gets when the server gives this one. It must be the same as JSON and as an event.
async fn through(stack: &Stack, request: &Value, result: &Value) -> Value {
    let sent = message(result);
    let as_event = event(&sent);
    stack.upstream.answer(move |_| whole(JSON, sent.clone()));
    let reply = stack.send(NOTES, &[AS_USER], request).await;
    stack.upstream.answer(move |_| whole(SSE, as_event.clone()));
    assert_eq!(stack.send(NOTES, &[AS_USER], request).await.body, event(&reply.body));
    reply.json()["result"].take()
}

async fn skills_are_judged_as_resources(stack: &Stack) {
    for (server, method, uri, expected) in [
        (NOTES, "skills/get", "skill://git/SKILL.md", "200"),
        (NOTES, "skills/get", "skill://payroll/SKILL.md", "403 resource_denied"),
        (NOTES, "resources/directory/read", "skill://git", "200"),
        (NOTES, "resources/directory/read", "skill://payroll", "403 resource_denied"),
        (NOTES, "resources/directory/read", "skill://git/secrets", "403 resource_denied"),
        (NARROW, "resources/directory/read", "skill://git", "200"),
        (NARROW, "resources/directory/read", "skill://github", "403 resource_not_granted"),
    ] {
        let reply = judged(stack, server, &[AS_USER], request(method, json!({"uri": uri}))).await;
        assert_eq!(reply.outcome(), expected, "{method} {uri}");
    }
}

async fn skills_and_their_files_are_filtered_as_resources(stack: &Stack) {
    let files = |uris: &[&str]| Value::from_iter(uris.iter().map(|uri| json!({"uri": uri})));
    let skill = |uris: &[&str]| json!({"frontmatter": {}, "resources": files(uris), "uri": uris[0]});
    let whole = skill(&["skill://git/SKILL.md", "skill://git/secrets/key", "skill://git/a.md"]);
    let shown = skill(&["skill://git/SKILL.md", "skill://git/a.md"]);
    let payroll = skill(&["skill://payroll/SKILL.md"]);
    let dynamic = json!({"uri": "skill://daily/SKILL.md", "resources": "dynamic"});
    let children = files(&["skill://git/secrets", "skill://git/a.md"]);
    for (method, sent, expected) in [
        (
            "skills/list",
            json!({"skills": [payroll, whole, payroll, dynamic]}),
            json!({"skills": [shown, dynamic]}),
        ),
        ("skills/get", json!({"skill": whole}), json!({"skill": shown})),
        ("skills/get", json!({"skill": payroll}), Value::Null),
        (
            "resources/directory/read",
            json!({"resources": children}),
            json!({"resources": files(&["skill://git/a.md"])}),
        ),
    ] {
        assert_eq!(through(stack, &request(method, json!({"uri": "skill://git"})), &sent).await, expected);
    }
}

async fn a_completion_suggests_no_hidden_resource(stack: &Stack) {
    let template = |uri: &str| json!({"type": "ref/resource", "uri": uri});
    for (reference, variable, values, shown) in [
        (
            template("file:///{path}"),
            "path",
            json!(["hr/pay", "docs/a", "hr", "a/../hr/x"]),
            json!(["docs/a"]),
        ),
        (template("file://{/path*}"), "path", json!(["docs/a", "hr%2Fpay"]), json!(["docs/a"])),
        (template("repo://{owner}/{repo}"), "repo", json!(["secret", "site"]), json!(["site"])),
        (template("skill://{name}/{file}"), "name", json!(["git", "payroll"]), json!(["git"])),
        (template("file:///{path}"), "other", json!(["hr/pay"]), json!([])),
        (json!({"type": "ref/prompt", "name": "summary"}), "topic", json!(["hr/pay"]), json!(["hr/pay"])),
    ] {
        let argument = json!({"name": variable, "value": ""});
        let params =
            json!({"ref": reference, "argument": argument, "context": {"arguments": {"owner": "acme"}}});
        let sent = json!({"completion": {"hasMore": true, "total": 9, "values": values}});
        let expected = if shown == values {
            sent.clone()
        } else {
            json!({"completion": {"hasMore": true, "values": shown}})
        };
        assert_eq!(through(stack, &request("completion/complete", params), &sent).await, expected);
    }
}

async fn a_completion_for_an_unknown_template_goes_only_to_a_caller_who_sees_every_resource(stack: &Stack) {
    let suggesting = |values: Value| event(&message(&json!({"completion": {"values": values}})));
    stack.upstream.answer(move |_| whole(SSE, suggesting(json!(["hr/pay"]))));
    for (server, values) in [(NOTES, json!([])), (OPEN, json!(["hr/pay"]))] {
        let reply = Reply::to(client::http1().get(stack.url(server)).header(AS_USER.0, AS_USER.1)).await;
        assert_eq!(reply.body, suggesting(values));
    }
}

async fn a_result_is_private_and_fresh_for_a_minute_at_most(stack: &Stack) {
    for (method, member, value) in [
        ("server/discover", "supportedVersions", json!(["2026-07-28"])),
        ("tools/list", "tools", json!([])),
        ("skills/list", "skills", json!([])),
        ("resources/read", "contents", json!([])),
    ] {
        for (sent, expected) in [(json!(3_600_000), 60_000), (json!("3600000"), 60_000), (json!(5), 5)] {
            let result = json!({member: value, "cacheScope": "public", "ttlMs": sent});
            let got = through(stack, &request(method, json!({"uri": "file:///a"})), &result).await;
            assert_eq!(got, json!({member: value, "cacheScope": "private", "ttlMs": expected}), "{method}");
        }
    }
}

async fn no_header_lets_a_cache_share_a_reply(stack: &Stack) {
    let others = ["expires", "cdn-cache-control", "surrogate-control"];
    for method in ["tools/list", "server/discover", "prompts/get"] {
        for (sent, expected) in [
            ("public, max-age=3600, s-maxage=3600, stale-while-revalidate=600", "private, max-age=60"),
            ("max-age=5, no-transform", "private, max-age=5, no-transform"),
            ("no-store", "private, max-age=0, no-store"),
        ] {
            stack.upstream.answer(move |_| {
                let mut response = whole(JSON, message(&json!({})));
                for name in others.into_iter().chain(["cache-control"]) {
                    response.headers_mut().insert(name, sent.parse().unwrap());
                }
                response
            });
            let reply = stack.send(NOTES, &[AS_USER], request(method, json!({"name": "summary"}))).await;
            assert_eq!(reply.header("cache-control"), expected, "{method}");
            assert_eq!(others.map(|name| reply.header(name)), [""; 3], "{method}");
        }
    }
}
