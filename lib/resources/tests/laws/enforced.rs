//! A restriction that is accepted is enforced: every field changes what the filter is given, or is an error, unless
//! it is listed here as one that restricts nothing.

use std::cell::Cell;

use serde_json::{Value, json};
use toolgate_policy::{Action, ItemKind, Reason, ServerId};
use toolgate_resources::catalog::Catalog;
use toolgate_resources::render;
use toolgate_resources::types::Kind;

use crate::fields::{self, Field, auth_modes, objects_of, of_one};
use crate::runner::for_all;
use crate::world::{NOW, askers, object, world};
use crate::{ask, home, pairs, using};

/// `mode` is a position in [`auth_modes`].
fn restricts_nothing(Field { kind, path, schema }: &Field, mode: usize) -> bool {
    let under =
        |names: &[&str]| names.iter().any(|name| path == name || path.starts_with(&format!("{name}.")));
    let is_for_tokens =
        ["ingressHost", "ingressPath", "publicPathPrefix", "auth.tokenHeader", "session.upstreamTokenHeader"];
    schema["description"].as_str().is_some_and(|text| text.starts_with("Kept for "))
        || path.ends_with("description")
        || match kind {
            Kind::Server => {
                under(&["session.store", "tools.arguments", "auth.scopeDefinitions.name"])
                    // With a resourceURL, these three name nothing either.
                    || under(&is_for_tokens[..3])
                    || mode != 1 && under(&is_for_tokens)
            }
            Kind::Session => under(&["upstreamTokenSecretRef"]),
            Kind::Policy => under(&["targetRef.apiGroup"]),
            // The portal reads these.
            Kind::Team => under(&[
                "displayName",
                "visibility",
                "namespaces",
                "createdBy",
                "invitations",
                "joinRequests",
                "spentInvitations",
            ]),
            _ => false,
        }
}

/// One object of each kind, all of which act on the server.
fn policy(auth: &Value) -> Vec<Value> {
    let role = json!({"kind": "ClusterPlatformRole", "name": "custom"});
    let holding = json!({"bindings": [{"roleRef": role, "from": [{"authenticated": true}]}]});
    let actions = json!([{"apiGroup": "toolhive.enterprise.stacklok.com", "actions": ["*"]}]);
    let for_someone = json!({"serverRef": {"name": "notes"}, "subject": {"humanID": "h1"}});
    let tools = json!([{"name": "get", "sideEffect": "read"}, {"name": "put", "sideEffect": "write"}]);
    let mut grant = for_someone.clone();
    grant["allowedSideEffects"] = json!(["read"]);
    grant["resourceRules"] = json!([{"uri": "doc://a/*", "decision": "allow"}]);
    grant["covers"] = json!(["tools", "prompts", "resources"]);
    let denies = json!([{"actions": ["call_tool", "get_prompt", "read_resource"], "tools": ["put"]}]);
    vec![
        object(
            Kind::Server,
            "home",
            "notes",
            json!({"teamID": "t2", "visibility": "private", "owner": "h1", "tools": tools, "auth": auth}),
        ),
        object(Kind::Grant, "home", "one", grant),
        object(Kind::Session, "home", "one", for_someone),
        object(Kind::Role, "", "custom", json!({"productActions": actions})),
        object(Kind::ClusterBinding, "", "one", holding.clone()),
        object(Kind::Binding, "home", "one", holding),
        object(
            Kind::Policy,
            "home",
            "one",
            json!({"targetRef": {"name": "notes"}, "bindings": [{"roleRef": role}], "deny": denies}),
        ),
        object(Kind::Team, "", "t2", json!({"members": [{"humanID": "h1"}]})),
    ]
}

/// All that a filter would be sent. `None` if some object has an error.
fn delivered(manifests: &[Value]) -> Option<String> {
    let objects: Vec<_> = manifests.iter().flat_map(objects_of).collect();
    let is_sound = objects.iter().all(|object| object.is_sound());
    let catalog = Catalog::new(Default::default(), objects);
    let server = catalog.server(&ServerId::new("home", "notes")).filter(|_| is_sound)?;
    Some(
        json!([
            server.rules().with_bindings_copied(),
            server.sessions.buckets(),
            render::teams::team(&catalog, "t2")
        ])
        .to_string(),
    )
}

