//! Rules allow no more than they say, whatever is blank, broken, missing or spelled in another way.
//!
//! Starting Envoy is costly, so each test runs several named checks on one.

mod answers;
#[expect(dead_code, reason = "the suite on identity uses the rest")]
#[path = "../identity/bearer.rs"]
mod bearer;
mod callers;
mod garbled_claims;
mod grants;
#[path = "../commands/run.rs"]
#[expect(dead_code, reason = "the suite on commands uses the rest")]
mod run;
#[path = "../../lib/resources/tests/laws/runner.rs"]
mod runner;
mod servers;
#[path = "../../lib/resources/tests/laws/world.rs"]
mod world;

use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::client::{Reply, request};
use toolgate_tests::manifests::object;
use toolgate_tests::stack::Stack;

/// Requires this outcome, and that the upstream got the message exactly if that is a 200.
async fn expect(
    stack: &Stack,
    server: &str,
    headers: &[(&str, &str)],
    message: Value,
    outcome: &str,
) -> Reply {
    stack.upstream.take();
    let reply = stack.send(server, headers, &message).await;
    let case = format!("{server}, {headers:?}, {message}: {}", reply.body);
    assert_eq!(reply.outcome(), outcome, "{case}");
    assert_eq!(stack.upstream.take().len(), usize::from(outcome == "200"), "{case}");
    reply
}

fn read(uri: &str) -> Value {
    request("resources/read", json!({"uri": uri}))
}

fn get_prompt(name: &str) -> Value {
    request("prompts/get", json!({"name": name}))
}

/// An authorization policy for `server`, which is `NAMESPACE/NAME`.
fn policy(server: &str, mut spec: Value) -> Value {
    spec["targetRef"] = json!({"name": server.split_once('/').unwrap().1});
    object(Kind::Policy, server, spec)
}

/// Gives the role to `holders` in the server's namespace.
fn binding(server: &str, role: &str, holders: Value) -> Value {
    object(Kind::Binding, server, json!({"bindings": [{"roleRef": role_ref(role), "from": [holders]}]}))
}

fn role_ref(name: &str) -> Value {
    json!({"kind": "ClusterPlatformRole", "name": name})
}
