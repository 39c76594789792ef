//! The sync and the filter's store, talking with no network between them.

use std::collections::BTreeMap;
use std::sync::Arc;

use policy_sync::store::{Store as SyncStore, Unanswerable};
use proptest::prelude::*;
use serde_json::{Value, json};
use toolgate_filter::sync::store::{Progress, Store};
use toolgate_policy::ServerId;
use toolgate_policy::sync::{Poll, Scope};
use toolgate_resources::catalog::Catalog;
use toolgate_resources::object::{Key, Object, ReadFrom};
use toolgate_resources::types::Kind;
use toolgate_service::source::{Event, Feed};

use crate::runner::{for_all, read};
use crate::world::{NOW, namespace, object, world};

pub fn sync_with(position: u64, objects: &[Value]) -> Arc<SyncStore> {
    let sync = SyncStore::new(Default::default(), 0, [Feed::Files]);
    sync.source.apply(
        &Feed::Files,
        position,
        [Event::Replace(objects.iter().map(|object| Arc::new(read(object))).collect())],
    );
    sync
}

/// One round trip. `None` if the sync has nothing for the filter.
fn news(sync: &SyncStore, store: &Store, scope: &Scope) -> Option<Vec<u8>> {
    let poll = serde_json::to_vec(&Poll { scope: scope.clone(), ..store.poll(NOW) }).unwrap();
    if let Ok(Some(body)) = sync.answer(&serde_json::from_slice(&poll).unwrap()) { Some(body) } else { None }
}

/// Polls until the store is current, and returns the bytes that it was sent.
pub fn catch_up(sync: &SyncStore, store: &mut Store, scope: &Scope) -> usize {
    std::iter::from_fn(|| news(sync, store, scope).inspect(|body| _ = store.apply(body, NOW).unwrap()))
        .map(|body| body.len())
        .sum()
}

fn session(n: usize, revoked: bool) -> Value {
    let spec = json!({"serverRef": {"name": "notes"}, "subject": {"humanID": format!("user-{n}@example.test")}, "revoked": revoked});
    object(Kind::Session, "home", &format!("session-{n}"), spec)
}

fn many_sessions(count: usize) -> Vec<Value> {
    [object(Kind::Server, "home", "notes", json!({}))]
        .into_iter()
        .chain((0..count).map(|n| session(n, false)))
        .collect()
}

fn is_revoked(store: &Store, n: usize) -> bool {
    store.server("home/notes").unwrap().1.sessions.get(&format!("session-{n}")).unwrap().revoked
}

#[test]
fn after_any_changes_a_filter_holds_what_a_fresh_render_would_give() {
    let objects =
        (world(), world(), namespace("away")).prop_map(|(a, b, c)| [a, b, c, many_sessions(30)].concat());
    let steps = proptest::collection::vec(
        (any::<prop::sample::Index>(), proptest::bool::weighted(0.75), proptest::bool::weighted(0.4)),
        120,
    );
    for_all(25, (objects, steps), |(objects, steps)| {
        let (objects, sync): (Vec<_>, _) = (objects.iter().map(read).collect(), sync_with(0, &[]));
        let narrow = Scope { namespaces: Some(vec!["h*".into()]), server: None };
        let (mut held, mut filters) =
            (BTreeMap::new(), [(Scope::default(), Store::default()), (narrow, Store::default())]);
        for (position, (index, put, poll)) in steps.into_iter().enumerate() {
            let object = index.get(&objects).clone();
            _ = if put { held.insert(object.key.clone(), object.clone()) } else { held.remove(&object.key) };
            sync.source.apply(
                &Feed::Files,
                position as u64,
                [if put { Event::Put(Arc::new(object)) } else { Event::Remove(object.key) }],
            );
            let fresh = Catalog::new(Default::default(), held.values().cloned());
            for (scope, store) in filters.iter_mut().filter(|_| poll) {
                catch_up(&sync, store, scope);
                for id in [ServerId::new("home", "notes"), ServerId::new("away", "notes")] {
                    let wanted = fresh.server(&id).filter(|_| scope.includes(&id));
                    let got = store.server(id.as_str()).map(|(_, server)| (server.rules(), &server.sessions));
                    assert_eq!(got, wanted.as_ref().map(|server| (server.rules(), &server.sessions)));
                }
            }
        }
    });
}

#[test]
fn a_large_policy_comes_in_pages_and_one_changed_session_in_one_small_answer() {
    let (sync, mut store, scope) = (sync_with(1, &many_sessions(12_000)), Store::default(), Scope::default());
    assert_eq!(store.apply(&news(&sync, &store, &scope).unwrap(), NOW).unwrap(), Progress::Staged);
    assert!(store.server("home/notes").is_none() && store.age(NOW).is_none());

    // A change to what is already staged is not lost.
    sync.source.apply(&Feed::Files, 2, (0..50).map(|n| Event::Put(Arc::new(read(&session(n, true))))));
    catch_up(&sync, &mut store, &scope);
    assert!((0..50).all(|n| is_revoked(&store, n)));
    assert_eq!(store.server("home/notes").unwrap().1.sessions.iter().count(), 12_000);

    sync.source.apply(&Feed::Files, 3, [Event::Put(Arc::new(read(&session(77, true))))]);
    assert!(catch_up(&sync, &mut store, &scope) < 4096);
    assert!(is_revoked(&store, 77));
}