/// Whether two of the field's values, or one value and none, are told apart.
fn has_an_effect(field: &Field, mut manifests: Vec<Value>) -> bool {
    let at = Kind::ALL.iter().position(|kind| *kind == field.kind).unwrap();
    // Either binding would give the role without the other.
    match field.kind {
        Kind::ClusterBinding => manifests[5]["spec"]["bindings"][0]["from"] = json!([{"teams": ["t3"]}]),
        _ => manifests[4]["spec"]["bindings"][0]["from"] = json!([{"teams": ["t3"]}]),
    }
    if field.kind == Kind::Server && field.path == "policy.enforceOn" {
        manifests.truncate(1);
        manifests[0]["spec"]["visibility"] = "public".into();
    }
    let mut outcomes = Vec::new();
    for sample in field.samples() {
        let mut changed = manifests.clone();
        let pointer = field.set(&mut changed[at], sample);
        outcomes.push(delivered(&changed));
        let (parent, name) = pointer.rsplit_once('/').unwrap();
        changed[at].pointer_mut(parent).unwrap().as_object_mut().unwrap().remove(name);
        // Leaving the field out may be an error, which says nothing about its values.
        outcomes.extend(
            delivered(&changed)
                .or_else(|| delivered(&manifests).filter(|_| pointer.matches('/').count() == 3))
                .map(Some),
        );
    }
    outcomes.iter().any(|outcome| outcome.is_none() || *outcome != outcomes[0])
}

#[test]
fn every_field_changes_the_policy_or_is_an_error_in_every_auth_mode() {
    let mut idle = Vec::new();
    for (mode, auth) in auth_modes().iter().enumerate() {
        assert!(delivered(&policy(auth)).is_some());
        let all = fields::all();
        let is_exempt = |field: &Field| {
            let mut with_its_parents = all.iter().filter(|other| {
                other.kind == field.kind
                    && (other.path == field.path || field.path.starts_with(&format!("{}.", other.path)))
            });
            with_its_parents.any(|one| restricts_nothing(one, mode))
        };
        // A field with one possible value only names a kind.
        let has_a_choice = |field: &&Field| {
            of_one(&field.schema).get("properties").is_none()
                && field.schema["enum"]
                    .as_array()
                    .is_none_or(|all| all.len() > 1 || !field.path.ends_with("kind"))
        };
        for field in all.iter().filter(has_a_choice).filter(|field| mode == 0 || field.kind == Kind::Server) {
            if !is_exempt(field) && !has_an_effect(field, policy(auth)) {
                idle.push(format!("{} {} in mode {mode}", field.kind, field.path));
            }
        }
    }
    assert_eq!(idle, [""; 0], "these fields are accepted, and change nothing");
}

#[test]
fn a_server_that_judges_only_calls_has_no_restriction_on_anything_else() {
    let lenient = Cell::new(0);
    for_all(400, (world(), askers(), 1..6_usize), |(mut objects, askers, kept)| {
        objects.truncate(kept);
        objects[0]["spec"]["policy"]["enforceOn"] = "call_tool".into();
        let server = home(&objects);
        if !server.rules().calls_only {
            return;
        }
        lenient.set(lenient.get() + 1);
        for (asker, item) in pairs(&askers) {
            let listed = ask(&server, asker, Action::List(item)).1;
            assert_ne!(listed, Reason::NotVisible, "{item:?} for {asker:?}");
            if item.kind() != ItemKind::Tool {
                let reasons = [listed, using(&server, asker, item).1];
                assert!(
                    !reasons
                        .iter()
                        .any(|reason| matches!(reason, Reason::PromptDenied | Reason::ResourceDenied)),
                    "{item:?} for {asker:?}"
                );
            }
        }
    });
    assert!(lenient.get() > 10, "{lenient:?}");
}

#[test]
fn under_a_limit_on_lifetimes_every_session_ends() {
    for_all(
        60,
        (world(), proptest::sample::select(vec!["maxLifetime", "idleTimeout"])),
        |(mut objects, limit)| {
            objects[0]["spec"]["session"][limit] = "1h".into();
            let server = home(&objects);
            let in_a_century = NOW + 100 * 365 * 24 * 3_600_000;
            assert!(
                server
                    .sessions
                    .iter()
                    .all(|session| !session.is_live(server.rules().session_lifetime, in_a_century))
            );
        },
    );
}
