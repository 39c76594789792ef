//! Every answer is the real one: on generated policies, the commands agree with what real Envoy did, or say that
//! they cannot tell.

use std::cell::RefCell;

use proptest::sample::select;
use serde_json::{Value, json};
use toolgate_policy::{Item, ItemKind};
use toolgate_tests::client::request;
use toolgate_tests::stack::Stack;
use toolgate_tests::{eventually, manifests};

use crate::bearer::{KEY, claims, oauth};
use crate::garbled_claims::{ON_THE_CALLER, claims_of, with_tokens};
use crate::run::{run, saved};
use crate::runner::{for_all, written};
use crate::world::{Asker, ITEMS, askers, namespace};

const SECOND: &str = "https://other.example.test";

/// One call, as its client made it.
struct Call {
    server: String,
    asker: Asker,
    claims: Value,
    item: Item<'static>,
}

/// Several namespaces, and calls to the server of each.
fn generated() -> (Vec<Value>, Vec<Call>) {
    let worlds = RefCell::new(Vec::new());
    let conditions = [select(&ON_THE_CALLER[..]), select(&ON_THE_CALLER[..])];
    for_all(24, (namespace("home"), askers(), conditions), |world| worlds.borrow_mut().push(world));
    let (mut objects, mut calls) = (Vec::new(), Vec::new());
    for (at, (world, askers, conditions)) in worlds.take().into_iter().enumerate() {
        let omits = if at % 3 == 0 { json!(["groups"]) } else { Value::Null };
        for mut object in
            with_tokens(world, oauth(json!({"issuers": [SECOND], "omitsEmpty": omits})), conditions)
        {
            object["metadata"]["namespace"] = format!("world-{at}").into();
            objects.push(written(&object));
        }
        for (turn, asker) in askers.into_iter().take(6).enumerate() {
            let mut more = written(&claims_of(&asker.caller));
            more["sub"] = json!(asker.caller.human);
            match turn {
                0 | 1 => more["groups"] = Value::Null,
                2 => more["groups"] = json!([asker.caller.groups.join("|") + "|other"]),
                3 => more["iss"] = SECOND.into(),
                _ => {}
            }
            let server = format!("world-{at}/notes");
            let call = |item| Call {
                server: server.clone(),
                asker: asker.clone(),
                claims: claims(more.clone()),
                item,
            };
            calls.extend(ITEMS.into_iter().skip(turn % 2).step_by(2).map(call));
        }
    }
    (objects, calls)
}

impl Call {
    fn arguments(&self) -> Value {
        written(&json!({"n": self.asker.n}))
    }

    fn message(&self) -> Value {
        match self.item {
            Item::Tool(name) => request("tools/call", json!({"name": name, "arguments": self.arguments()})),
            Item::Prompt(name) => {
                request("prompts/get", json!({"name": name, "arguments": self.arguments()}))
            }
            item => request("resources/read", json!({"uri": item.name()})),
        }
    }

