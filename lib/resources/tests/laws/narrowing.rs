//! Changes that must never allow more: a new deny, a claim that becomes unknown, and the overlap of two versions.

use std::cell::Cell;

use proptest::prelude::any;
use proptest::sample::{Index, select, subsequence};
use serde_json::{Value, json};
use toolgate_policy::{Action, Caller, Claim, Fact, Item, ItemKind, Server};
use toolgate_resources::render::narrowest;
use toolgate_resources::types::Kind;

use crate::runner::for_all;
use crate::world::{Asker, CONDITIONS, askers, object, world};
use crate::{ask, home, pairs, using};

/// Conditions on the caller, in the forms in which an empty list and an unknown one could be confused.
const ON_THE_CALLER: [&str; 12] = [
    "'g1' in caller.groups",
    "!('g1' in caller.groups)",
    "size(caller.groups) > 1",
    "caller.roles.all(r, r != 'r1')",
    "caller.teams.exists(t, t == 't2') || arguments.n < 10",
    "has(caller.teamID) && caller.teamID == 't1'",
    "!has(caller.agentID)",
    "caller['hum' + 'anID'] != 'h1'",
    "'s1' in caller.scopes && arguments.n > 10",
    "has(caller.claims.groups) && 'g2' in caller.claims.groups",
    "caller.claims.exists(name, name == 'groups')",
    "caller.groups == []",
];

/// Whether the caller may use the item, see it in a list, and connect.
fn allowed(server: &Server, asker: &Asker, item: Item<'_>) -> [bool; 3] {
    [
        using(server, asker, item).0,
        ask(server, asker, Action::List(item)).0,
        ask(server, asker, Action::Connect).0,
    ]
}

/// Requires that `after` allows nothing new, and counts what it takes away.
#[track_caller]
fn assert_no_more(before: [bool; 3], after: [bool; 3], lost: &Cell<usize>, case: impl std::fmt::Debug) {
    assert!(
        before.iter().zip(after).all(|(before, after)| *before || !after),
        "{before:?} {after:?} {case:?}"
    );
    lost.set(lost.get() + usize::from(before != after));
}

#[test]
fn adding_a_deny_never_allows_more() {
    let names = select(vec![
        (ItemKind::Tool, "get"),
        (ItemKind::Tool, "*"),
        (ItemKind::Tool, "*t"),
        (ItemKind::Prompt, "h*o"),
        (ItemKind::Resource, "doc://a/*"),
        (ItemKind::Resource, "doc://{x}/1"),
    ]);
    let when = proptest::option::of(select([&CONDITIONS[..3], &ON_THE_CALLER].concat()));
    let lost = Cell::new(0);
    for_all(
        200,
        (world(), askers(), names, when, 0..3),
        |(mut objects, askers, (kind, name), when, place)| {
            // A grant lets its subject connect even if it has only denies, so this one is there from the start.
            let empty = json!({"serverRef": {"name": "notes"}, "subject": {"teamID": "t1"}, "covers": []});
            objects.extend((place == 1).then(|| object(Kind::Grant, "home", "z", empty)));
            let before = home(&objects);
            // A grant with any rule covers only what a rule allows. If the server allows by default, the rest
            // then gets that default in place of the grant's limits, which `check` warns of.
            let may_be_first = objects[0]["spec"]["policy"]["defaultDecision"] != "allow";
            let (list, key, names, action) = match kind {
                ItemKind::Tool => ("toolRules", "name", "tools", "call_tool"),
                ItemKind::Prompt => ("promptRules", "name", "prompts", "get_prompt"),
                ItemKind::Resource => ("resourceRules", "uri", "resources", "read_resource"),
            };
            let takes_it = |object: &&mut Value| {
                let spec = &object["spec"];
                let has_rules = spec[list].as_array().is_some_and(|all| !all.is_empty());
                object["kind"] == "MCPAccessGrant"
                    && (has_rules || may_be_first || spec["covers"] == json!([]))
            };
            match objects.iter_mut().rfind(takes_it).filter(|_| place < 2) {
                Some(grant) => {
                    let mut rules = grant["spec"][list].as_array().cloned().unwrap_or_default();
                    rules.push(json!({key: name, "decision": "deny", "when": when}));
                    grant["spec"][list] = rules.into();
                }
                None => {
                    let deny = json!([{"actions": [action], names: [name], "when": when}]);
                    let spec = json!({"targetRef": {"name": "notes"}, "deny": deny});
                    objects.push(object(Kind::Policy, "home", "z", spec));
                }
            }
            let after = home(&objects);
            for (asker, item) in pairs(&askers) {
                assert_no_more(
                    allowed(&before, asker, item),
                    allowed(&after, asker, item),
                    &lost,
                    (asker, item),
                );
            }
        },
    );
    assert!(lost.get() > 200, "{lost:?}");
}

