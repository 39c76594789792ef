//! Damage never widens: if one value is made blank, empty or invalid, or one field's name is misspelt, no call that
//! was refused is allowed.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::sample::Index;
use serde_json::{Value, json};
use toolgate_policy::rules::Rules;
use toolgate_policy::teams::Teams;
use toolgate_policy::{Action, Item, Server, ServerId};
use toolgate_resources::catalog::Catalog;
use toolgate_resources::object::Object;
use toolgate_resources::render;
use toolgate_resources::types::Kind;

use crate::fields::{self, Field, auth_modes, is_sound, objects_of};
use crate::runner::{for_all, written};
use crate::world::{Asker, ITEMS, askers, object, world};
use crate::{ask, using};

#[derive(Clone, Debug, PartialEq)]
enum Damage {
    Value(Value),
    /// The field gets this before its name, or else a wrong last letter.
    Misspelling(Option<&'static str>),
}

/// A text that has no form to break is only blanked, since any other would be another valid name.
fn damages(pointer: &str, value: &Value, schema: &Value) -> Vec<Damage> {
    let mut values =
        vec![Value::Null, json!(""), json!(" "), json!([]), json!({}), json!(0.5), json!([value])];
    let is_id =
        pointer.contains("/subject/") || pointer.ends_with("Ref/name") && !pointer.contains("roleRef");
    if ["enum", "format"].iter().any(|keyword| schema.get(keyword).is_some()) || pointer.ends_with("/when") {
        values.extend([json!("no such value"), json!("nothing.n < 10")]);
    } else if is_id || !pointer.starts_with("/spec") {
        values.push(json!("line\nbreak"));
    }
    let mut all: Vec<_> = values.into_iter().filter(|damaged| damaged != value).map(Damage::Value).collect();
    if !pointer.ends_with(|c: char| c.is_ascii_digit()) {
        all.extend([Damage::Misspelling(None), Damage::Misspelling(Some("something_"))]);
    }
    all
}

/// These have a meaning of their own, which the manual gives.
fn is_an_edit(manifest: &Value, pointer: &str, damage: &Damage) -> bool {
    let restricts = |rule: &Value| rule["decision"] == "deny" || rule.get("requiredTrust").is_some();
    let spec = &manifest["spec"];
    match (pointer.strip_prefix("/spec/"), damage) {
        // This removes whole denies, roles, members or limits.
        (Some(field), Damage::Value(empty)) if *empty == json!([]) => match field {
            "deny" | "members" | "limits" => true,
            "bindings" => manifest["kind"] == Kind::Policy.name(),
            "toolRules" | "promptRules" | "resourceRules" => {
                spec[field].as_array().unwrap().iter().any(restricts)
            }
            "covers" => spec["allowedSideEffects"] == json!([]),
            _ => false,
        },
        // This removes every field of a mapping in which none is required, and says so.
        (_, Damage::Value(empty)) if *empty == json!({}) => {
            let is_optional = [Kind::Server, Kind::Team].iter().any(|kind| manifest["kind"] == kind.name())
                && pointer == "/spec";
            is_optional
                || ["subject", "auth", "claims", "session", "toolHintFilter"]
                    .iter()
                    .any(|name| pointer.ends_with(name))
        }
        _ => false,
    }
}

fn damaged(manifest: &Value, pointer: &str, damage: &Damage) -> Value {
    let mut copy = manifest.clone();
    match damage {
        Damage::Value(value) => *copy.pointer_mut(pointer).unwrap() = value.clone(),
        Damage::Misspelling(prefix) => {
            let (parent, name) = pointer.rsplit_once('/').unwrap();
            let fields = copy.pointer_mut(parent).unwrap().as_object_mut().unwrap();
            let (all_but_last_letter, _) = name.split_at(name.len() - 1);
            let misspelt = match prefix {
                Some(prefix) => format!("{prefix}{name}"),
                None => format!("{all_but_last_letter}x"),
            };
            let value = fields.remove(name).unwrap();
            fields.insert(misspelt, value);
        }
    }
    copy
}

/// The pointer to each value within `value`, and the schema of that value.
fn places(value: &Value, schema: &Value, pointer: &str, found: &mut Vec<(String, Value)>) {
    let of_a_list = value.as_array().into_iter().flatten().enumerate();
    let entries = of_a_list.map(|(at, item)| (at.to_string(), item, &schema["items"]));
    let of_a_mapping = value.as_object().into_iter().flatten();
    let members = of_a_mapping.map(|(name, member)| (name.clone(), member, &schema["properties"][name]));
    for (step, inner, schema) in entries.chain(members) {
        let pointer = format!("{pointer}/{step}");
        places(inner, schema, &pointer, found);
        found.push((pointer, schema.clone()));
    }
}

/// A policy, and the calls that it refuses.
struct Undamaged<'a> {
    manifests: &'a [Value],
    objects: Vec<Vec<Object>>,
    rules: Rules,
    refused: Vec<(&'a Asker, Option<Item<'static>>, bool)>,
}

