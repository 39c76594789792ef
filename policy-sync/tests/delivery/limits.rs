//! What one tenant's objects can make of the policy that all share.

use std::sync::Arc;

use serde_json::{Value, json};
use toolgate_filter::sync::store::Store;
use toolgate_policy::ServerId;
use toolgate_policy::closure::Closure;
use toolgate_policy::sync::Scope;
use toolgate_resources::catalog::Catalog;
use toolgate_resources::object::{Key, Object, ReadFrom, Spec};
use toolgate_resources::render::{self, Closed, quota};
use toolgate_resources::types::Kind;
use toolgate_service::source::{Event, Feed};

use crate::runner::read;
use crate::updates::{catch_up, sync_with};
use crate::world::{NOW, object};

fn in_cluster(kind: Kind, spec: Value) -> Object {
    Object::read(Key::new(kind, "home", "x"), None, spec, ReadFrom::Cluster).object
}

#[test]
fn a_small_object_that_would_render_to_gigabytes_closes_only_its_server() {
    let rules = vec![json!({"name": "t", "decision": "deny", "when": "true"}); 500];
    let grant = json!({"serverRef": {"name": "notes"}, "subject": {"humanID": "h"}, "policyVersion": "v".repeat(1 << 20), "toolRules": rules});
    let deny = json!({"targetRef": {"name": "other"}, "deny": [{"actions": vec!["call_tool"; 20_000], "tools": ["t"]}]});
    let objects = [
        object(Kind::Server, "home", "notes", json!({})),
        object(Kind::Server, "home", "other", json!({})),
        object(Kind::Grant, "home", "g", grant),
        object(Kind::Policy, "home", "p", deny),
    ];
    let catalog = Catalog::new(Default::default(), objects.iter().map(read));
    assert_eq!(render::rules(&catalog, &ServerId::new("home", "notes")).err(), Some(Closed::TooLarge));
    assert_eq!(render::rules(&catalog, &ServerId::new("home", "other")).unwrap().forbids.len(), 1);
}

#[test]
fn a_namespace_past_its_share_loses_its_largest_server_until_it_fits_again() {
    let sized = |namespace, name, mebibytes: usize| {
        object(
            Kind::Server,
            namespace,
            name,
            json!({"policy": {"policyVersion": "v".repeat(mebibytes << 20)}}),
        )
    };
    let sync = sync_with(
        1,
        &[sized("home", "a", 21), sized("home", "b", 22), sized("home", "c", 21), sized("away", "d", 0)],
    );
    // `check` and `explain` ask this.
    let closed = quota::closed_servers(&sync.lock().catalog, quota::MAX_POLICY_BYTES);
    assert_eq!(closed, [(ServerId::new("home", "b"), Closure::NamespaceTooLarge)].into());
    let over =
        || ["a", "b", "c"].map(|name| sync.lock().passed_limit(&ServerId::new("home", name)).is_some());
    assert_eq!((over(), sync.lock().servers()), ([false, true, false], 3));

    sync.source.apply(&Feed::Files, 2, [Event::Put(Arc::new(read(&sized("home", "a", 0))))]);
    assert_eq!((over(), sync.lock().servers()), ([false; 3], 4));
    let mut store = Store::default();
    catch_up(&sync, &mut store, &Scope { server: Some(ServerId::new("home", "b")), namespaces: None });
    assert!(store.server("home/b").is_some() && store.age(NOW).is_some());
}

#[test]
fn a_session_with_an_id_past_the_limit_is_delivered_revoked_and_without_it() {
    let object = in_cluster(
        Kind::Session,
        json!({"serverRef": {"name": "notes"}, "subject": {"humanID": "h".repeat(1 << 20), "agentID": "a"}}),
    );
    let Spec::Session(session) = object.spec else { panic!() };
    assert_eq!(
        json!(session),
        json!(["x", "", "a", toolgate_policy::Subject::ANY_TEAM, "low", true, null, null])
    );
}

#[test]
fn an_object_with_too_many_conditions_is_an_error() {
    let with = |count| {
        let rules = vec![json!({"name": "t", "decision": "allow", "when": "true"}); count];
        in_cluster(Kind::Grant, json!({"serverRef": {"name": "notes"}, "subject": {}, "toolRules": rules}))
            .is_sound()
    };
    assert_eq!([with(512), with(513)], [true, false]);
}

#[test]
fn the_end_of_the_year_9999_is_a_valid_expiry() {
    let expiring = |at| {
        in_cluster(Kind::Session, json!({"serverRef": {"name": "notes"}, "subject": {}, "expiresAt": at}))
            .is_sound()
    };
    assert_eq!(["9999-12-31T23:59:59Z", "9999-12-32T00:00:00Z"].map(expiring), [true, false]);
}

#[test]
fn five_namespaces_near_their_share_lose_servers_and_the_filter_takes_the_rest() {
    let version = json!({"policy": {"policyVersion": "v".repeat(20 << 20)}});
    let large = read(&object(Kind::Server, "large", "a", version));
    let renamed = |namespace: String, name| {
        let (key, server) = (Key::new(Kind::Server, &namespace, name), Some(ServerId::new(&namespace, name)));
        Event::Put(Arc::new(Object { key, server, ..large.clone() }))
    };
    let sync = sync_with(1, &[object(Kind::Server, "small", "notes", json!({}))]);
    sync.source.apply(
        &Feed::Files,
        2,
        (0..5).flat_map(|n| ["a", "b", "c"].map(|name| renamed(format!("large-{n}"), name))),
    );
    let mut store = Store::default();
    catch_up(&sync, &mut store, &Scope::default());
    assert!(store.server("small/notes").is_some());
    for n in 0..5 {
        assert_eq!(
            ["a", "b", "c"].map(|name| store.server(&format!("large-{n}/{name}")).is_some()),
            [true, true, false]
        );
    }
}