/// The caller as the filter would see it, if its token gave only the first `kept` entries of these claims.
fn with_unknown(caller: &Caller, claims: &[Claim], kept: usize) -> Caller {
    let mut caller = Caller { unknown: claims.to_vec(), ..caller.clone() };
    for claim in claims {
        match claim {
            Claim::Human => caller.human = None,
            Claim::Agent => caller.agent = None,
            Claim::Teams => caller.teams.truncate(kept),
            Claim::Roles => caller.roles.truncate(kept),
            Claim::Scopes => caller.scopes.truncate(kept),
            Claim::Groups => {
                caller.groups.truncate(kept);
                (caller.claims, caller.withheld_claims) = (Fact::Known("{}".into()), vec!["groups".into()]);
            }
        }
    }
    caller
}

#[test]
fn an_argument_that_cannot_be_evaluated_does_not_avoid_a_rules_required_trust() {
    let rules = json!([
        {"name": "get", "decision": "allow"},
        {"name": "get", "decision": "allow", "requiredTrust": "high", "when": "arguments.n > 10"},
    ]);
    let grant = json!({"serverRef": {"name": "notes"}, "subject": {"humanID": "h1"}, "allowedSideEffects": ["read"], "toolRules": rules});
    let notes = json!({"tools": [{"name": "get", "sideEffect": "read"}]});
    let server =
        home(&[object(Kind::Server, "home", "notes", notes), object(Kind::Grant, "home", "g", grant)]);
    let asker =
        Asker { caller: Caller { human: Some("h1".into()), ..Caller::default() }, session: None, n: None };
    let is_allowed =
        |arguments| ask(&server, &asker, Action::Use(Item::Tool("get"), Fact::Known(arguments))).0;
    assert!(is_allowed(r#"{"n":1}"#));
    for arguments in [r#"{"n":100}"#, r#"{"n":"100"}"#, r#"{"n":100,"k":1,"K":1}"#] {
        assert!(!is_allowed(arguments), "{arguments}");
    }
}

#[test]
fn making_a_claim_unknown_never_allows_more() {
    let conditions = [select(&ON_THE_CALLER[..]), select(&ON_THE_CALLER[..])];
    let claims = subsequence(Claim::ALL.to_vec(), 1..=2);
    let (lost, kept) = (Cell::new(0), Cell::new(0));
    for_all(
        400,
        (world(), askers(), conditions, claims, 0..2_usize),
        |(objects, mut askers, conditions, claims, entries)| {
            let text = Value::from(objects)
                .to_string()
                .replace(CONDITIONS[1], conditions[0])
                .replace(CONDITIONS[2], conditions[1]);
            let server = home(&serde_json::from_str::<Vec<Value>>(&text).unwrap());
            for Asker { caller, .. } in &mut askers {
                caller.claims = Fact::Known(json!({"groups": caller.groups}).to_string());
            }
            for (asker, item) in pairs(&askers) {
                let in_doubt = Asker { caller: with_unknown(&asker.caller, &claims, entries), ..*asker };
                let after = allowed(&server, &in_doubt, item);
                assert_no_more(allowed(&server, asker, item), after, &lost, (asker, &claims, item));
                kept.set(kept.get() + usize::from(after[0]));
            }
        },
    );
    assert!(lost.get() > 1000 && kept.get() > 1000, "{lost:?} {kept:?}");
}

#[test]
fn the_overlap_of_two_versions_allows_only_what_both_do() {
    let edits = proptest::collection::vec((any::<Index>(), any::<Index>(), any::<bool>()), 1..4);
    let (lost, kept) = (Cell::new(0), Cell::new(0));
    for_all(600, (world(), world(), edits, askers()), |(objects, others, edits, askers)| {
        // Each edit takes one field, or a whole object, from the other world.
        let mut edited = objects.clone();
        for (object, field, whole) in edits {
            let other = object.get(&others);
            let is_same =
                |one: &&mut Value| one["kind"] == other["kind"] && one["metadata"] == other["metadata"];
            let fields: Vec<_> = other["spec"].as_object().unwrap().iter().collect();
            match edited.iter_mut().find(is_same) {
                Some(same) if whole || fields.is_empty() => *same = other.clone(),
                Some(same) => same["spec"][field.get(&fields).0] = field.get(&fields).1.clone(),
                None => edited.push(other.clone()),
            }
        }
        let versions = [home(&objects), home(&edited)];
        for [old, new] in [[&versions[0], &versions[1]], [&versions[1], &versions[0]]] {
            let [before, after] = [old, new].map(|server| server.rules().with_bindings_copied());
            let Ok(rules) = narrowest::rules(&before, &after) else { continue };
            let overlap = Server::new(rules, narrowest::sessions(&old.sessions, &new.sessions));
            for (asker, item) in pairs(&askers) {
                // Where no session is required, a caller can always leave a session out.
                let session = asker.session.filter(|_| overlap.rules().session_required);
                let asker = Asker { caller: asker.caller.clone(), session, n: asker.n };
                let after = allowed(&overlap, &asker, item);
                assert_no_more(allowed(old, &asker, item), after, &lost, (&asker, item));
                assert_no_more(allowed(new, &asker, item), after, &lost, (&asker, item));
                kept.set(kept.get() + usize::from(after[0]));
            }
        }
    });
    assert!(lost.get() > 1000 && kept.get() > 1000, "{lost:?} {kept:?}");
}
