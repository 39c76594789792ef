//! Made-up manifests and callers, from vocabularies small enough that they often meet.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use serde_json::{Value, json};
use toolgate_policy::{Caller, Item, Membership};
use toolgate_resources::types::Kind;

pub const NOW: i64 = 1_900_000_000_000;
pub const PAST: &str = "2020-01-01T00:00:00Z";
pub const TOOLS: [&str; 4] = ["get", "put", "drop", "undeclared"];
pub const ITEMS: [Item<'static>; 9] = [
    Item::Tool("get"),
    Item::Tool("put"),
    Item::Tool("drop"),
    Item::Tool("undeclared"),
    Item::Prompt("hello"),
    Item::Prompt("bye"),
    Item::Resource("doc://a/1"),
    Item::Resource("doc://b/1"),
    Item::Resource("doc://a/../b/1"),
];
const PATTERNS: [&str; 3] = ["doc://a/*", "doc://b/1", "doc://*"];
const TRUST: [&str; 3] = ["low", "medium", "high"];
const HUMANS: [&str; 2] = ["h1", "h2"];
const TEAMS: [&str; 2] = ["t1", "t2"];
const ROLES: [&str; 6] = ["writer", "read-only", "viewer", "platform-admin", "custom", "writer"];
const ACTIONS: [&str; 6] =
    ["call_tool", "list_tools", "get_prompt", "list_prompts", "read_resource", "list_resources"];
/// The model knows what each of these means. The last does not compile.
pub const CONDITIONS: [&str; 4] =
    ["arguments.n < 10", "caller.agentID == 'a1'", "tool != 'put'", "arguments.n <"];

/// A value for this share of cases, and null for the rest.
fn maybe<T: Into<Value> + std::fmt::Debug>(
    share: f64,
    value: impl Strategy<Value = T> + 'static,
) -> BoxedStrategy<Value> {
    proptest::option::weighted(share, value).prop_map(|value| value.map_or(Value::Null, Into::into)).boxed()
}

