//! The cluster's bindings are delivered once, and decide as a copy on each server does.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Instant;

use policy_sync::store::Store as SyncStore;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use serde_json::{Value, json};
use toolgate_filter::sync::store::Store;
use toolgate_policy::closure::Closure;
use toolgate_policy::sync::{Poll, Scope};
use toolgate_policy::trace::Trace;
use toolgate_policy::{Action, Circumstances, Claim, Evaluator, Fact};
use toolgate_resources::types::Kind;
use toolgate_service::source::{Event, Feed};

use crate::runner::{for_all, read};
use crate::updates::{catch_up, sync_with};
use crate::world::{Asker, ITEMS, NOW, askers, object, world};

fn role(name: &str) -> Value {
    json!({"kind": "ClusterPlatformRole", "name": name})
}

fn binding(name: &str, role_name: &str, from: Value, all_servers: bool) -> Value {
    let entry = json!({"roleRef": role(role_name), "from": [from], "allServers": all_servers});
    object(Kind::ClusterBinding, "", name, json!({"bindings": [entry]}))
}

fn for_group(n: usize, group: &str, all_servers: bool) -> Value {
    binding(&format!("b{n}"), "reader", json!({"groups": [group]}), all_servers)
}

/// A server, and a policy that attaches the role to it.
fn attaching(namespace: &str, name: &str, role_name: &str) -> [Value; 2] {
    let policy = json!({"targetRef": {"name": name}, "bindings": [{"roleRef": role(role_name)}]});
    [object(Kind::Server, namespace, name, json!({})), object(Kind::Policy, namespace, name, policy)]
}

fn many(servers: usize, bindings: usize, all_servers: bool) -> Vec<Value> {
    let servers = (0..servers).flat_map(|n| attaching("home", &format!("s{n}"), "reader"));
    servers.chain((0..bindings).map(|n| for_group(n, &format!("group-{n}"), all_servers))).collect()
}

pub fn replace(sync: &SyncStore, objects: &[Value]) {
    let position = sync.lock().latest_position(0) + 1;
    let objects = objects.iter().map(|object| Arc::new(read(object))).collect();
    sync.source.apply(&Feed::Files, position, [Event::Replace(objects)]);
}

/// Polls as a filter of version 0.2.0 does, and returns all that was sent.
fn catch_up_at_level_1(sync: &SyncStore, store: &mut Store) -> String {
    let mut sent = String::new();
    while let Ok(Some(body)) = sync.answer(&Poll { level: 1, copies: false, ..store.poll(NOW) }) {
        store.apply(&body, NOW).unwrap();
        sent += std::str::from_utf8(&body).unwrap();
    }
    sent
}

#[test]
fn a_thousand_servers_get_300_bindings_once_and_an_edit_is_one_small_answer() {
    for all_servers in [true, false] {
        let sync = sync_with(1, &many(1000, 300, all_servers));
        let mut store = Store::default();
        let whole = catch_up(&sync, &mut store, &Scope::default());
        assert_eq!(store.servers().count(), 1000);
        assert!(whole < 1 << 20, "{whole}");

        sync.source.apply(
            &Feed::Files,
            2,
            [Event::Put(Arc::new(read(&for_group(7, "newcomers", all_servers))))],
        );
        let edit = catch_up(&sync, &mut store, &Scope::default());
        assert!(edit < 8 << 10, "{edit}");
        for (group, expected) in [("newcomers", true), ("group-7", false), ("group-8", true)] {
            let caller = toolgate_policy::Caller {
                human: Some("h".into()),
                groups: vec![group.into()],
                ..Default::default()
            };
            for (_, server) in store.servers() {
                let evaluator = Evaluator::new(server, &caller, Circumstances::default());
                assert_eq!(evaluator.decide(Action::Connect).allowed, expected, "{group}");
            }
        }
    }
}

