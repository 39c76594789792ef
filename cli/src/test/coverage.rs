//! Finds the rules that no case reached.
//!
//! Rendering merges rules, so a trace cannot name the one that was written. Each rule is therefore rendered
//! alone, and the evaluator is asked whether it applies to a call that came as far as that rule's check.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;
use toolgate_access::call::Call;
use toolgate_policy::rules::{Exposure, Rules};
use toolgate_policy::trace::{Check, CheckResult};
use toolgate_policy::{Assume, ItemKind, Server, ServerId, Sessions};
use toolgate_resources::catalog::{Catalog, Touched};
use toolgate_resources::object::{Key, Object, Spec};
use toolgate_resources::problem::{Problem, ProblemKind};
use toolgate_resources::render;
use toolgate_resources::report::NOTHING;
use toolgate_resources::types::{ClusterHolding, Deny, GrantSpec, Names, PolicySpec, Verdict};

use crate::source::Policy;

/// The made-up URI with which `suggest` of version 0.1.0 made a grant cover no resource.
const NO_RESOURCE: &str = "none:";

#[derive(Default, Serialize)]
pub struct Coverage {
    /// How many rules the policy has.
    pub rules: usize,
    pub unreached: Vec<Unreached>,
}

#[derive(Serialize)]
pub struct Unreached {
    pub file: Option<String>,
    pub line: Option<u64>,
    pub object: String,
    pub field: String,
    /// Such as `deny drop_notes`.
    pub rule: String,
}

/// One rule as it was written.
struct Written {
    field: String,
    verdict: Verdict,
    what: String,
    /// `None` for a rule about items of every kind.
    kind: Option<ItemKind>,
    /// Its object's spec, with no other rule.
    alone: Spec,
}

/// The calls to one server, by the check at which the whole policy met a rule.
struct Arrivals<'a> {
    denied: Vec<Call<'a>>,
    covered: Vec<Call<'a>>,
    /// The sessions that the calls name.
    sessions: Sessions,
}

pub fn measure(
    policy: &Policy,
    servers: &BTreeMap<ServerId, Server>,
    calls: &BTreeMap<&ServerId, Vec<Call<'_>>>,
) -> Coverage {
    let arrivals: BTreeMap<_, _> =
        calls.iter().filter_map(|(id, calls)| Some((*id, Arrivals::of(servers.get(*id)?, calls)))).collect();
    let objects = &policy.manifests.objects;
    let mut catalog =
        Catalog::new(Default::default(), objects.iter().filter_map(|located| without_rules(&located.object)));
    let is_asked_for =
        |id: &ServerId| policy.namespace.as_ref().is_none_or(|namespace| namespace == id.namespace());

    let mut coverage = Coverage::default();
    for located in objects.iter().filter(|located| located.object.server.as_ref().is_none_or(is_asked_for)) {
        let object = &located.object;
        let ids: Vec<_> = object.server.as_ref().map_or_else(|| servers.keys().collect(), |id| vec![id]);
        let bare = Object { spec: Spec::Bindings(Vec::new()), ..object.clone() };
        for Written { field, verdict, what, kind, alone } in rules_of(&object.spec) {
            let key = Key::new(object.key.kind, &object.key.namespace, "(alone)");
            let alone = Object { key: key.clone(), spec: alone, ..bare.clone() };
            catalog.put(Arc::new(alone), &mut Touched::default());
            let rendered: Vec<_> = ids
                .iter()
                .filter_map(|id| Some((*id, render::rules(&catalog, id).ok()?.with_bindings_copied())))
                .collect();
            catalog.remove(&key, &mut Touched::default());
            if rendered.iter().any(|(_, rules)| only_lists(rules)) {
                continue;
            }
            coverage.rules += 1;
            let is_reached = |(id, rules): (&ServerId, Rules)| {
                arrivals.get(id).is_some_and(|arrivals| arrivals.reach(rules, verdict, kind))
            };
            if !rendered.into_iter().any(is_reached) {
                let at =
                    located.locate(Problem { kind: ProblemKind::Warning, field, message: String::new() });
                coverage.unreached.push(Unreached {
                    file: (!at.file.is_empty()).then(|| at.file.to_string()),
                    line: at.line,
                    object: object.key.to_string(),
                    field: at.problem.field,
                    rule: format!("{} {what}", if verdict == Verdict::Allow { "allow" } else { "deny" }),
                });
            }
        }
    }
    coverage
}

