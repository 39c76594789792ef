//! Ignorance never widens: if a claim is garbled, or `groups` or `roles` is dropped, no call that was refused is
//! allowed. Tokens are read by the filter's own code.

use std::cell::Cell;

use proptest::sample::select;
use serde_json::{Value, json};
use toolgate_identity::read_claims;
use toolgate_policy::{Action, Caller, Circumstances, Evaluator, Fact, Server, ServerId};
use toolgate_resources::catalog::Catalog;

use crate::runner::{for_all, read};
use crate::world::{Asker, CONDITIONS, ITEMS, NOW, askers, world};

pub const ON_THE_CALLER: [&str; 8] = [
    "'g1' in caller.groups",
    "!('g1' in caller.groups)",
    "caller.groups.exists(group, group == 'g2')",
    "!('r1' in caller.roles)",
    "'r1' in caller.roles",
    "!('t2' in caller.teams)",
    "has(caller.humanID) && caller.humanID == 'h1'",
    "!has(caller.agentID)",
];

/// The claims from which the filter reads this caller. The primary team is the first of `teams`.
pub fn claims_of(caller: &Caller) -> Value {
    let teams: Vec<_> = caller.teams.iter().map(|team| json!({"id": team.id, "role": team.role})).collect();
    let scope = caller.token_team.as_ref().map(|team| json!({"type": "team", "target": team}));
    json!({
        "sub": caller.human, "azp": caller.agent, "teams": teams, "groups": caller.groups, "roles": caller.roles,
        "scp": caller.scopes, "scope": scope,
    })
}

/// The world on a server that takes tokens, with two of its conditions replaced.
pub fn with_tokens(objects: Vec<Value>, auth: Value, conditions: [&str; 2]) -> Vec<Value> {
    let text = Value::from(objects)
        .to_string()
        .replace(CONDITIONS[1], conditions[0])
        .replace(CONDITIONS[2], conditions[1]);
    let mut objects: Vec<Value> = serde_json::from_str(&text).unwrap();
    objects[0]["spec"]["auth"] = auth;
    objects
}

/// A null stands for a claim that is dropped.
fn garblings(claim: &str, value: &Value) -> Vec<Value> {
    let mut all = vec![json!({"some": "object"}), json!(0.5), json!(true), json!([[value]])];
    if claim == "sub" {
        all.push(json!(""));
    }
    if matches!(claim, "groups" | "roles") {
        all.extend([Value::Null, json!(""), json!(" "), json!([null]), json!([" "])]);
        let names: Vec<_> =
            value.as_array().unwrap().iter().filter_map(Value::as_str).chain(["another"]).collect();
        all.extend([" ", "|", ",", ";"].map(|separator| names.join(separator).into()));
    }
    all
}

fn allowed(server: &Server, asker: &Asker, claims: &Value) -> Vec<bool> {
    let names = &server.rules().auth.oauth().unwrap().claims;
    let (mut caller, _) = read_claims(claims.as_object().unwrap(), names).unwrap();
    caller.claims = Fact::Known(claims.to_string());
    let evaluator = Evaluator::new(
        server,
        &caller,
        Circumstances { now: NOW, session: asker.session, ..Default::default() },
    );
    let arguments = asker.n.map(|n| json!({"n": n}).to_string());
    let actions = ITEMS
        .into_iter()
        .flat_map(|item| [Action::Use(item, arguments.as_deref().into()), Action::List(item)]);
    actions.chain([Action::Connect]).map(|action| evaluator.decide(action).allowed).collect()
}

#[test]
fn garbling_a_claim_or_dropping_groups_or_roles_never_allows_more() {
    let (lost, kept) = (Cell::new(0), Cell::new(0));
    let conditions = [select(&ON_THE_CALLER[..]), select(&ON_THE_CALLER[..])];
    for_all(160, (world(), askers(), conditions), |(objects, askers, conditions)| {
        let auth = json!({"mode": "oauth", "issuerURL": "https://idp.example.test", "audience": "notes"});
        let catalog =
            Catalog::new(Default::default(), with_tokens(objects, auth, conditions).iter().map(read));
        let server = catalog.server(&ServerId::new("home", "notes")).unwrap();
        for asker in &askers[..4] {
            let claims = claims_of(&asker.caller);
            let before = allowed(&server, asker, &claims);
            for claim in ["sub", "azp", "teams", "groups", "roles", "scp"]
                .into_iter()
                .filter(|claim| !claims[claim].is_null())
            {
                for garbled in garblings(claim, &claims[claim]) {
                    let mut changed = claims.clone();
                    changed[claim] = garbled;
                    let after = allowed(&server, asker, &changed);
                    assert!(
                        before.iter().zip(&after).all(|(before, after)| *before || !after),
                        "{claims} as {changed}: {before:?} {after:?}"
                    );
                    lost.set(lost.get() + usize::from(before != after));
                    kept.set(kept.get() + usize::from(after[..after.len() - 1].contains(&true)));
                }
            }
        }
    });
    assert!(lost.get() > 500 && kept.get() > 500, "{lost:?} {kept:?}");
}