#[test]
fn a_filter_is_sent_only_the_bindings_and_teams_that_reach_its_servers() {
    let team =
        |name: &str| object(Kind::Team, "", name, json!({"members": [{"humanID": format!("in-{name}")}]}));
    let cluster = [
        binding("everywhere", "viewer", json!({"teams": ["auditors"]}), true),
        binding("readers", "reader", json!({"teams": ["clerks"]}), false),
        binding("writers", "writer", json!({"teams": ["editors"]}), false),
        team("auditors"),
        team("clerks"),
        team("editors"),
    ];
    let sync = sync_with(
        1,
        &[&cluster[..], &attaching("a", "notes", "reader"), &attaching("b", "wiki", "writer")].concat(),
    );
    for (scope, expected) in [
        (json!({}), [true, true, true]),
        (json!({"namespaces": ["a"]}), [true, true, false]),
        (json!({"server": "b/wiki"}), [true, false, true]),
        (json!({"namespaces": ["empty"]}), [false, false, false]),
    ] {
        let poll =
            Poll { scope: serde_json::from_value(scope.clone()).unwrap(), ..Store::default().poll(NOW) };
        let Ok(Some(body)) = sync.answer(&poll) else { panic!() };
        let body = String::from_utf8(body).unwrap();
        for prefix in ["\"", "in-"] {
            let sent =
                ["auditors", "clerks", "editors"].map(|name| body.contains(&format!("{prefix}{name}")));
            assert_eq!(sent, expected, "{scope}");
        }
    }
}

/// A world with several cluster bindings and teams, whose server often allows by default.
pub fn bound_world() -> impl Strategy<Value = Vec<Value>> {
    let flags = proptest::collection::vec(any::<bool>(), 8);
    (world(), proptest::collection::vec(world(), 5), flags).prop_map(|(mut objects, others, flags)| {
        if flags[0] {
            objects[0]["spec"]["policy"]["defaultDecision"] = json!("allow");
        }
        for (at, team) in ["t1", "t2"].into_iter().enumerate().filter(|(at, _)| flags[1 + at]) {
            let members = json!({"members": [{"humanID": format!("h{}", at + 1)}]});
            objects.push(object(Kind::Team, "", team, members));
        }
        let bindings = others.concat().into_iter().filter(|one| one["kind"] == Kind::ClusterBinding.name());
        for (at, mut one) in bindings.enumerate() {
            one["metadata"]["name"] = json!(format!("more-{at}"));
            one["spec"]["bindings"][0]["allServers"] = json!(flags[3 + at]);
            objects.push(one);
        }
        objects
    })
}

