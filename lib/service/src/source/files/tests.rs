//! Whatever happens to a file, or to the fields around an object's spec, no call that was refused is allowed.

use std::io::Write;
use std::path::Path;
use std::sync::Mutex;

use serde_json::{Value, json};
use toolgate_policy::{Action, Caller, Circumstances, Evaluator, Fact, Item};
use toolgate_resources::catalog::Touched;
use toolgate_resources::render::{PolicySnapshot, Renderer};
use toolgate_resources::types::Kind;

use super::*;
use crate::locked;
use crate::source::{Contents, Subscriber};

const FILES: usize = 4;

fn object(kind: Kind, namespace: &str, name: &str, spec: Value) -> Value {
    let mut metadata = json!({"name": name});
    if kind.is_namespaced() {
        metadata["namespace"] = namespace.into();
    }
    json!({"apiVersion": kind.api_version(), "kind": kind.name(), "metadata": metadata, "spec": spec})
}

/// Each object that is not a server refuses some call that would pass without it.
fn objects() -> Vec<Value> {
    let server = |namespace, name, default| {
        let tools = ["get", "list", "find", "scan"].map(|name| json!({"name": name, "sideEffect": "read"}));
        object(Kind::Server, namespace, name, json!({"tools": tools, "policy": {"defaultDecision": default}}))
    };
    let deny = |name, subject: Value, tool| {
        let rules = json!([{"name": tool, "decision": "deny"}]);
        object(
            Kind::Grant,
            "a",
            name,
            json!({"serverRef": {"name": "notes"}, "subject": subject, "toolRules": rules}),
        )
    };
    let reader = json!({"kind": "ClusterPlatformRole", "name": "reader"});
    let actions = json!([{"apiGroup": "toolhive.enterprise.stacklok.com", "actions": ["get_prompt"]}]);
    let session = json!({"serverRef": {"name": "notes"}, "subject": {"humanID": "user-1"}, "revoked": true});
    vec![
        server("a", "notes", "allow"),
        server("a", "wiki", "deny"),
        server("b", "other", "allow"),
        deny("person", json!({"humanID": "user-1"}), "get"),
        deny("team", json!({"teamID": "temps"}), "list"),
        object(Kind::Team, "", "temps", json!({"members": [{"humanID": "user-2"}]})),
        object(
            Kind::Policy,
            "a",
            "everyone",
            json!({"targetRef": {"name": "notes"}, "deny": [{"actions": ["call_tool"], "tools": ["find"]}]}),
        ),
        object(Kind::Session, "a", "revoked", session),
        object(Kind::Role, "", "reader", json!({"productActions": actions})),
        object(
            Kind::Binding,
            "a",
            "readers",
            json!({"bindings": [{"roleRef": reader, "from": [{"groups": ["staff"]}]}]}),
        ),
        object(
            Kind::Policy,
            "a",
            "roles",
            json!({"targetRef": {"name": "wiki"}, "bindings": [{"roleRef": reader}]}),
        ),
    ]
}

fn text(objects: &[Value]) -> String {
    objects.iter().map(|object| format!("---\n{object}\n")).collect()
}

#[derive(Default)]
struct InForce(Mutex<(Renderer, PolicySnapshot)>);

impl Subscriber for InForce {
    fn publish(&self, contents: &Contents, touched: &Touched) {
        let (renderer, policy) = &mut *locked(&self.0);
        renderer.update(&contents.catalog, touched.clone(), contents.may_lack_objects(), policy);
    }
}

struct Rig {
    files: Files,
    source: Arc<Source>,
    in_force: Arc<InForce>,
}

impl Rig {
    fn open(folder: &Path) -> anyhow::Result<Self> {
        let source = Source::new(Default::default(), [Feed::Files]);
        let in_force = Arc::default();
        source.subscribe(&in_force);
        Ok(Self { files: Files::open(vec![folder.to_owned()], "default", &source)?, source, in_force })
    }