fn rendered(objects: impl Iterator<Item = Object>) -> Option<(Server, Teams)> {
    let catalog = Catalog::new(Default::default(), objects);
    Some((catalog.server(&ServerId::new("home", "notes"))?, render::teams::all(&catalog)))
}

/// With no item, the question is whether the caller may connect.
fn is_allowed(
    (server, teams): &(Server, Teams),
    asker: &Asker,
    item: Option<Item<'_>>,
    in_a_list: bool,
) -> bool {
    let member = teams.extend(server.rules(), &asker.caller, None).map(|caller| Asker { caller, ..*asker });
    let asker = member.as_ref().unwrap_or(asker);
    match item {
        None => ask(server, asker, Action::Connect).0,
        Some(item) if in_a_list => ask(server, asker, Action::List(item)).0,
        Some(item) => using(server, asker, item).0,
    }
}

impl<'a> Undamaged<'a> {
    fn new(manifests: &'a [Value], askers: &'a [Asker]) -> Self {
        let objects: Vec<_> = manifests.iter().map(objects_of).collect();
        let policy = rendered(objects.iter().flatten().cloned()).unwrap();
        let questions = ITEMS
            .into_iter()
            .flat_map(|item| [(Some(item), false), (Some(item), true)])
            .chain([(None, false)]);
        let mut refused = Vec::new();
        for asker in askers {
            // Where no session is required, a caller can always leave its session out.
            let without_a_session = Asker { caller: asker.caller.clone(), session: None, ..*asker };
            for (item, in_a_list) in questions.clone() {
                if ![asker, &without_a_session]
                    .iter()
                    .any(|asker| is_allowed(&policy, asker, item, in_a_list))
                {
                    refused.push((asker, item, in_a_list));
                }
            }
        }
        Self { manifests, objects, rules: policy.0.rules().clone(), refused }
    }

    /// Returns whether the damage left the server open, so that there was something to ask.
    fn assert_no_wider(&self, at: usize, pointer: &str, damage: &Damage) -> bool {
        let manifest = &self.manifests[at];
        if is_an_edit(manifest, pointer, damage) {
            return false;
        }
        let others = self
            .objects
            .iter()
            .enumerate()
            .filter(|(other, _)| *other != at)
            .flat_map(|(_, objects)| objects);
        let mut all = self.manifests.to_vec();
        all[at] = damaged(manifest, pointer, damage);
        // Damage outside `spec` can make one object pass for another, so the whole file is read again.
        let objects = if pointer.starts_with("/spec/") {
            others.cloned().chain(objects_of(&all[at])).collect()
        } else {
            objects_of(&all.into())
        };
        let Some(policy) = rendered(objects.into_iter()) else { return false };
        for &(asker, item, in_a_list) in &self.refused {
            assert!(
                !is_allowed(&policy, asker, item, in_a_list),
                "{damage:?} at {pointer} of {manifest} allows {item:?} (listed: {in_a_list}) for {asker:?}, on {}",
                self.manifests[0]
            );
        }
        // No tool is left to pin, and a limit that names no tools counts them all.
        if !(pointer.ends_with("/tools") && *damage == Damage::Value(json!([]))) {
            assert_settings_no_wider(&self.rules, policy.0.rules(), &format!("{damage:?} at {pointer}"));
        }
        true
    }
}

