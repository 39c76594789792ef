//! A server that is declared stays known to the filter, with its Services, whatever has closed it.

use std::sync::Arc;
use std::time::Instant;

use policy_sync::store::Store as SyncStore;
use serde_json::{Value, json};
use toolgate_filter::sync::store::Store;
use toolgate_policy::closure::Closure;
use toolgate_policy::sync::{Poll, Scope};
use toolgate_resources::object::{Key, Object, ReadFrom};
use toolgate_resources::types::Kind;
use toolgate_service::source::{Event, Feed};

use crate::bindings::replace;
use crate::updates::{catch_up, sync_with};
use crate::world::{NOW, object};

fn notes(spec: Value) -> Value {
    object(Kind::Server, "home", "notes", spec)
}

/// What the filter makes of a request to each Service of `home`.
fn states<const N: usize>(sync: &SyncStore, store: &mut Store, services: [&str; N]) -> [String; N] {
    catch_up(sync, store, &Scope::default());
    services.map(|name| {
        let Some(id) = store.server_behind(&format!("home/{name}")) else { return "undeclared".to_owned() };
        assert_ne!(store.server(id.as_str()).is_some(), store.closure(id.as_str()).is_some());
        store.closure(id.as_str()).map_or("open".to_owned(), |cause| format!("{cause:?}"))
    })
}

#[test]
fn a_server_with_an_error_is_closed_with_its_services_and_opens_again_with_its_sessions() {
    let session = json!({"serverRef": {"name": "notes"}, "subject": {"humanID": "h"}});
    let sound = [notes(json!({"services": ["canary"]})), object(Kind::Session, "home", "s", session)];
    let sync = sync_with(1, &sound);
    let mut store = Store::default();
    for damaged in [
        json!({"services": ["canary"], "ingressPath": "no-slash"}),
        json!({"services": ["canary"], "tools": 7}),
        json!({"services": ["canary", 7]}),
        json!({"services": "canary"}),
    ] {
        let read =
            |name| Object::read(Key::new(Kind::Server, "home", name), None, damaged.clone(), ReadFrom::File);
        let position = sync.lock().latest_position(0) + 1;
        // The second has a name that a filter could not read.
        sync.source.apply(
            &Feed::Files,
            position,
            ["notes", "a/b"].map(|name| Event::Put(Arc::new(read(name).object))),
        );
        assert_eq!(states(&sync, &mut store, ["notes", "canary"]), ["Error"; 2], "{damaged}");

        let Ok(Some(body)) = sync.answer(&Poll { level: 1, ..Store::default().poll(NOW) }) else { panic!() };
        assert!(!String::from_utf8(body).unwrap().contains("home/notes"));

        replace(&sync, &sound);
        assert_eq!(states(&sync, &mut store, ["notes", "canary"]), ["open"; 2]);
        assert!(store.server("home/notes").unwrap().1.sessions.get("s").is_some());
    }
    replace(&sync, &[]);
    assert_eq!(states(&sync, &mut store, ["notes", "canary"]), ["undeclared"; 2]);
}

#[test]
fn a_server_past_a_limit_is_closed_with_its_services() {
    let sync = SyncStore::new(Default::default(), 0, [Feed::Files]);
    sync.limit_policy(1000);
    replace(&sync, &[notes(json!({"services": ["canary"], "policy": {"policyVersion": "v".repeat(1000)}}))]);
    assert_eq!(states(&sync, &mut Store::default(), ["notes", "canary"]), ["PolicyTooLarge"; 2]);
    assert_eq!(sync.lock().passed_limit(&"home/notes".parse().unwrap()), Some(Closure::PolicyTooLarge));
}

#[test]
fn while_a_watch_lags_no_service_of_either_version_is_undeclared() {
    const SERVICES: [&str; 4] = ["notes", "kept", "old", "new"];
    const WAITS: &str = "PendingChange";
    let before = || vec![notes(json!({"services": ["kept", "old"]}))];
    let after = || vec![notes(json!({"services": ["kept", "new"]}))];
    let of_another_team = vec![notes(json!({"services": ["kept", "new"], "teamID": "t"}))];
    for (old, new, meanwhile, at_last) in [
        (before(), after(), ["open", "open", WAITS, WAITS], ["open", "open", "undeclared", "open"]),
        (before(), of_another_team, [WAITS; 4], ["open", "open", "undeclared", "open"]),
        (vec![], after(), [WAITS, WAITS, "undeclared", WAITS], ["open", "open", "undeclared", "open"]),
        (before(), vec![], [WAITS, WAITS, WAITS, "undeclared"], ["undeclared"; 4]),
    ] {
        let sync = sync_with(1, &old);
        let mut store = Store::default();
        sync.source.set_contact(&Feed::Files, Some(Instant::now()));
        replace(&sync, &new);
        assert_eq!(states(&sync, &mut store, SERVICES), meanwhile);
        sync.source.set_contact(&Feed::Files, None);
        assert_eq!(states(&sync, &mut store, SERVICES), at_last);
    }
}
