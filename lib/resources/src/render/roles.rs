//! Renders roles as permits where they are attached, and deny lists as forbids.

use std::collections::BTreeSet;

use toolgate_policy::rules::{Cover, Forbid, Origin, Permit, Principal};
use toolgate_policy::{Effects, ItemKind, ServerId, SideEffect, Trust};

use super::builder::{RulesBuilder, holding_back, inert};
use super::denied_names::meant_by;
use super::{Closed, rules_naming};
use crate::catalog::Catalog;
use crate::condition;
use crate::object::{Key, Object};
use crate::types::{
    BUILT_IN_ROLES, ClusterHolding, Deny, HintFilter, Holders, Holding, IGNORE_VISIBILITY, Kind,
    MCP_RUNTIME_GROUP, Names, PolicySpec, Resource, RoleAction, RoleSpec, ServerSpec, TOOLHIVE_GROUP,
};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Role {
    actions: Vec<RoleAction>,
    hints: HintFilter,
    ignore_visibility: bool,
}

/// A role that is defined with an error is not found, and does not fall back to the built-in one.
pub(crate) fn find(catalog: &Catalog, name: &str) -> Option<Role> {
    let Some(object) = catalog.get(&Key::new(Kind::Role, "", name)) else {
        return BUILT_IN_ROLES.contains(&name).then(|| Role::built_in(name));
    };
    object.spec.as_role().filter(|_| object.is_sound()).map(Role::from)
}

impl From<&RoleSpec> for Role {
    fn from(spec: &RoleSpec) -> Self {
        let listed = |group: &'static str| {
            let products = spec.product_actions.iter().filter(move |product| product.api_group == group);
            products.flat_map(|product| &product.actions)
        };
        let everything = listed(TOOLHIVE_GROUP).any(|name| name == "*");
        Self {
            actions: if everything {
                RoleAction::ALL.into()
            } else {
                listed(TOOLHIVE_GROUP).filter_map(|name| RoleAction::named(name)).collect()
            },
            hints: spec.tool_hint_filter,
            ignore_visibility: listed(MCP_RUNTIME_GROUP).any(|name| name == IGNORE_VISIBILITY),
        }
    }
}

impl Role {
    fn built_in(name: &str) -> Self {
        let mut actions = Vec::from(RoleAction::ALL);
        if name == "viewer" {
            actions.retain(|action| *action != RoleAction::CallTool);
        }
        let read_only_hint = matches!(name, "reader" | "read-only").then_some(true);
        let hints = HintFilter { read_only_hint, destructive_hint: None };
        Self { actions, hints, ignore_visibility: name == "platform-admin" }
    }

    /// A placeholder for a role that does not exist. It is used only in permits that never apply.
    fn unknown() -> Self {
        Self { actions: RoleAction::ALL.into(), hints: HintFilter::default(), ignore_visibility: false }
    }

    fn permit(
        &self,
        origin: Origin,
        to: Box<[Principal]>,
        hints: HintFilter,
        restrictions: Option<&[Names]>,
    ) -> Permit {
        let cover = |kind| {
            let actions = self.actions.iter().filter(|action| action.kind() == kind);
            let list_only = actions.map(|action| action.only_lists()).min()?;
            let hinted = |effect: &SideEffect| {
                kind != ItemKind::Tool || admits(self.hints, *effect) && admits(hints, *effect)
            };
            let named = |all: &[Names]| rules_naming(all.iter().flat_map(|names| names.listed(kind)));
            Some(Cover {
                list_only,
                effects: Effects::ALL.iter().filter(hinted).collect(),
                only: restrictions.map(named),
            })
        };
        // The evaluator takes a missing cover to mean that `ignore_visibility` is unrestricted. So a
        // restricted permit gets an empty cover instead.
        let nothing = || Cover { list_only: true, effects: Effects::default(), only: Some([].into()) };
        let or_nothing = |kind| cover(kind).or(restrictions.is_some().then(nothing));
        Permit {
            origin,
            to,
            max_trust: Trust::High,
            ignore_visibility: self.ignore_visibility,
            tools: or_nothing(ItemKind::Tool),
            prompts: or_nothing(ItemKind::Prompt),
            resources: or_nothing(ItemKind::Resource),
            ..Permit::default()
        }
    }
}

fn admits(hints: HintFilter, effect: SideEffect) -> bool {
    hints.read_only_hint.is_none_or(|wanted| wanted == (effect == SideEffect::Read))
        && hints.destructive_hint.is_none_or(|wanted| wanted == (effect == SideEffect::Destructive))
}

/// A policy's forbids, and the permits of the roles that it attaches.
pub(super) fn render(
    catalog: &Catalog,
    object: &Object,
    policy: &PolicySpec,
    server: &ServerSpec,
    builder: &mut RulesBuilder,
) -> Result<(), Closed> {
    let key = &object.key;
    for deny in &policy.deny {
        render_deny(object, deny, server, builder)?;
    }
    // Nothing tells whom the policy's roles were for, or what they held their holders to.
    if policy.bindings.is_none() && !object.is_sound() {
        builder.permit(holding_back(origin(key, None), [Principal::default()].into()), false)?;
    }
    let sound = object.is_sound()
        && policy.attachments().iter().all(|binding| find(catalog, &binding.role_ref.name).is_some());
    for binding in policy.attachments() {
        let name = &binding.role_ref.name;
        let to = holders_among(holdings(catalog, Kind::Binding, Some(&key.namespace)), name);
        let cluster_holders = catalog.has_cluster_holders(name);
        if to.is_empty() && !cluster_holders {
            continue;
        }
        if binding.has_an_empty_list() {
            let held = holding_back(origin(key, Some(name)), to.clone());
            builder.permit(Permit { cluster_holders, ..held }, false)?;
        }
        let role = find(catalog, name).unwrap_or_else(Role::unknown);
        let restrictions = binding.rule_restrictions.as_deref();
        let permit = Permit {
            cluster_holders,
            among: binding.from.as_ref().map(|from| principals(from.iter())),
            when: binding.when.as_ref().map(|when| when.condition.clone()),
            max_trust: binding.max_trust.unwrap_or(Trust::High),
            ..role.permit(origin(key, Some(name)), to, binding.tool_hint_filter, restrictions)
        };
        builder.permit(permit, sound)?;
    }
    Ok(())
}

