//! The renderer: a pure function from objects to one server's rules. The same input gives the same bytes.

pub mod auth;
pub mod condition;
mod grants;
pub mod roles;
pub(crate) mod validate;
mod zone;

use toolgate_policy::ServerId;
use toolgate_policy::condition::parse_duration;
use toolgate_policy::rules::{Exposure, Permit, Rule, Rules, Tool};

use crate::catalog::Catalog;
use crate::object::{Key, Spec};
use crate::resources::{DenyAs, Details, PolicyMode, ServerSpec, Verdict, set};

/// What the admin who runs policy-sync adds to the objects.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Where present, no other issuer is trusted.
    pub allowed_issuers: Option<Vec<String>>,
    /// The scheme and authority of servers that have no `ingressHost`.
    pub base_url: Option<String>,
}

/// `None` closes the server: it does not exist, or it has an error.
pub fn rules(catalog: &Catalog, id: &ServerId) -> Option<Rules> {
    let server = catalog.get(&Key::of_server(id)).filter(|server| server.is_sound())?;
    let Spec::Server(spec) = &server.spec else { return None };
    let mut rules = Rules { auth: auth::render(spec, server, &catalog.options), ..declared(spec) };
    for object in catalog.attached(id) {
        let (permits, sound) = match &object.spec {
            Spec::Grant(grant) => {
                (grants::render(&object.key, grant, spec, &mut rules.forbids), object.is_sound())
            }
            Spec::Policy(policy) => {
                roles::forbids(&object.key, policy, &mut rules.forbids);
                let roles_exist = policy
                    .bindings
                    .iter()
                    .all(|binding| roles::find(catalog, &binding.role_ref.name).is_some());
                (roles::attached(catalog, &object.key, policy), object.is_sound() && roles_exist)
            }
            _ => continue,
        };
        if sound {
            rules.permits.extend(permits);
        } else if rules.default_allow {
            // Here a permit also holds its subject back from the default, so it stays, and never applies.
            rules.permits.extend(permits.into_iter().map(|permit| Permit {
                when: Some(condition::broken()),
                ignore_visibility: false,
                ..permit
            }));
        }
    }
    rules.permits.extend(roles::everywhere(catalog));
    Some(rules)
}

/// What the server says of itself.
fn declared(spec: &ServerSpec) -> Rules {
    let exposure = |item: &Details| Exposure {
        visibility: item.visibility.or(spec.visibility),
        owner: set(&item.owner).or(set(&spec.owner)).map(str::to_owned),
    };
    let tools = spec.tools.iter().map(|tool| {
        let (trust, scopes) = (tool.required_trust.unwrap_or_default(), tool.scopes.clone());
        (
            tool.name.clone(),
            Tool {
                effect: tool.side_effect,
                trust,
                risk: tool.risk_level,
                scopes,
                exposure: exposure(&tool.details),
            },
        )
    });
    Rules {
        team: set(&spec.team_id).map(str::to_owned),
        version: set(&spec.policy.policy_version).map(str::to_owned),
        observe: spec.policy.mode == PolicyMode::Observe,
        default_allow: spec.policy.default_decision == Verdict::Allow,
        calls_only: set(&spec.policy.enforce_on) == Some("call_tool"),
        deny_as_jsonrpc: spec.policy.deny_as == DenyAs::JsonRpc,
        allowed_methods: spec.policy.allowed_methods.clone(),
        session_required: spec.session.required,
        session_lifetime: set(&spec.session.max_lifetime).and_then(parse_duration),
        exposure: exposure(&Details::default()),
        tools: tools.collect(),
        prompts: spec.prompts.iter().map(|prompt| (prompt.name.clone(), exposure(&prompt.details))).collect(),
        resources: spec
            .mcp_resources
            .iter()
            .map(|resource| (resource.pattern().to_owned(), exposure(&resource.details)))
            .collect(),
        ..Rules::default()
    }
}

fn sorted(rules: impl Iterator<Item = Rule>) -> Box<[Rule]> {
    let mut rules: Box<[_]> = rules.collect();
    rules.sort_by(|a, b| a.name.cmp(&b.name));
    rules
}