    fn noun(&self) -> &'static str {
        match self.item.kind() {
            ItemKind::Tool => "tool",
            ItemKind::Prompt => "prompt",
            ItemKind::Resource => "resource",
        }
    }

    /// The case of `toolgate test` that expects what the audit recorded.
    fn case(&self, event: &Value) -> Value {
        let caller = &self.asker.caller;
        let mut case = written(&json!({
            "server": self.server,
            "caller": {
                "human": caller.human, "agent": caller.agent, "session": self.asker.session,
                "teams": Vec::from_iter(caller.teams.iter().map(|team| &team.id)),
                "teamRole": caller.teams.iter().find(|team| team.id == "t1").and_then(|team| team.role.as_ref()),
                "tokenTeam": caller.token_team, "groups": self.claims["groups"], "roles": caller.roles,
                "scopes": caller.scopes, "claims": self.claims,
            },
            "call": {self.noun(): self.item.name()},
            "expect": {"decision": event["decision"], "reason": event["reason"]},
        }));
        if self.item.kind() != ItemKind::Resource {
            case["call"]["arguments"] = self.arguments();
        }
        case
    }

    /// A case and a command line can give a role only in the first team.
    fn can_be_described(&self) -> bool {
        self.asker.caller.teams.iter().skip(1).all(|team| team.role.is_none())
    }

    fn explain(&self, policy: impl std::fmt::Display) -> Value {
        let caller = &self.asker.caller;
        let mut flags = vec![
            ("server", self.server.clone()),
            (self.noun(), self.item.name().to_owned()),
            ("claims", self.claims.to_string()),
        ];
        flags.extend(
            (self.item.kind() != ItemKind::Resource).then(|| ("arguments", self.arguments().to_string())),
        );
        let groups = self.claims["groups"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|group| group.as_str().unwrap().to_owned());
        let lists = [
            ("human", Vec::from_iter(caller.human.clone())),
            ("agent", Vec::from_iter(caller.agent.clone())),
            ("team", caller.teams.iter().map(|team| team.id.clone()).collect()),
            ("team-role", caller.teams.iter().filter_map(|team| team.role.clone()).collect()),
            ("token-team", Vec::from_iter(caller.token_team.clone())),
            ("group", groups.collect()),
            ("role", caller.roles.clone()),
            ("scope", caller.scopes.clone()),
            ("session", Vec::from_iter(self.asker.session.map(str::to_owned))),
        ];
        flags.extend(
            lists.into_iter().flat_map(|(flag, values)| values.into_iter().map(move |value| (flag, value))),
        );
        let flags: String = flags.iter().map(|(flag, value)| format!(" --{flag} {value}")).collect();
        run(&format!("explain -o json -f {policy}{flags}")).json()
    }
}

#[tokio::test]
async fn the_commands_agree_with_the_filter() {
    let (objects, calls) = generated();
    let keeps_ids = |config: &mut toolgate_tests::envoy::Config| {
        config.manager()["preserve_external_request_id"] = true.into()
    };
    let stack = Stack::start_with(&objects, &[], keeps_ids).await;
    let mut forwarded = Vec::new();
    for (at, call) in calls.iter().enumerate() {
        let (bearer, id) = (format!("Bearer {}", KEY.sign(&call.claims)), at.to_string());
        let mut headers = vec![("authorization", &*bearer), ("x-request-id", &*id)];
        headers.extend(call.asker.session.map(|name| ("x-mcp-agent-session", name)));
        stack.send(&call.server, &headers, call.message()).await;
        forwarded.push(!stack.upstream.take().is_empty());
    }
    let mut events = eventually("every call is audited", async || {
        Some(stack.envoy.audit()).filter(|all| all.len() == calls.len())
    })
    .await;
    events.sort_by_key(|event| event["request_id"].as_str().unwrap().parse::<usize>().unwrap());
    assert_eq!(Vec::from_iter(events.iter().map(|event| event["decision"] == "allow")), forwarded);
    let allowed = forwarded.iter().filter(|was| **was).count();
    assert!(allowed > 50 && calls.len() - allowed > 50, "{allowed} of {}", calls.len());

    let policy = saved(manifests::text(&objects));
    let described: Vec<_> = calls.iter().zip(&events).filter(|(call, _)| call.can_be_described()).collect();
    let cases = saved(
        json!({"cases": Vec::from_iter(described.iter().map(|(call, event)| call.case(event)))}).to_string(),
    );
    let report = run(&format!("test {cases} -f {policy} -o json")).json();
    let failures: Vec<_> =
        report["cases"].as_array().unwrap().iter().filter(|case| case["passed"] == false).collect();
    assert_eq!((failures.first(), &report["passed"]), (None, &json!(described.len())));

    let log = saved(stack.envoy.process.stdout());
    let replay = run(&format!("replay {log} -f {policy} -o json")).exits(0).json();
    assert!(replay["counts"]["undecided"].as_u64().unwrap() < calls.len() as u64 / 4, "{}", replay["counts"]);

    // Each run of `explain` reads the policy again, so it gets one namespace, and fewer questions.
    let of_one_server = |call: &Call| {
        let namespace = call.server.split_once('/').unwrap().0;
        let own = objects.iter().filter(|object| object["metadata"]["namespace"] == namespace);
        saved(manifests::text(&Vec::from_iter(own.cloned())))
    };
    for (call, event) in described.iter().step_by(11) {
        let answer = call.explain(of_one_server(call));
        assert_eq!(
            (&answer["decision"], &answer["reason"]),
            (&event["decision"], &event["reason"]),
            "{answer}"
        );
    }
}