    /// Enough looks for any change to be taken.
    fn catch_up(&mut self) {
        for _ in 0..3 {
            self.files.step(&self.source);
        }
    }

    /// The calls that a filter would let through.
    fn allowed(&self) -> BTreeSet<String> {
        let (_, policy) = &*locked(&self.in_force.0);
        let mut allowed = BTreeSet::new();
        for id in ["a/notes", "a/wiki", "b/other"] {
            let Some((_, server)) = policy.server(id) else { continue };
            for (human, session) in [("user-1", None), ("user-1", Some("revoked")), ("user-2", None)] {
                let caller =
                    Caller { human: Some(human.into()), groups: vec!["staff".into()], ..Caller::default() };
                let caller = policy.teams().extend(server.rules(), &caller, None).unwrap_or(caller);
                let circumstances = Circumstances { now: now(), session, ..Default::default() };
                let evaluator = Evaluator::new(server, &caller, circumstances);
                for tool in ["get", "list", "find", "scan"] {
                    if evaluator.decide(Action::Use(Item::Tool(tool), Fact::Absent)).allowed {
                        allowed.insert(format!("{id} {human} {session:?} {tool}"));
                    }
                }
            }
        }
        allowed
    }

    #[track_caller]
    fn assert_within(&self, before: &BTreeSet<String>, story: &str) {
        let gained: Vec<_> = self.allowed().difference(before).cloned().collect();
        assert!(gained.is_empty(), "{story}\nnow allowed: {gained:?}");
    }
}

/// Returns what it did, and the file if it is left open.
fn spoil(path: &Path, content: &str, random: &mut fastrand::Rng) -> (&'static str, Option<std::fs::File>) {
    if path.is_symlink() {
        std::fs::remove_file(path).unwrap();
    }
    let write = |bytes: &[u8]| std::fs::write(path, bytes).unwrap();
    let what = *random
        .choice(&["empty", "blank", "null", "syntax", "encoding", "fragment", "foreign", "link", "open"])
        .unwrap();
    match what {
        "empty" => write(b""),
        "null" => write(b"null\n---\n[]\n"),
        "blank" => write("\u{feff}---\n \r\n".as_bytes()),
        "syntax" => write(format!("{content}---\n[").as_bytes()),
        "encoding" => write(b"kind: \xfc"),
        "fragment" => write(b"apiVersion: toolh"),
        "foreign" => write(b"replicas: 2"),
        "link" => {
            _ = std::fs::remove_file(path);
            std::os::unix::fs::symlink("nowhere", path).unwrap();
        }
        _ if cfg!(target_os = "linux") => {
            let mut file = std::fs::File::create(path).unwrap();
            let first_lines: String = content.split_inclusive('\n').take(random.usize(0..4)).collect();
            write!(file, "# generated\n{first_lines}").unwrap();
            return (what, Some(file));
        }
        _ => write(b""),
    }
    (what, None)
}

#[test]
fn a_file_that_is_unreadable_empty_or_unparsable_never_allows_a_refused_call() {
    let mut random = fastrand::Rng::with_seed(2026);
    for _ in 0..60 {
        let folder = tempfile::tempdir().unwrap();
        let path = |at: usize| folder.path().join(format!("{at}.yaml"));
        let mut contents = vec![String::new(); FILES];
        for object in objects() {
            contents[random.usize(..FILES)] += &text(&[object]);
        }
        let write_all = || {
            for (at, content) in contents.iter().enumerate() {
                _ = std::fs::remove_file(path(at));
                std::fs::write(path(at), content).unwrap();
            }
        };
        write_all();
        let mut rig = Rig::open(folder.path()).unwrap();
        let before = rig.allowed();
        assert_eq!(before.len(), 16, "{before:#?}");

        let mut story = format!("{contents:#?}");
        let mut left_open = Vec::new();
        let mut order: Vec<_> = (0..FILES).collect();
        random.shuffle(&mut order);
        for at in order.into_iter().take(3) {
            let (what, file) = spoil(&path(at), &contents[at], &mut random);
            left_open.push(file);
            story += &format!("\n{at}: {what}");
            rig.catch_up();
            rig.assert_within(&before, &story);
        }
        drop(left_open);
        write_all();
        rig.catch_up();
        assert_eq!(rig.allowed(), before, "{story}");
        assert_eq!(rig.source.lock().incomplete_since(), None);
    }
}