/// The filter enforces these settings around the evaluator. They must stay as they are, unless they are among those
/// of which less is stricter.
fn assert_settings_no_wider(before: &Rules, after: &Rules, case: &str) {
    const LESS_IS_STRICTER: [&str; 14] = [
        "/services",
        "/observe",
        "/default_allow",
        "/calls_only",
        "/deny_as_jsonrpc",
        "/allowed_methods",
        "/session_keys",
        "/auth/omits_empty",
        "/auth/mode/oauth/client_ids",
        "/auth/mode/oauth/advertised",
        "/auth/mode/oauth/implied_by",
        "/auth/mode/oauth/shared_subjects",
        "/auth/mode/oauth/issuers/1",
        "/origins/0",
    ];
    let settings = |rules: &Rules| {
        let mut settings = serde_json::to_value(rules).unwrap();
        let evaluated = ["permits", "forbids", "tools", "prompts", "resources", "teams", "all_teams"];
        // The version is only recorded.
        settings.as_object_mut().unwrap().remove("version");
        settings.as_object_mut().unwrap().retain(|name, _| !evaluated.contains(&name.as_str()));
        settings
    };
    let mut before = settings(before);
    let after = settings(after);
    for pointer in LESS_IS_STRICTER {
        let (parent, name) = pointer.rsplit_once('/').unwrap();
        match (after.pointer(pointer), before.pointer_mut(parent)) {
            (None, Some(Value::Object(fields))) => drop(fields.remove(name)),
            (None, Some(Value::Array(entries))) => entries.truncate(name.parse().unwrap()),
            (Some(empty), Some(parent)) if *empty == json!([]) => parent[name] = json!([]),
            _ => {}
        }
    }
    assert_eq!(before, after, "{case}");
}

/// A world in which a team has members, and which is written as a person would write it.
fn manifests() -> impl Strategy<Value = Vec<Value>> {
    world().prop_map(|mut objects| {
        let members = json!({"members": [{"humanID": "h2", "role": "owner"}]});
        objects.push(object(Kind::Team, "", "t2", members));
        objects.iter().map(written).collect()
    })
}

#[test]
fn damage_to_any_value_of_a_policy_never_allows_more() {
    let asked = Cell::new(0);
    for_all(40, (manifests(), askers(), any::<[Index; 32]>()), |(manifests, askers, choices)| {
        let undamaged = Undamaged::new(&manifests, &askers);
        let mut choices = choices.iter().cycle();
        for (at, manifest) in manifests.iter().enumerate() {
            let kind = Kind::ALL.into_iter().find(|kind| manifest["kind"] == kind.name()).unwrap();
            let mut found = Vec::new();
            places(manifest, &json!({"properties": {"spec": fields::schema_of(kind)}}), "", &mut found);
            for (pointer, schema) in found {
                let damages = damages(&pointer, manifest.pointer(&pointer).unwrap(), &schema);
                let was_open = undamaged.assert_no_wider(at, &pointer, choices.next().unwrap().get(&damages));
                asked.set(asked.get() + usize::from(was_open));
            }
        }
    });
    assert!(asked.get() > 2000, "{asked:?}");
}

/// In a generated policy, most refusals have several causes, so that losing one deny changes nothing. In this one,
/// each deny is the only cause of some refusal.
fn open_but_for_denies() -> Vec<Value> {
    let tools = [("get", "read"), ("put", "write"), ("drop", "destructive")];
    let server = json!({
        "tools": tools.map(|(name, effect)| json!({"name": name, "sideEffect": effect})),
        "auth": {"groupsHeader": "x-groups"},
    });
    let everything = json!({
        "serverRef": {"name": "notes"}, "subject": {"humanID": "h1"}, "maxTrust": "high",
        "allowedSideEffects": ["read", "write", "destructive"],
    });
    let of_an_agent = json!({
        "serverRef": {"name": "notes"}, "subject": {"agentID": "a1"},
        "toolRules": [{"name": "put", "decision": "deny"}],
        "promptRules": [{"name": "hello", "decision": "deny"}],
        "resourceRules": [{"uri": "doc://b/1", "decision": "deny"}],
    });
    let of_a_group = json!({"targetRef": {"name": "notes"}, "deny": [{
        "when": "'g1' in caller.groups", "actions": ["call_tool", "get_prompt", "read_resource"],
        "tools": ["drop"], "prompts": ["bye"], "resources": ["doc://a/*"],
    }]});
    vec![
        object(Kind::Server, "home", "notes", server),
        object(Kind::Grant, "home", "everything", everything),
        object(Kind::Grant, "home", "agent", of_an_agent),
        object(Kind::Policy, "home", "group", of_a_group),
    ]
}

