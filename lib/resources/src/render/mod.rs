//! The renderer: a pure function from objects to one server's rules. The same input gives the same bytes.

pub mod auth;
mod builder;
pub(crate) mod calls_only;
mod cluster_bindings;
mod denied_names;
pub(crate) mod grants;
pub mod narrowest;
pub mod quota;
mod renderer;
pub(crate) mod roles;
mod snapshot;
pub mod teams;
mod teams_in_force;

use std::collections::BTreeSet;

use builder::{RulesBuilder, forbidding_all};
use calls_only::{asks_to_judge_only_calls, restricts_more_than_calls};
pub use renderer::{Output, Renderer};
pub use snapshot::PolicySnapshot;
use toolgate_policy::closure::Closure;
use toolgate_policy::condition::parse_duration;
use toolgate_policy::rules::{Exposure, Limit, Rule, Rules, Tool};
use toolgate_policy::{ItemKind, Server, ServerId};

use crate::catalog::Catalog;
use crate::names::{is_dns_name, origin};
use crate::object::{Key, Object, Spec};
use crate::types::{self, DenyAs, Details, PolicyMode, ServerSpec, Verdict, non_empty};

/// The most Services of a closed server that are delivered. It is twice what a valid server may list.
const MOST_SERVICES: usize = 64;

/// Why a server has no rules.
#[derive(Debug, PartialEq)]
pub enum Closed {
    /// It does not exist, or it has an error.
    Absent,
    TooLarge,
    BindingsTooLarge,
}

/// A server's rules, pointing to the cluster's bindings that reach it.
pub fn rules(catalog: &Catalog, id: &ServerId) -> Result<Rules, Closed> {
    let mut rules = own_rules(catalog, id)?;
    rules.follow(catalog.cluster_bindings());
    Ok(rules)
}

/// The rules that are delivered for a server, without the cluster's bindings.
fn own_rules(catalog: &Catalog, id: &ServerId) -> Result<Rules, Closed> {
    let server = catalog.get(&Key::of_server(id)).filter(|server| server.is_sound()).ok_or(Closed::Absent)?;
    let spec = server.spec.as_server().ok_or(Closed::Absent)?;
    let auth = auth::render(spec, server, &catalog.options);
    let calls_only = asks_to_judge_only_calls(spec)
        && !std::iter::once(server).chain(acting_on(catalog, id)).any(restricts_more_than_calls);
    let mut builder = RulesBuilder::new(Rules { auth, calls_only, ..declared(spec) })?;
    for kind in spec.kinds_declared_empty() {
        // Only a server's default can allow a tool that is not declared.
        if kind == ItemKind::Tool && !builder.rules.default_allow {
            continue;
        }
        builder.forbid(forbidding_all(roles::origin(&server.key, None), kind))?;
    }
    for object in acting_on(catalog, id) {
        match &object.spec {
            Spec::Grant(grant) => grants::render(object, grant, spec, &mut builder)?,
            Spec::Policy(policy) => roles::render(catalog, object, policy, spec, &mut builder)?,
            // These name no server. They are rendered through the policy that attaches a role, and below.
            Spec::Role(_) | Spec::Bindings(_) | Spec::Team(_) => {}
            // The server has been rendered above, and its sessions are delivered apart from its rules.
            Spec::Server(_) | Spec::Session(_) => {}
        }
    }
    if !builder.rules.binding_sets().is_disjoint(catalog.oversized_bindings()) {
        return Err(Closed::BindingsTooLarge);
    }
    if builder.rules.default_allow {
        roles::hold_back_for_lost_holders(catalog, id, &mut builder)?;
    }
    Ok(teams::with_those_named(catalog, builder.rules))
}