/// The permit of an entry with `allServers`. It allows nothing if its role cannot be read.
pub(super) fn on_all_servers(catalog: &Catalog, key: &Key, holding: &Holding) -> Permit {
    let name = &holding.role_ref.name;
    let to = principals(holding.from.iter());
    let permit = |role: Role| role.permit(origin(key, Some(name)), to, HintFilter::default(), None);
    match find(catalog, name) {
        Some(role) => permit(role),
        None => inert(permit(Role::unknown())),
    }
}

/// On a server that allows by default, a role also holds its holders to its limits. So while a binding that may give
/// one here has an error, or names nobody, the default is kept from everyone. One that is being deleted
/// keeps it from its own holders.
pub(super) fn hold_back_for_lost_holders(
    catalog: &Catalog,
    id: &ServerId,
    builder: &mut RulesBuilder,
) -> Result<(), Closed> {
    let policies = catalog.attached(id).filter_map(|object| object.spec.as_policy());
    let attached: BTreeSet<_> =
        policies.flat_map(|policy| policy.attachments()).map(|one| &one.role_ref.name).collect();
    let acts_here =
        |binding: &ClusterHolding| binding.all_servers || attached.contains(&binding.holding.role_ref.name);
    let names_nobody = |binding: &ClusterHolding| acts_here(binding) && binding.has_an_entry_for_nobody();
    for object in
        catalog.all(Kind::ClusterBinding, None).chain(catalog.all(Kind::Binding, Some(id.namespace())))
    {
        let bindings = object.spec.as_bindings().unwrap_or_default();
        let has_lost_holders = if object.can_be_understood() {
            bindings.iter().any(names_nobody)
        } else {
            // Only a cluster's binding can act where no policy attaches a role.
            !object.key.kind.is_namespaced() || !attached.is_empty()
        };
        if has_lost_holders {
            builder.permit(holding_back(origin(&object.key, None), [Principal::default()].into()), false)?;
        } else if object.is_terminating() {
            let acting = bindings.iter().filter(|binding| acts_here(binding));
            let to = principals(acting.flat_map(|binding| &binding.holding.from));
            if !to.is_empty() {
                builder.permit(holding_back(origin(&object.key, None), to), false)?;
            }
        }
    }
    Ok(())
}

/// Who holds a role in a namespace: by the cluster's bindings, or by the namespace's own.
pub(crate) fn holders(catalog: &Catalog, namespace: &str, role: &str) -> Box<[Principal]> {
    let of_the_cluster = holdings(catalog, Kind::ClusterBinding, None);
    holders_among(of_the_cluster.chain(holdings(catalog, Kind::Binding, Some(namespace))), role)
}

fn holders_among<'a>(
    bindings: impl Iterator<Item = (&'a Key, &'a ClusterHolding)>,
    role: &str,
) -> Box<[Principal]> {
    let of_the_role = bindings.filter(|(_, binding)| binding.holding.role_ref.name == role);
    principals(of_the_role.flat_map(|(_, binding)| &binding.holding.from))
}

pub(super) fn holdings<'a>(
    catalog: &'a Catalog,
    kind: Kind,
    namespace: Option<&'a str>,
) -> impl Iterator<Item = (&'a Key, &'a ClusterHolding)> {
    catalog.all(kind, namespace).filter(|object| object.is_sound()).flat_map(|object| {
        let bindings = object.spec.as_bindings().unwrap_or_default();
        bindings.iter().map(|binding| (&object.key, binding))
    })
}

pub(super) fn principals<'a>(from: impl Iterator<Item = &'a Holders>) -> Box<[Principal]> {
    from.filter_map(Holders::principal).collect::<BTreeSet<_>>().into_iter().collect()
}

fn render_deny(
    policy: &Object,
    deny: &Deny,
    server: &ServerSpec,
    builder: &mut RulesBuilder,
) -> Result<(), Closed> {
    for action in RoleAction::ALL {
        let kind = action.kind();
        let names_only_other_kinds = deny.names.of(kind).is_none() && deny.names != Names::default();
        if !deny.actions.contains(&action) || names_only_other_kinds {
            continue;
        }
        let names = deny.names.listed(kind);
        // A deny may give a declared resource's name in place of its URI.
        let declared = server.mcp_resources.iter().filter(|_| kind == ItemKind::Resource);
        let named = declared.filter(|resource| names.iter().any(|name| resource.is_denied_by_name(name)));
        let all = names.iter().map(String::as_str).chain(named.map(Resource::pattern));
        let when = deny.when.as_ref().map(|when| when.condition.clone());
        builder.forbid(Forbid {
            origin: origin(&policy.key, None),
            to: Principal::default(),
            kind,
            list_only: action.only_lists(),
            only: (!names.is_empty()).then(|| all.flat_map(|name| meant_by(name, kind)).collect()),
            expires: None,
            // A broken condition always applies too, and lets the refusal say that the policy has an error.
            when: when.or_else(|| (!policy.is_sound()).then(condition::broken)),
        })?;
    }
    Ok(())
}

pub(super) fn origin(key: &Key, role: Option<&str>) -> Origin {
    Origin { name: format!("{}/{}", key.kind, key.name).into(), role: role.map(Box::from), version: None }
}