#[test]
fn damage_around_a_spec_never_allows_a_refused_call_nor_closes_another_namespace() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("policy.yaml");
    std::fs::write(&path, text(&objects())).unwrap();
    let before = Rig::open(folder.path()).unwrap().allowed();
    let check = |damaged: &[Value], story: String| {
        std::fs::write(&path, text(damaged)).unwrap();
        let rig = Rig::open(folder.path()).unwrap_or_else(|error| panic!("{story}: {error}"));
        rig.assert_within(&before, &story);
        rig.allowed().iter().any(|call| call.starts_with("b/other"))
    };
    for (at, whole) in objects().into_iter().enumerate() {
        for field in ["/apiVersion", "/kind", "/metadata", "/metadata/name", "/metadata/namespace", "/spec"] {
            let Some(value) = whole.pointer(field) else { continue };
            let mut values =
                vec![Value::Null, json!(""), json!("Not Valid!"), json!(7), json!([]), json!({})];
            if field == "/kind" {
                values.extend([
                    json!(format!("{}x", value.as_str().unwrap())),
                    json!("Bogus"),
                    json!("MCPDenyList"),
                ]);
            }
            let mut versions = Vec::new();
            // An empty spec is a valid one for these kinds, and so is an edit.
            let is_valid =
                |other: &Value| field == "/spec" && *other == json!({}) && whole["kind"] == "MCPTeam";
            for other in values.into_iter().filter(|other| !is_valid(other)) {
                versions.push(whole.clone());
                *versions.last_mut().unwrap().pointer_mut(field).unwrap() = other;
            }
            let (parent, name) = field.rsplit_once('/').unwrap();
            for wrong in [format!("{name}x"), "something_else".to_owned()] {
                let mut misspelt = whole.clone();
                let members = misspelt.pointer_mut(parent).unwrap().as_object_mut().unwrap();
                members.remove(name);
                members.insert(wrong, value.clone());
                versions.push(misspelt);
            }

            for version in versions {
                let mut damaged = objects();
                damaged[at] = version.clone();
                let other_is_open = check(&damaged, version.to_string());
                let is_a_restriction_of_a =
                    whole["spec"].get("serverRef").or(whole["spec"].get("targetRef")).is_some();
                assert!(other_is_open || !is_a_restriction_of_a, "{version} closed b/other");
            }
        }
        // A second object of the same name, which restricts nothing, comes first or last.
        let mut second = whole.clone();
        second["spec"].as_object_mut().unwrap().retain(|name, _| name.ends_with("Ref") || name == "subject");
        check(&[vec![second.clone()], objects()].concat(), format!("first {second}"));
        check(&[objects(), vec![second.clone()]].concat(), format!("last {second}"));
    }
}

#[test]
fn a_file_that_is_missing_at_one_look_under_load_keeps_its_restrictions() {
    let folder = tempfile::tempdir().unwrap();
    let (servers, others): (Vec<_>, Vec<_>) =
        objects().into_iter().partition(|one| one["kind"] == "MCPServer");
    std::fs::write(folder.path().join("servers.yaml"), text(&servers)).unwrap();
    std::fs::write(folder.path().join("others.yaml"), text(&others)).unwrap();
    let mut rig = Rig::open(folder.path()).unwrap();
    let before = rig.allowed();

    std::fs::remove_file(folder.path().join("others.yaml")).unwrap();
    rig.files.current -= LONGEST_WAIT;
    rig.files.step(&rig.source);
    rig.assert_within(&before, "missing once");
    rig.catch_up();
    assert_eq!(rig.allowed().len(), 24);
}