#[test]
fn another_replica_sends_only_what_differs_and_one_that_lags_sends_nothing() {
    let (before, scope, mut store) = (many_sessions(500), Scope::default(), Store::default());
    let whole = catch_up(&sync_with(1, &before), &mut store, &scope);
    let after = [&before[..1], &[session(0, true)], &before[2..]].concat();
    assert!(catch_up(&sync_with(2, &after), &mut store, &scope) * 10 < whole);
    assert!(is_revoked(&store, 0));
    assert!(matches!(sync_with(1, &before).answer(&store.poll(NOW)), Err(Unanswerable::Behind)));
}

#[test]
fn an_update_that_is_not_whole_and_known_leaves_the_policy_as_it_was() {
    let (sync, mut store, scope) = (sync_with(1, &many_sessions(1)), Store::default(), Scope::default());
    catch_up(&sync, &mut store, &scope);
    let changed =
        [object(Kind::Server, "home", "notes", json!({"session": {"required": true}})), session(0, true)];
    sync.source.apply(&Feed::Files, 2, changed.iter().map(|object| Event::Put(Arc::new(read(object)))));
    let good = String::from_utf8(news(&sync, &store, &scope).unwrap()).unwrap();
    for (from, to, cause) in [
        (r#""schema":1"#, r#""schema":2"#, "schema 2"),
        (r#""session_required":true"#, r#""needs_second_factor":true"#, "needs_second_factor"),
        (r#""len":2"#, r#""len":3"#, "add up"),
        (r#""len":2"#, r#""len":99999999"#, "limit"),
        (r#""low",true"#, r#""lowest",true"#, "lowest"),
        (r#"{"schema""#, r#"<html"schema""#, "cannot be read"),
    ] {
        assert!(good.contains(from), "{good}");
        let error = store.apply(good.replace(from, to).as_bytes(), NOW + 1000).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
        assert!(!is_revoked(&store, 0) && !store.server("home/notes").unwrap().1.rules().session_required);
        assert_eq!(store.age(NOW + 1000), Some(1000));
    }
    catch_up(&sync, &mut store, &scope);
    assert!(is_revoked(&store, 0));
}

#[test]
fn a_poll_is_answered_while_the_store_is_locked() {
    let sync = sync_with(1, &many_sessions(1));
    let _rendering = sync.lock();
    assert!(catch_up(&sync, &mut Store::default(), &Scope::default()) > 0);
}

#[test]
fn an_older_filter_follows_a_server_in_and_out_of_what_it_can_read() {
    let objects = |spec| [&[object(Kind::Server, "home", "notes", spec)], &many_sessions(40)[1..]].concat();
    let (sync, mut store) = (sync_with(0, &[]), Store::default());
    let newer = |claim| json!({"auth": {"omitsEmpty": [claim]}});
    let versions = [json!({}), newer("groups"), newer("roles"), json!({"teamID": "t"})];
    for (position, spec) in versions.into_iter().enumerate() {
        let is_readable = spec.get("auth").is_none();
        let events = [Event::Replace(objects(spec).iter().map(|object| Arc::new(read(object))).collect())];
        sync.source.apply(&Feed::Files, position as u64 + 1, events);
        assert_eq!(sync.lock().servers(), 1);
        while let Ok(Some(body)) = sync.answer(&Poll { level: 1, ..store.poll(NOW) }) {
            store.apply(&body, NOW).unwrap();
        }
        let sessions = store.server("home/notes").map(|(_, server)| server.sessions.iter().count());
        assert_eq!(sessions, is_readable.then_some(40));
    }
}

#[test]
fn a_filter_below_the_oldest_level_gets_no_policy() {
    let poll = Poll { level: 0, ..Store::default().poll(NOW) };
    assert!(matches!(sync_with(1, &many_sessions(1)).answer(&poll), Err(Unanswerable::FilterTooOld)));
}

#[test]
fn a_server_that_is_named_like_a_team_is_not_delivered() {
    let sync = sync_with(1, &many_sessions(1));
    let posing = Object::read(Key::new(Kind::Server, "~team", "t"), None, json!({}), ReadFrom::File).object;
    sync.source.apply(&Feed::Files, 2, [Event::Put(Arc::new(posing))]);
    let body = news(&sync, &Store::default(), &Scope::default()).unwrap();
    assert!(!String::from_utf8(body).unwrap().contains("~team"));
}