impl<'a> Arrivals<'a> {
    fn of(server: &Server, calls: &[Call<'a>]) -> Self {
        let mut arrivals = Self { denied: Vec::new(), covered: Vec::new(), sessions: Sessions::default() };
        for call in calls.iter().filter(|call| call.item.is_some()) {
            if is_denied(*call, server) {
                arrivals.denied.push(*call);
            } else if call.trace(Assume::Worst, server).outcome(Check::PermitCoversItem)
                == CheckResult::Passed
            {
                arrivals.covered.push(*call);
            }
            if let Some(session) = call.circumstances.session.and_then(|name| server.sessions.get(name)) {
                arrivals.sessions.insert(session.clone(), drop);
            }
        }
        arrivals
    }

    fn reach(&self, mut rules: Rules, verdict: Verdict, kind: Option<ItemKind>) -> bool {
        // These calls have passed the check of visibility, perhaps by a role that is not rendered here.
        let items = rules.tools.values_mut().map(|tool| &mut tool.exposure);
        let items = items.chain(rules.prompts.values_mut()).chain(rules.resources.values_mut());
        for exposure in items.chain([&mut rules.exposure]) {
            *exposure = Exposure::default();
        }
        let server = Server::new(rules, self.sessions.clone());
        let is_of_kind =
            |call: &&Call<'_>| kind.is_none_or(|kind| call.item.is_some_and(|item| item.kind() == kind));
        match verdict {
            Verdict::Deny => self.denied.iter().filter(is_of_kind).any(|call| is_denied(*call, &server)),
            Verdict::Allow => self.covered.iter().filter(is_of_kind).any(|call| {
                let trace = call.trace(Assume::Worst, &server);
                trace.outcome(Check::PermitCoversItem) == CheckResult::Passed
                    && !matches!(trace.outcome(Check::ConditionsHold), CheckResult::Failed(_))
            }),
        }
    }
}

fn is_denied(call: Call<'_>, server: &Server) -> bool {
    matches!(call.trace(Assume::Best, server).outcome(Check::NotForbidden), CheckResult::Failed(_))
}

/// Whether the rules bear on lists alone, which no case can ask about.
fn only_lists(rules: &Rules) -> bool {
    let covers = rules.permits.iter().flat_map(|permit| [&permit.tools, &permit.prompts, &permit.resources]);
    let flags = covers.flatten().map(|cover| cover.list_only);
    flags.chain(rules.forbids.iter().map(|forbid| forbid.list_only)).min() == Some(true)
}

/// What a rule needs around it to be rendered: servers, roles, and who holds them.
fn without_rules(object: &Object) -> Option<Object> {
    match &object.spec {
        Spec::Server(_) | Spec::Role(_) => Some(object.clone()),
        Spec::Bindings(bindings) => {
            let local = bindings.iter().map(|one| ClusterHolding { all_servers: false, ..one.clone() });
            Some(Object { spec: Spec::Bindings(local.collect()), ..object.clone() })
        }
        Spec::Grant(_) | Spec::Session(_) | Spec::Policy(_) | Spec::Team(_) => None,
    }
}

fn rules_of(spec: &Spec) -> Vec<Written> {
    match spec {
        Spec::Grant(grant) if !grant.disabled => of_grant(grant),
        Spec::Policy(policy) => of_policy(policy),
        Spec::Bindings(bindings) => {
            let everywhere = bindings.iter().enumerate().filter(|(_, binding)| binding.all_servers);
            everywhere
                .map(|(at, one)| of_role(at, &one.holding.role_ref.name, Spec::Bindings(vec![one.clone()])))
                .collect()
        }
        Spec::Grant(_) | Spec::Server(_) | Spec::Session(_) | Spec::Role(_) | Spec::Team(_) => Vec::new(),
    }
}

fn of_role(at: usize, role: &str, alone: Spec) -> Written {
    let field = format!("spec.bindings[{at}]");
    let what = format!("the role {role}");
    Written { field, verdict: Verdict::Allow, what, kind: None, alone }
}

fn of_grant(grant: &GrantSpec) -> Vec<Written> {
    let bare = GrantSpec { tool_rules: None, prompt_rules: None, resource_rules: None, ..grant.clone() };
    let mut all = Vec::new();
    let mut add = |field: String, verdict, what: &str, kind, alone| {
        // A rule for a made-up name is there only to keep its list from being empty.
        if ![NOTHING, NO_RESOURCE].contains(&what) {
            let alone = Spec::Grant(Box::new(alone));
            all.push(Written { field, verdict, what: what.to_owned(), kind, alone });
        }
    };
    for (at, rule) in grant.tool_rules.iter().flatten().enumerate() {
        let alone = GrantSpec { tool_rules: Some(vec![rule.clone()]), ..bare.clone() };
        add(format!("spec.toolRules[{at}]"), rule.decision, &rule.name, Some(ItemKind::Tool), alone);
    }
    for (at, rule) in grant.prompt_rules.iter().flatten().enumerate() {
        let alone = GrantSpec { prompt_rules: Some(vec![rule.clone()]), ..bare.clone() };
        add(format!("spec.promptRules[{at}]"), rule.decision, &rule.name, Some(ItemKind::Prompt), alone);
    }
    for (at, rule) in grant.resource_rules.iter().flatten().enumerate() {
        let alone = GrantSpec { resource_rules: Some(vec![rule.clone()]), ..bare.clone() };
        let what = rule.uri.as_deref().or(rule.name.as_deref()).unwrap_or_default();
        add(format!("spec.resourceRules[{at}]"), rule.decision, what, Some(ItemKind::Resource), alone);
    }
    // A grant with no tool rules allows by its side effects, so that field is a rule too.
    if grant.tool_rules.is_none() && !grant.allowed_side_effects.is_empty() {
        let effects: Vec<_> = grant.allowed_side_effects.iter().map(ToString::to_string).collect();
        add("spec.allowedSideEffects".to_owned(), Verdict::Allow, &effects.join(", "), None, grant.clone());
    }
    all
}

fn of_policy(policy: &PolicySpec) -> Vec<Written> {
    let alone = |bindings, deny| {
        Spec::Policy(Box::new(PolicySpec { target_ref: policy.target_ref.clone(), bindings, deny }))
    };
    let bindings = policy.attachments().iter().enumerate();
    let mut all: Vec<_> = bindings
        .map(|(at, one)| of_role(at, &one.role_ref.name, alone(Some(vec![one.clone()]), Vec::new())))
        .collect();
    for (at, deny) in policy.deny.iter().enumerate() {
        let mut add = |within: String, what: &str, names| {
            all.push(Written {
                field: format!("spec.deny[{at}]{within}"),
                verdict: Verdict::Deny,
                what: what.to_owned(),
                kind: None,
                alone: alone(None, vec![Deny { names, ..deny.clone() }]),
            })
        };
        if deny.names == Names::default() {
            add(String::new(), "its actions on every item", Names::default());
        }
        for (position, name) in deny.names.tools.iter().flatten().enumerate() {
            let names = Names { tools: Some(vec![name.clone()]), ..Names::default() };
            add(format!(".tools[{position}]"), name, names);
        }
        for (position, name) in deny.names.prompts.iter().flatten().enumerate() {
            let names = Names { prompts: Some(vec![name.clone()]), ..Names::default() };
            add(format!(".prompts[{position}]"), name, names);
        }
        for (position, uri) in deny.names.resources.iter().flatten().enumerate() {
            let names = Names { resources: Some(vec![uri.clone()]), ..Names::default() };
            add(format!(".resources[{position}]"), uri, names);
        }
    }
    all
}