/// What is delivered for a server that is declared and closed.
fn closed(catalog: &Catalog, id: &ServerId, cause: Closure) -> Rules {
    // A server with an error may list anything.
    let listed = catalog.server_spec(id).into_iter().flat_map(|spec| &spec.services);
    let services: BTreeSet<_> = listed.filter(|name| is_dns_name(name, 63)).take(MOST_SERVICES).collect();
    Rules { closed: Some(cause), services: services.into_iter().cloned().collect(), ..Rules::default() }
}

/// The grants and policies that name the server, and those of its namespace whose target cannot be read.
fn acting_on<'a>(catalog: &'a Catalog, id: &ServerId) -> impl Iterator<Item = &'a Object> {
    let untargeted: Vec<_> = catalog.attached(&ServerId::new(id.namespace(), "")).collect();
    catalog.attached(id).chain(untargeted)
}

/// The rules that come from the `MCPServer` alone.
fn declared(spec: &ServerSpec) -> Rules {
    let exposure = |item: &Details| Exposure {
        visibility: item.visibility.or(spec.visibility),
        owner: non_empty(&item.owner).or(non_empty(&spec.owner)).map(str::to_owned),
    };
    let tool = |declared: &types::Tool| Tool {
        effect: declared.side_effect,
        trust: declared.required_trust.unwrap_or_default(),
        risk: declared.risk_level,
        scopes: declared.scopes.clone(),
        exposure: exposure(&declared.details),
    };
    let distinct = |names: &[String]| BTreeSet::from_iter(names).into_iter().cloned().collect();
    let origins = |texts: &[String]| texts.iter().filter_map(|text| origin(text)).collect();
    let resources = spec.mcp_resources.iter().map(|one| (one.pattern().to_owned(), exposure(&one.details)));
    Rules {
        team: non_empty(&spec.team_id).map(str::to_owned),
        version: non_empty(&spec.policy.policy_version).map(str::to_owned),
        services: distinct(&spec.services),
        origins: spec.allowed_origins.as_deref().map(origins),
        observe: spec.policy.mode == PolicyMode::Observe,
        default_allow: spec.policy.default_decision == Verdict::Allow,
        deny_as_jsonrpc: spec.policy.deny_as == DenyAs::JsonRpc,
        allowed_methods: spec.policy.allowed_methods.clone(),
        session_required: spec.session.required || spec.session.consent.is_some(),
        consent_by_link: spec.session.consent.is_some(),
        session_keys: spec.auth.session_keys,
        limits: Limit::strictest(spec.limits.iter().map(|limit| Limit {
            per: limit.per,
            every: parse_duration(&limit.every).unwrap_or_default(),
            tools: distinct(&limit.tools),
            calls: limit.calls.unsigned_abs(),
        })),
        digests: (spec.tools.iter())
            .filter_map(|tool| Some((tool.name.clone(), non_empty(&tool.digest)?.parse().ok()?)))
            .collect(),
        session_lifetime: spec.session_lifetime(),
        exposure: exposure(&Details::default()),
        tools: spec.tools.iter().map(|one| (one.name.clone(), tool(one))).collect(),
        prompts: spec.prompts.iter().map(|prompt| (prompt.name.clone(), exposure(&prompt.details))).collect(),
        resources: resources.collect(),
        ..Rules::default()
    }
}

/// Rules that give these items with no condition.
fn rules_naming<'a>(names: impl Iterator<Item = &'a String>) -> Box<[Rule]> {
    sorted(names.map(|name| Rule { name: name.as_str().into(), ..Rule::default() }))
}

fn sorted(rules: impl Iterator<Item = Rule>) -> Box<[Rule]> {
    let mut rules: Box<[_]> = rules.collect();
    rules.sort_by(|a, b| a.name.cmp(&b.name));
    rules
}

impl Catalog {
    /// A server as the filter would hold it. `None` if it does not exist, has an error or is too large.
    pub fn server(&self, id: &ServerId) -> Option<Server> {
        Some(Server::new(rules(self, id).ok()?, self.sessions(id).cloned().unwrap_or_default()))
    }
}
