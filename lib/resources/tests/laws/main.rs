//! Seeded property tests of renderer and evaluator together: against a naive model, and against laws.

#![cfg(test)]

mod damage;
mod enforced;
mod fields;
mod model;
mod narrowing;
mod runner;
mod trace;
mod world;

use std::cell::RefCell;
use std::collections::BTreeSet;

use model::Model;
use proptest::prelude::*;
use runner::{for_all, read};
use serde_json::{Value, json};
use toolgate_policy::{Action, Circumstances, Evaluator, Fact, Item, ItemKind, Reason, Server, ServerId};
use toolgate_resources::catalog::Catalog;
use toolgate_resources::types::Kind;
use world::{Asker, ITEMS, NOW, askers, namespace, object, world};

fn home(objects: &[Value]) -> Server {
    Catalog::new(Default::default(), objects.iter().map(read))
        .server(&ServerId::new("home", "notes"))
        .unwrap()
}

fn ask(server: &Server, asker: &Asker, action: Action<'_>) -> (bool, Reason) {
    let circumstances = Circumstances { now: NOW, session: asker.session, ..Default::default() };
    let decision = Evaluator::new(server, &asker.caller, circumstances).decide(action);
    (decision.allowed, decision.reason)
}

fn using(server: &Server, asker: &Asker, item: Item<'_>) -> (bool, Reason) {
    let arguments = asker.n.filter(|_| item.kind() != ItemKind::Resource).map(|n| format!(r#"{{"n":{n}}}"#));
    ask(server, asker, Action::Use(item, Fact::from(arguments.as_deref())))
}

fn pairs(askers: &[Asker]) -> impl Iterator<Item = (&Asker, Item<'static>)> {
    askers.iter().flat_map(|asker| ITEMS.map(|item| (asker, item)))
}

#[test]
fn the_evaluator_agrees_with_the_naive_model_on_every_reason() {
    let met = RefCell::new(BTreeSet::new());
    for_all(400, (world(), askers()), |(objects, askers)| {
        let server = home(&objects);
        for (asker, item) in pairs(&askers) {
            let (allowed, reason) = using(&server, asker, item);
            assert_eq!(
                (allowed, reason.to_string()),
                Model { objects: &objects, asker, item }.decide(),
                "{item:?} for {asker:?}"
            );
            met.borrow_mut().insert(reason);
        }
    });
    // Of the other reasons, fifteen are the filter's own, and `consent_required` has the next test.
    assert_eq!(met.borrow().len(), Reason::ALL.len() - 16, "{met:?}");
}

#[test]
fn consent_by_link_allows_only_what_some_named_session_would_and_asks_only_where_that_helps() {
    let met = RefCell::new(BTreeSet::new());
    for_all(300, (world(), askers()), |(objects, askers)| {
        let with = |session: Value| {
            let mut objects = objects.clone();
            let servers = objects.iter_mut().filter(|object| object["kind"] == "MCPServer");
            servers.for_each(|server| server["spec"]["session"] = session.clone());
            home(&objects)
        };
        let (by_link, by_name) = (with(json!({"consent": "portal"})), with(json!({"required": true})));
        for (asker, item) in pairs(&askers) {
            let evaluator = |server, session| {
                Evaluator::new(
                    server,
                    &asker.caller,
                    Circumstances { now: NOW, session, ..Default::default() },
                )
            };
            let action = Action::Use(item, Fact::Absent);
            let decision = evaluator(&by_link, None).decide(action);
            let is_named_enough = |name| evaluator(&by_name, Some(name)).decide(action).allowed;
            assert!(
                !decision.allowed
                    || by_name.sessions.iter().map(|session| session.name()).any(is_named_enough)
            );
            let with_consent =
                evaluator(&by_link, None).assuming_consent(toolgate_policy::Trust::High).decide(action);
            assert!(
                decision.reason != Reason::ConsentRequired || with_consent.allowed,
                "{item:?} for {asker:?}"
            );
            met.borrow_mut().insert(decision.reason);
        }
    });
    assert!(
        [Reason::Allowed, Reason::ConsentRequired].iter().all(|reason| met.borrow().contains(reason)),
        "{met:?}"
    );
}

#[test]
fn no_permit_means_no_access_under_default_deny() {
    for_all(100, (world(), askers()), |(mut objects, askers)| {
        objects[0]["spec"]["policy"] = json!({});
        objects.retain(|object| {
            !["MCPAccessGrant", "PlatformRoleBinding", "ClusterPlatformRoleBinding"]
                .iter()
                .any(|kind| object["kind"] == *kind)
        });
        let server = home(&objects);
        for (asker, item) in pairs(&askers) {
            assert!(
                !using(&server, asker, item).0
                    && !ask(&server, asker, Action::List(item)).0
                    && !ask(&server, asker, Action::Connect).0
            );
        }
    });
}

#[test]
fn a_forbid_always_wins() {
    for_all(100, (world(), askers()), |(mut objects, askers)| {
        let deny = json!([{"actions": ["call_tool"], "tools": ["get"]}, {"actions": ["read_resource"]}]);
        objects.push(object(
            Kind::Policy,
            "home",
            "z",
            json!({"targetRef": {"name": "notes"}, "deny": deny}),
        ));
        for team in ["t1", "t2"] {
            let spec = json!({"serverRef": {"name": "notes"}, "subject": {"teamID": team}, "toolRules": [{"name": "put", "decision": "deny"}]});
            objects.push(object(Kind::Grant, "home", team, spec));
        }
        let server = home(&objects);
        for (asker, item) in pairs(&askers) {
            if item == Item::Tool("get")
                || item.kind() == ItemKind::Resource
                || item == Item::Tool("put") && !asker.caller.teams.is_empty()
            {
                assert!(
                    !using(&server, asker, item).0 && !ask(&server, asker, Action::List(item)).0,
                    "{item:?} for {asker:?}"
                );
            }
        }
    });
}

#[test]
fn the_order_of_objects_changes_no_byte() {
    for_all(
        100,
        world().prop_flat_map(|objects| (Just(objects.clone()), Just(objects).prop_shuffle())),
        |(objects, shuffled)| {
            let bytes = |server: Server| {
                serde_json::to_string(&(server.rules().with_bindings_copied(), server.sessions.buckets()))
                    .unwrap()
            };
            assert_eq!(bytes(home(&objects)), bytes(home(&shuffled)));
        },
    );
}

#[test]
fn lowering_consent_never_allows_more() {
    for_all(100, (world(), askers()), |(mut objects, askers)| {
        let [low, medium, high] = ["low", "medium", "high"].map(|level| {
            objects
                .iter_mut()
                .filter(|object| object["kind"] == "MCPAgentSession")
                .for_each(|session| session["spec"]["consentedTrust"] = level.into());
            home(&objects)
        });
        for (asker, item) in pairs(&askers) {
            assert!(
                [&low, &medium, &high].map(|server| using(server, asker, item).0).is_sorted(),
                "{item:?} for {asker:?}"
            );
        }
    });
}

#[test]
fn nothing_in_another_namespace_changes_a_decision() {
    for_all(100, (world(), namespace("away"), any::<bool>()), |(objects, mut others, reach_across)| {
        for other in
            others.iter_mut().filter(|other| reach_across && other["spec"].get("serverRef").is_some())
        {
            other["spec"]["serverRef"]["namespace"] = "home".into();
        }
        let (alone, among) = (home(&objects), home(&[objects, others].concat()));
        assert_eq!((alone.rules(), &alone.sessions), (among.rules(), &among.sessions));
    });
}

/// Roles and denies that are about lists alone are what make the two differ, so they are taken out. So
/// are all conditions on arguments but one, since a list judges each condition apart.
#[test]
fn a_listed_item_is_exactly_one_that_could_be_used_with_some_arguments_and_scopes() {
    let listed = RefCell::new([0, 0]);
    for_all(200, (world(), askers()), |(objects, askers)| {
        let text =
            Value::from(objects).to_string().replace("viewer", "writer").replace("list_tools", "call_tool");
        let text = text.replace("list_prompts", "get_prompt").replace("list_resources", "read_resource");
        let text = text
            .replacen("arguments.n < 10", "KEPT", 1)
            .replace("arguments.n < 10", "true")
            .replace("KEPT", "arguments.n < 10");
        let server = home(&serde_json::from_str::<Vec<Value>>(&text).unwrap());
        for (asker, item) in pairs(&askers) {
            let with_everything = |n| Asker {
                caller: toolgate_policy::Caller { scopes: vec!["s1".into()], ..asker.caller.clone() },
                n: Some(n),
                ..*asker
            };
            let usable = [1, 100].into_iter().any(|n| using(&server, &with_everything(n), item).0);
            assert_eq!(ask(&server, asker, Action::List(item)).0, usable, "{item:?} for {asker:?}");
            listed.borrow_mut()[usize::from(usable)] += 1;
        }
    });
    assert!(listed.borrow().iter().all(|count| *count > 1000), "{listed:?}");
}
