//! The catalog against the lists that real Envoy gives the same caller, on policies made from a seed.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::client::{self, request};
use toolgate_tests::manifests::{grant, merged, object, server};
use toolgate_tests::until;
use toolgate_tests::upstream::whole;

use crate::site::{Keeps, SERVERS, Site, oauth, team, text};

const COUNT: usize = 40;
const PEOPLE: [&str; 4] = ["user-1", "user-2", "user-3", "admin"];
const TEAMS: [&str; 2] = ["docs", "sales"];
const NAMES: [&str; 3] = ["one", "two", "three"];

fn pick(random: &mut Rng, choices: Value) -> Value {
    random.choice(choices.as_array().unwrap()).unwrap().clone()
}

/// Without the fields that are null.
fn some(fields: Value) -> Value {
    fields.as_object().unwrap().clone().into_iter().filter(|(_, value)| !value.is_null()).collect()
}

fn exposure(random: &mut Rng) -> Value {
    let visibility = pick(random, json!([null, null, "public", "team", "private"]));
    some(json!({"visibility": visibility, "owner": pick(random, json!(PEOPLE))}))
}

fn any_grant(random: &mut Rng, server: &str, name: &str) -> Value {
    let (human, team) = (pick(random, json!(PEOPLE)), pick(random, json!(TEAMS)));
    let subject = pick(
        random,
        json!([{"humanID": human}, {"teamID": team}, {"authenticated": true}, {"humanID": human, "agentID": "other"}]),
    );
    let mut rules = |key: &str, prefix: &str| {
        let rule = |random: &mut Rng| json!({key: format!("{prefix}{}", text(&pick(random, json!(NAMES)))), "decision": pick(random, json!(["allow", "deny"]))});
        json!(random.bool().then(|| [rule(random)]))
    };
    let rules = json!({"toolRules": rules("name", ""), "promptRules": rules("name", ""), "resourceRules": rules("uri", "db://")});
    let rest = json!({
        "subject": subject, "maxTrust": pick(random, json!(["low", "high"])),
        "allowedSideEffects": pick(random, json!([["read"], ["write"], ["read", "write"]])),
        "when": pick(random, json!([null, null, "arguments.amount < 5", "'admins' in caller.groups"])),
        "expiresAt": pick(random, json!([null, null, null, "2020-01-01T00:00:00Z"])),
    });
    grant(server, name, some(merged(rules, rest)))
}

fn any_server(random: &mut Rng, n: usize, issuer: &str) -> Vec<Value> {
    let id = format!("a/s{n}");
    let tools = NAMES.map(|name| {
        let tool = json!({"name": name, "sideEffect": pick(random, json!(["read", "write"])), "requiredTrust": pick(random, json!(["low", "low", "high"]))});
        merged(tool, exposure(random))
    });
    let spec = json!({
        "auth": oauth(issuer), "teamID": pick(random, json!(TEAMS)), "tools": tools,
        "prompts": NAMES.map(|name| merged(json!({"name": name}), exposure(random))),
        "mcpResources": NAMES.map(|name| merged(json!({"name": name, "uri": format!("db://{name}")}), exposure(random))),
        "policy": {"defaultDecision": pick(random, json!(["deny", "deny", "deny", "allow"]))},
        "session": pick(random, json!([{"required": false}, {"consent": "portal"}])),
    });
    let mut objects = vec![server(&id, merged(spec, exposure(random)))];
    objects.extend((0..random.usize(..5)).map(|at| any_grant(random, &id, &format!("g{n}-{at}"))));
    let roles = json!({"targetRef": {"name": format!("s{n}")}, "bindings": [{"roleRef": {"kind": "ClusterPlatformRole", "name": "developer"}}]});
    objects.extend(random.bool().then(|| object(Kind::Policy, &format!("a/p{n}"), roles)));
    objects
}

#[tokio::test(flavor = "multi_thread")]
async fn the_catalog_lists_just_what_the_filters_lists_show() {
    let mut random = Rng::with_seed(2026);
    let binding = json!({"bindings": [{"roleRef": {"kind": "ClusterPlatformRole", "name": "developer"}, "from": [{"groups": ["admins"]}]}]});
    let shared = [team("docs", &["user-1", "user-2"], json!({})), object(Kind::Binding, "a/admins", binding)];
    let site = Site::start(Keeps::InFiles, |issuer| {
        (0..COUNT).flat_map(|n| any_server(&mut random, n, issuer)).chain(shared).collect()
    })
    .await;
    let items = NAMES.map(|name| json!({"name": name, "uri": format!("db://{name}")}));
    site.upstream.answer(move |seen| {
        let asked: Value = serde_json::from_slice(&seen.body).unwrap();
        let kind = text(&asked["method"]).split('/').next().unwrap();
        whole("application/json", json!({"jsonrpc": "2.0", "id": 1, "result": {kind: items}}).to_string())
    });

    let mut shown = 0;
    for (human, claims) in PEOPLE.into_iter().zip([
        json!({}),
        json!({"teams": ["sales"]}),
        json!({"teams": ["sales"]}),
        json!({}),
    ]) {
        let bearer = format!(
            "Bearer {}",
            site.token(human, merged(claims.clone(), json!({"aud": SERVERS, "azp": "desktop"}))).await
        );
        let list = async |n: usize, kind: &str| {
            client::send(
                &site.server_url(&format!("a/s{n}")),
                &[("authorization", &bearer)],
                request(&format!("{kind}/list"), json!({})),
            )
            .await
        };
        until("the issuer's keys have come", async || matches!(list(0, "tools").await.status, 200 | 403))
            .await;
        site.sync.delivered().await;
        for kind in ["tools", "prompts", "resources"] {
            let mut by_the_filter = BTreeSet::new();
            for n in 0..COUNT {
                let reply = list(n, kind).await;
                assert!(matches!(reply.status, 200 | 403), "s{n}: {reply:?}");
                let listed = reply.json()["result"][kind].as_array().cloned().unwrap_or_default();
                by_the_filter.extend(listed.iter().map(|item| format!("s{n} {}", item["name"])));
            }
            let (token, mut in_the_catalog, mut next) =
                (site.token(human, claims.clone()).await, BTreeSet::new(), json!(0));
            while !next.is_null() {
                let page = site
                    .ask_with(&token, &format!("GET /{kind}?limit=7&offset={next}"), &Value::Null)
                    .await
                    .json();
                in_the_catalog.extend(
                    page["items"]
                        .as_array()
                        .unwrap()
                        .iter()
                        .map(|item| format!("{} {}", text(&item["serverName"]), item["name"])),
                );
                next = page["next"].clone();
            }
            assert_eq!(in_the_catalog, by_the_filter, "{human}: {kind}");
            shown += by_the_filter.len();
        }
    }
    assert!((150..1200).contains(&shown), "{shown} of 1,440 items were shown, which says little");
}