/// Each decision on the server for these callers: whether it allows, and all that an event or a trace says of it.
fn decisions(store: &Store, askers: &[Asker], unknown: Option<Claim>) -> Vec<(bool, String)> {
    let Some((_, server)) = store.server("home/notes") else { return Vec::new() };
    let mut all = Vec::new();
    for asker in askers {
        let mut caller = asker.caller.clone();
        caller.unknown.extend(unknown);
        let caller = store.teams().extend(server.rules(), &caller, None).unwrap_or(caller);
        let session = asker.session.filter(|_| server.rules().session_required);
        let evaluator =
            Evaluator::new(server, &caller, Circumstances { now: NOW, session, ..Default::default() });
        let arguments = asker.n.map(|n| format!(r#"{{"n":{n}}}"#));
        let actions =
            ITEMS.map(|item| [Action::Use(item, Fact::from(arguments.as_deref())), Action::List(item)]);
        for action in actions.into_iter().flatten().chain([Action::Connect]) {
            let mut trace = Trace::default();
            let decision = evaluator.decide_with(action, &mut trace);
            let permits = Vec::from_iter(trace.permits.iter().map(|permit| &permit.origin));
            let missing = Vec::from_iter(server.missing_claims(&caller));
            let told = (decision.reason, decision.by, decision.cause, permits, missing, &caller.teams);
            all.push((decision.allowed, format!("{told:?} {}", server.has_conditions())));
        }
    }
    all
}

/// The world after some of its cluster bindings, roles, teams or policies have been swapped for another world's.
fn edited(objects: &[Value], others: &[Value], edits: &[(Index, bool)]) -> Vec<Value> {
    let can_change = |one: &&Value| {
        [Kind::ClusterBinding, Kind::Role, Kind::Team, Kind::Policy]
            .iter()
            .any(|kind| one["kind"] == kind.name())
    };
    let mut objects = objects.to_vec();
    let candidates: Vec<_> = others.iter().chain(&objects).filter(can_change).cloned().collect();
    for (index, is_put) in edits.iter().filter(|_| !candidates.is_empty()) {
        let one = index.get(&candidates);
        objects.retain(|old| (&old["kind"], &old["metadata"]) != (&one["kind"], &one["metadata"]));
        objects.extend(is_put.then(|| one.clone()));
    }
    objects
}

fn edits() -> impl Strategy<Value = Vec<(Index, bool)>> {
    proptest::collection::vec((any::<Index>(), proptest::bool::weighted(0.7)), 1..4)
}

fn unknown() -> impl Strategy<Value = Option<Claim>> {
    proptest::option::weighted(0.3, select(vec![Claim::Groups, Claim::Roles, Claim::Teams]))
}

fn fresh(objects: &[Value]) -> Store {
    let mut store = Store::default();
    catch_up(&sync_with(1, objects), &mut store, &Scope::default());
    store
}

#[test]
fn a_filter_with_shared_bindings_decides_as_one_with_copies_does_through_any_edits() {
    let by_a_binding = Cell::new(0);
    let case = (bound_world(), bound_world(), edits(), askers(), unknown());
    for_all(80, case, |(objects, others, edits, askers, unknown)| {
        let sync = sync_with(1, &[]);
        let mut shared = Store::default();
        let mut copied = Store::default();
        for version in [objects.clone(), edited(&objects, &others, &edits)] {
            replace(&sync, &version);
            catch_up(&sync, &mut shared, &Scope::default());
            let sent = catch_up_at_level_1(&sync, &mut copied);
            assert!(
                ["~holders", "~all-servers", "cluster_holders", "\"level\""]
                    .iter()
                    .all(|new| !sent.contains(new))
            );
            let found = decisions(&shared, &askers, unknown);
            assert_eq!(found, decisions(&copied, &askers, unknown));
            assert_eq!(found, decisions(&fresh(&version), &askers, unknown));
            let count =
                found.iter().filter(|(allowed, told)| *allowed && told.contains("RoleBinding/")).count();
            by_a_binding.set(by_a_binding.get() + count);
        }
    });
    assert!(by_a_binding.get() > 1000, "{by_a_binding:?}");
}

#[test]
fn while_a_watch_lags_a_change_of_bindings_allows_only_what_every_version_does() {
    let lost = Cell::new(0);
    let kept = Cell::new(0);
    let case = (bound_world(), bound_world(), [edits(), edits()], askers(), unknown());
    for_all(160, case, |(mut objects, others, edits, askers, unknown)| {
        let sync = sync_with(1, &objects);
        let mut shared = fresh(&objects);
        let mut versions = vec![decisions(&shared, &askers, unknown)];
        sync.source.set_contact(&Feed::Files, Some(Instant::now()));
        for edits in &edits {
            objects = edited(&objects, &others, edits);
            replace(&sync, &objects);
            versions.push(decisions(&fresh(&objects), &askers, unknown));
            catch_up(&sync, &mut shared, &Scope::default());
            let narrowed = decisions(&shared, &askers, unknown);
            for (at, (allowed, told)) in narrowed.iter().enumerate() {
                assert!(!allowed || versions.iter().all(|version| version[at].0), "{at}: {told}");
                kept.set(kept.get() + usize::from(*allowed));
                lost.set(lost.get() + usize::from(versions[0][at].0 != versions[versions.len() - 1][at].0));
            }
            let mut copied = Store::default();
            catch_up_at_level_1(&sync, &mut copied);
            assert_eq!(narrowed, decisions(&copied, &askers, unknown));
        }
        sync.source.set_contact(&Feed::Files, None);
        catch_up(&sync, &mut shared, &Scope::default());
        assert_eq!(Some(decisions(&shared, &askers, unknown)), versions.pop());
        assert!(!sync.lock().is_holding_back());
    });
    assert!(lost.get() > 1000 && kept.get() > 1000, "{lost:?} {kept:?}");
}

#[test]
fn while_a_watch_lags_whoever_may_hold_a_role_does_not_get_the_servers_default() {
    let with_holder = |group: &str| {
        let tools = json!([{"name": "drop", "sideEffect": "destructive"}]);
        let spec = json!({"tools": tools, "policy": {"defaultDecision": "allow"}});
        let [_, policy] = attaching("home", "notes", "reader");
        [
            object(Kind::Server, "home", "notes", spec),
            policy,
            for_group(0, "always", false),
            for_group(1, group, false),
        ]
    };
    let sync = sync_with(1, &with_holder("before"));
    sync.source.set_contact(&Feed::Files, Some(Instant::now()));
    replace(&sync, &with_holder("after"));
    let mut store = Store::default();
    catch_up(&sync, &mut store, &Scope::default());
    let may_drop = |group: &str| {
        let caller = toolgate_policy::Caller {
            human: Some("h".into()),
            groups: vec![group.into()],
            ..Default::default()
        };
        let evaluator =
            Evaluator::new(store.server("home/notes").unwrap().1, &caller, Circumstances::default());
        evaluator.decide(Action::Use(toolgate_policy::Item::Tool("drop"), Fact::Absent)).allowed
    };
    assert_eq!(["always", "before", "after", "never"].map(may_drop), [false, false, false, true]);
}

#[test]
fn a_filter_loads_from_replicas_of_two_versions_in_turn_and_later_drops_its_copies() {
    let sync = sync_with(1, &many(100, 100, true));
    let mut store = Store::default();
    let mut polls = 0;
    while store.root().is_none() {
        // A replica of version 0.2.0 answers every filter as one of its own level.
        let poll = store.poll(NOW);
        let poll = if polls % 2 == 0 { Poll { level: 1, ..poll } } else { poll };
        let Ok(Some(body)) = sync.answer(&poll) else { panic!() };
        store.apply(&body, NOW).unwrap();
        polls += 1;
        assert!(polls < 20);
    }
    assert!(polls > 4, "{polls}");
    let own_permits = |store: &Store| store.server("home/s0").unwrap().1.rules().permits.len();
    assert_eq!(own_permits(&store), 101);
    while let Ok(Some(body)) = sync.answer(&store.poll(NOW + 60_000)) {
        store.apply(&body, NOW + 60_000).unwrap();
    }
    assert_eq!(own_permits(&store), 1);
}

#[test]
fn copies_stay_within_the_limit_on_the_policy() {
    let sync = SyncStore::new(Default::default(), 0, [Feed::Files]);
    sync.limit_policy(1 << 20);
    replace(&sync, &many(100, 100, true));
    let mut old = Store::default();
    let sent = catch_up_at_level_1(&sync, &mut old).len();
    assert!(sent < 1 << 20 && old.servers().count() > 20, "{sent}");
    assert!(old.server_behind("home/s99").is_none());

    // This store has had its answers at level 1, so it asks for copies.
    catch_up(&sync, &mut old, &Scope::default());
    assert_eq!(old.closure("home/s99"), Some(Closure::PolicyTooLarge));
    assert_eq!(sync.lock().servers(), 100);
}

#[test]
fn bindings_past_their_limit_close_only_the_servers_that_they_reach() {
    let bulky = |n: usize| {
        let entry = |at: usize| json!({"groups": vec![format!("{n}-{at}-{}", "g".repeat(240)); 32]});
        let holding = |of: usize| json!({"roleRef": role("reader"), "from": Vec::from_iter((32 * of..32 * of + 32).map(entry))});
        object(
            Kind::ClusterBinding,
            "",
            &format!("b{n}"),
            json!({"bindings": Vec::from_iter((0..4).map(holding))}),
        )
    };
    let mut objects = [attaching("home", "notes", "reader"), attaching("home", "wiki", "writer")].concat();
    objects.push(binding("writers", "writer", json!({"groups": ["editors"]}), false));
    let sync = sync_with(1, &[objects, (0..9).map(bulky).collect()].concat());
    let mut store = Store::default();
    catch_up(&sync, &mut store, &Scope::default());
    assert_eq!(store.closure("home/notes"), Some(Closure::BindingsTooLarge));
    assert!(store.server("home/wiki").is_some());

    sync.source.apply(&Feed::Files, 2, (1..9).map(|n| Event::Remove(read(&for_group(n, "g", false)).key)));
    catch_up(&sync, &mut store, &Scope::default());
    assert_eq!(store.servers().count(), 2);
}