fn some_of(names: &[&'static str]) -> impl Strategy<Value = Vec<&'static str>> + use<> {
    subsequence(names.to_vec(), 0..=names.len())
}

fn when() -> impl Strategy<Value = Value> {
    maybe(0.2, prop_oneof![12 => select(&CONDITIONS[..3]), 1 => Just(CONDITIONS[3])])
}

fn expiry() -> impl Strategy<Value = Value> {
    maybe(0.25, select(vec![PAST, "2099-01-01T00:00:00Z", "2099-01-01T00:00:00Z"]))
}

fn exposure() -> impl Strategy<Value = (Value, Value)> {
    (maybe(0.25, select(vec!["private", "team", "public"])), maybe(0.5, select(&HUMANS[..])))
}

fn subject() -> impl Strategy<Value = Value> {
    (maybe(0.5, select(&HUMANS[..])), maybe(0.2, Just("a1")), maybe(0.3, select(&TEAMS[..])))
        .prop_map(|(human, agent, team)| json!({"humanID": human, "agentID": agent, "teamID": team}))
}

fn holders() -> impl Strategy<Value = Value> {
    let entry = (
        maybe(0.4, some_of(&["g1", "g2"])),
        maybe(0.2, Just(vec!["r1"])),
        maybe(0.2, some_of(&TEAMS)),
        maybe(0.15, Just("dev")),
        maybe(0.4, Just(true)),
    );
    let entry = entry.prop_map(|(groups, roles, teams, role, all)| json!({"groups": groups, "roles": roles, "teams": teams, "teamRole": role, "authenticated": all}));
    vec(entry, 1..3).prop_map(Value::from)
}

fn hints() -> impl Strategy<Value = Value> {
    (maybe(0.15, any::<bool>()), maybe(0.15, any::<bool>()))
        .prop_map(|(read, destructive)| json!({"readOnlyHint": read, "destructiveHint": destructive}))
}

fn names() -> impl Strategy<Value = Value> {
    (maybe(0.8, some_of(&TOOLS)), maybe(0.4, Just(vec!["hello"])), maybe(0.4, some_of(&PATTERNS))).prop_map(
        |(tools, prompts, resources)| json!({"tools": tools, "prompts": prompts, "resources": resources}),
    )
}

fn rules(key: &'static str, names: &'static [&'static str]) -> impl Strategy<Value = Value> {
    let rule = (
        select(names),
        select(vec!["allow", "allow", "allow", "deny"]),
        maybe(0.3, select(&TRUST[..])),
        when(),
    )
        .prop_map(move |(name, decision, trust, when)| {
            let mut rule = json!({key: name, "decision": decision, "when": when});
            if names == TOOLS {
                rule["requiredTrust"] = trust;
            }
            rule
        });
    maybe(0.5, vec(rule, 0..4))
}

pub fn object(kind: Kind, namespace: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": kind.api_version(), "kind": kind.name(), "metadata": {"namespace": namespace, "name": name}, "spec": spec})
}

fn server() -> impl Strategy<Value = Value> {
    let tool = |name: &'static str, effect: &'static str| {
        (maybe(0.5, select(&TRUST[..])), exposure(), maybe(0.15, Just(vec!["s1"]))).prop_map(move |(trust, (visibility, owner), scopes)| {
            json!({"name": name, "sideEffect": effect, "requiredTrust": trust, "visibility": visibility, "owner": owner, "scopes": scopes})
        })
    };
    let tools = [tool("get", "read"), tool("put", "write"), tool("drop", "destructive")];
    (tools, maybe(0.7, Just("t1")), [exposure(), exposure(), exposure()], maybe(0.2, Just(true)), maybe(0.2, Just("allow"))).prop_map(
        |(tools, team, [own, prompt, resource], required, default)| {
            json!({
                "teamID": team, "visibility": own.0, "owner": own.1, "tools": tools,
                "prompts": [{"name": "hello", "visibility": prompt.0, "owner": prompt.1}],
                "mcpResources": [{"name": "b", "uri": "doc://b/*", "visibility": resource.0, "owner": resource.1}],
                "auth": {"groupsHeader": "x-groups", "rolesHeader": "x-roles"},
                "session": {"required": required}, "policy": {"defaultDecision": default},
            })
        },
    )
}

fn grant() -> impl Strategy<Value = Value> {
    let effects =
        prop_oneof![some_of(&["read", "write", "destructive"]), Just(vec!["read", "write", "destructive"])];
    let rules = (rules("name", &TOOLS), rules("name", &["hello", "bye"]), rules("uri", &PATTERNS));
    (subject(), maybe(0.8, select(&TRUST[..])), effects, maybe(0.1, Just(true)), expiry(), when(), rules).prop_map(
        |(subject, trust, effects, disabled, expires, when, (tools, prompts, resources))| {
            json!({
                "serverRef": {"name": "notes"}, "subject": subject, "maxTrust": trust, "allowedSideEffects": effects, "disabled": disabled,
                "expiresAt": expires, "when": when, "toolRules": tools, "promptRules": prompts, "resourceRules": resources,
            })
        },
    )
}

pub fn session() -> impl Strategy<Value = Value> {
    (subject(), maybe(0.9, select(&TRUST[..])), maybe(0.1, Just(true)), expiry()).prop_map(|(subject, trust, revoked, expires)| {
        json!({"serverRef": {"name": "notes"}, "subject": subject, "consentedTrust": trust, "revoked": revoked, "expiresAt": expires})
    })
}

fn role() -> impl Strategy<Value = Value> {
    (subsequence(ACTIONS.to_vec(), 1..=6), hints(), proptest::bool::weighted(0.3)).prop_map(
        |(actions, hints, sees_all)| {
            let mut products =
                vec![json!({"apiGroup": "toolhive.enterprise.stacklok.com", "actions": actions})];
            products.extend(
                sees_all.then(|| json!({"apiGroup": "mcpruntime.org", "actions": ["ignore_visibility"]})),
            );
            json!({"productActions": products, "toolHintFilter": hints})
        },
    )
}

fn role_ref() -> impl Strategy<Value = Value> {
    select(&ROLES[..]).prop_map(|name| json!({"kind": "ClusterPlatformRole", "name": name}))
}

fn binding(cluster: bool) -> impl Strategy<Value = Value> {
    let entry =
        (role_ref(), holders(), proptest::bool::weighted(0.15)).prop_map(move |(role, from, everywhere)| {
            if cluster {
                json!({"roleRef": role, "from": from, "allServers": everywhere})
            } else {
                json!({"roleRef": role, "from": from})
            }
        });
    vec(entry, 1..4).prop_map(|bindings| json!({"bindings": bindings}))
}

fn policy() -> impl Strategy<Value = Value> {
    let attachment = (
        role_ref(),
        maybe(0.2, holders()),
        maybe(0.3, vec(names(), 0..3)),
        hints(),
        maybe(0.4, select(&TRUST[..])),
        when(),
    );
    let attachment = attachment.prop_map(|(role, from, only, hints, trust, when)| {
        json!({"roleRef": role, "from": from, "ruleRestrictions": only, "toolHintFilter": hints, "maxTrust": trust, "when": when})
    });
    let deny =
        (subsequence(ACTIONS.to_vec(), 1..=2), names(), when()).prop_map(|(actions, mut deny, when)| {
            // Names of a kind that none of the actions is about would be an error.
            for noun in ["tool", "prompt", "resource"] {
                if !actions.iter().any(|action| action.contains(noun)) {
                    deny[format!("{noun}s")] = Value::Null;
                }
            }
            (deny["actions"], deny["when"]) = (json!(actions), when);
            deny
        });
    (vec(attachment, 1..4), maybe(0.4, vec(deny, 1..2))).prop_map(
        |(bindings, deny)| json!({"targetRef": {"name": "notes"}, "bindings": bindings, "deny": deny}),
    )
}

fn several(
    kind: Kind,
    namespace: &'static str,
    most: usize,
    spec: impl Strategy<Value = Value>,
) -> impl Strategy<Value = Vec<Value>> {
    vec(spec, 0..=most).prop_map(move |specs| {
        let name = |at| if kind == Kind::Role { "custom".to_owned() } else { format!("n{at}") };
        specs.into_iter().enumerate().map(|(at, spec)| object(kind, namespace, &name(at), spec)).collect()
    })
}

/// A server `notes`, which comes first, with all that a namespace can hold for it.
pub fn namespace(name: &'static str) -> impl Strategy<Value = Vec<Value>> {
    let rest = (
        several(Kind::Grant, name, 4, grant()),
        several(Kind::Session, name, 2, session()),
        several(Kind::Binding, name, 2, binding(false)),
        several(Kind::Policy, name, 2, policy()),
    );
    (server(), rest).prop_map(move |(server, (a, b, c, d))| {
        [vec![object(Kind::Server, name, "notes", server)], a, b, c, d].concat()
    })
}

/// The namespace `home`, and the cluster's roles and bindings.
pub fn world() -> impl Strategy<Value = Vec<Value>> {
    (
        namespace("home"),
        several(Kind::Role, "", 1, role()),
        several(Kind::ClusterBinding, "", 1, binding(true)),
    )
        .prop_map(|(a, b, c)| [a, b, c].concat())
}

#[derive(Clone, Debug)]
pub struct Asker {
    pub caller: Caller,
    pub session: Option<&'static str>,
    /// The argument `n`.
    pub n: Option<i64>,
}

pub fn askers() -> impl Strategy<Value = Vec<Asker>> {
    let owned = |names: Vec<&str>| names.into_iter().map(str::to_owned).collect::<Vec<_>>();
    let one = |share, names: &'static [&'static str]| proptest::option::weighted(share, select(names));
    let ids = (
        one(0.85, &HUMANS),
        one(0.6, &["a1", "a1", "a2"]),
        select(vec![vec![], vec!["t1"], vec!["t1"], vec!["t2"], vec!["t2", "t1"]]),
        one(0.4, &["dev"]),
        one(0.15, &TEAMS),
    );
    let lists = (some_of(&["g1", "g2"]), some_of(&["r1"]), some_of(&["s1"]));
    let asker = (
        ids,
        lists,
        one(0.6, &["n0", "n0", "n1", "gone"]),
        proptest::option::weighted(0.8, select(vec![1, 100])),
    );
    vec(
        asker.prop_map(
            move |((human, agent, teams, role, token_team), (groups, roles, scopes), session, n)| Asker {
                caller: Caller {
                    human: human.map(str::to_owned),
                    agent: agent.map(str::to_owned),
                    teams: teams
                        .into_iter()
                        .map(|id| Membership { id: id.to_owned(), role: role.map(str::to_owned) })
                        .collect(),
                    token_team: token_team.map(str::to_owned),
                    groups: owned(groups),
                    roles: owned(roles),
                    scopes: owned(scopes),
                    ..Caller::default()
                },
                session,
                n,
            },
        ),
        12,
    )
}