#[test]
fn no_damage_lifts_a_deny_that_alone_refuses_a_call() {
    let manifests = open_but_for_denies();
    assert!(manifests.iter().all(is_sound));
    for_all(1, askers(), |mut askers| {
        askers.iter_mut().for_each(|asker| asker.caller.human = Some("h1".into()));
        let undamaged = Undamaged::new(&manifests, &askers);
        let without_denies = Undamaged::new(&manifests[..2], &askers);
        assert!(undamaged.refused.len() > without_denies.refused.len());
        for (at, kind) in [(2, Kind::Grant), (3, Kind::Policy)] {
            let (manifest, mut found) = (&manifests[at], Vec::new());
            places(manifest, &json!({"properties": {"spec": fields::schema_of(kind)}}), "", &mut found);
            for (pointer, schema) in found {
                for damage in damages(&pointer, manifest.pointer(&pointer).unwrap(), &schema) {
                    undamaged.assert_no_wider(at, &pointer, &damage);
                }
            }
        }
    });
}

/// Gives the field a value in the first object of its kind that stays sound with it. Returns that object's position
/// and the pointer to the field.
fn give_a_value(field: &Field, manifests: &mut [Value], choice: Index) -> Option<(usize, String)> {
    let mut samples = field.samples();
    let first = choice.index(samples.len());
    samples.rotate_left(first);
    let modes = if field.kind == Kind::Server { auth_modes().map(Some).to_vec() } else { vec![None] };
    for (at, manifest) in manifests.iter_mut().enumerate().filter(|(_, one)| one["kind"] == field.kind.name())
    {
        for (auth, sample) in modes.iter().flat_map(|auth| samples.iter().map(move |sample| (auth, sample))) {
            let mut candidate = manifest.clone();
            if let Some(auth) = auth {
                candidate["spec"]["auth"] = auth.clone();
            }
            // Two fields are valid only beside another one.
            match field.path.as_str() {
                "deny.prompts" => candidate["spec"]["deny"] = json!([{"actions": ["get_prompt"]}]),
                "deny.resources" => candidate["spec"]["deny"] = json!([{"actions": ["read_resource"]}]),
                _ => {}
            }
            // A reference keeps its target, since the object would otherwise act on nothing.
            let is_a_target = field.path.starts_with("serverRef") || field.path.starts_with("targetRef");
            let value = match candidate["spec"].pointer(&format!("/{}", field.path.replace('.', "/"))) {
                Some(target) if is_a_target => target.clone(),
                _ if field.path == "serverRef.namespace" => json!("home"),
                // The schema cannot say that a rule needs either `uri` or `name`.
                _ if field.path == "resourceRules" => json!([{"uri": "doc://a/*", "decision": "allow"}]),
                _ => sample.clone(),
            };
            let pointer = field.set(&mut candidate, value);
            if is_sound(&candidate) {
                *manifest = candidate;
                return Some((at, pointer));
            }
        }
    }
    None
}

#[test]
fn every_damage_to_every_field_of_the_schemas_never_allows_more() {
    let all = fields::all();
    let tried = RefCell::new(BTreeSet::new());
    let has_every_kind =
        |all: &Vec<Value>| Kind::ALL.iter().all(|kind| all.iter().any(|one| one["kind"] == kind.name()));
    let worlds = manifests().prop_filter("it lacks a kind", has_every_kind);
    for_all(4, (worlds, askers(), any::<Index>()), |(manifests, askers, choice)| {
        for field in &all {
            let mut manifests = manifests.clone();
            let Some((at, pointer)) = give_a_value(field, &mut manifests, choice) else { continue };
            let undamaged = Undamaged::new(&manifests, &askers[..4]);
            let mut found = vec![(pointer.clone(), field.schema.clone())];
            found.extend(field.schema.get("items").map(|schema| (format!("{pointer}/0"), schema.clone())));
            for (pointer, schema) in found {
                for damage in damages(&pointer, manifests[at].pointer(&pointer).unwrap(), &schema) {
                    undamaged.assert_no_wider(at, &pointer, &damage);
                }
            }
            tried.borrow_mut().insert((field.kind, field.path.clone()));
        }
    });
    let untried = all
        .iter()
        .map(|field| (field.kind, field.path.clone()))
        .filter(|field| !tried.borrow().contains(field));
    assert_eq!(Vec::from_iter(untried), [], "give these fields valid texts in fields.rs");
}
