//! Combines two versions of a server's policy into one that allows only what both of them allow.
//!
//! This is in force while a change may have been missed. What the newer version takes away then applies at
//! once, and what it adds has to wait. Where the exact overlap cannot be expressed, more is refused.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Serialize;
use toolgate_policy::closure::MAX_BINDINGS_BYTES;
use toolgate_policy::cluster_bindings::{Bucket, SetId};
use toolgate_policy::rules::{Cover, Forbid, Limit, Origin, Permit, Principal, Rule, Rules, Tool};
use toolgate_policy::teams::{Standing, Team};
use toolgate_policy::{ItemKind, Sessions, Trust};

use super::Closed;
use super::builder::{RulesBuilder, bytes_of, forbidding_all, holding_back, inert};
use super::cluster_bindings::split;
use crate::digest;

/// What the audit log names as the cause of a refusal that neither version has a deny rule for.
const PENDING_CHANGE: &str = "(pending change)";

pub fn sessions(old: &Sessions, new: &Sessions) -> Sessions {
    let mut both = Sessions::default();
    for session in old.iter().filter_map(|session| session.narrowest(new.get(session.name())?)) {
        both.insert(session, |_| ());
    }
    both
}

/// A membership that differs between the versions is unknown, so that it gains no permit and avoids no forbid.
pub(super) fn team(old: &Team, new: &Team) -> Team {
    let standing = |human| match (old.members.get(human), new.members.get(human)) {
        (Some(before), Some(after)) if before == after && old.issuer == new.issuer => *after,
        _ => Standing::Unknown,
    };
    Team {
        issuer: new.issuer.clone(),
        members: old
            .members
            .keys()
            .chain(new.members.keys())
            .map(|human| (human.clone(), standing(human)))
            .collect(),
        unreadable: old.unreadable || new.unreadable,
    }
}

/// Those who hold a role in only one version of the cluster's bindings.
pub(super) type HoldersInDoubt = BTreeMap<SetId, BTreeSet<Arc<Principal>>>;

/// Combines two versions of a set of the cluster's bindings. The holders that it leaves out are added to `in_doubt`.
pub(super) fn bindings(
    id: &SetId,
    old: &[Bucket],
    new: &[Bucket],
    in_doubt: &mut HoldersInDoubt,
) -> Vec<Bucket> {
    if old == new {
        return new.to_vec();
    }
    let holders_of =
        |set: &[Bucket]| -> BTreeSet<_> { set.iter().flat_map(|one| &one.holders).cloned().collect() };
    let permits_of = |set: &[Bucket]| -> Vec<Permit> {
        set.iter().flat_map(|one| &one.permits).map(|permit| (**permit).clone()).collect()
    };
    let old_holders = holders_of(old);
    let new_holders = holders_of(new);
    in_doubt.entry(id.clone()).or_default().extend(old_holders.symmetric_difference(&new_holders).cloned());
    // The copies that allow nothing are broken permits, which count only on servers that allow by default.
    let mut both: Vec<_> = distinct(permits(&permits_of(old), &permits_of(new), true, |_, _| ())).collect();
    // Each further edit adds such copies. Past the limit, one that holds everyone back takes their place.
    if bytes_of(&both) > MAX_BINDINGS_BYTES {
        both.retain(|permit| !permit.is_broken());
        both.push(holding_back(pending_change(), [Principal::default()].into()));
    }
    let teams: BTreeSet<_> = old.iter().chain(new).flat_map(|one| &one.teams).cloned().collect();
    split(Bucket {
        permits: both.into_iter().map(Arc::new).collect(),
        holders: old_holders.intersection(&new_holders).cloned().collect(),
        teams: teams.into_iter().collect(),
    })
}

/// A role keeps its items from a server's default. It must go on doing so for those who may hold it.
pub(super) fn holding_back_holders(mut rules: Rules, in_doubt: &HoldersInDoubt) -> Result<Rules, Closed> {
    if !rules.default_allow {
        return Ok(rules);
    }
    let own = std::mem::take(&mut rules.permits);
    let for_those_in_doubt = |permit: &Permit| {
        let holders = in_doubt.get(&SetId::Holders(permit.cluster_role()?.into()))?;
        let to: Box<[_]> = holders.iter().map(|holder| (**holder).clone()).collect();
        (!to.is_empty()).then(|| inert(Permit { to, cluster_holders: false, ..permit.clone() }))
    };
    let mut builder = RulesBuilder::new(rules)?;
    for permit in distinct(own.iter().cloned().chain(own.iter().filter_map(for_those_in_doubt))) {
        builder.permit(permit, true)?;
    }
    Ok(builder.rules)
}

/// The server is closed if the versions differ in who its callers are, or in who may see it. Neither version may
/// point to the cluster's bindings, which are combined by `bindings`.
pub fn rules(old: &Rules, new: &Rules) -> Result<Rules, Closed> {
    if old == new {
        return Ok(new.clone());
    }
    if old.closed.is_some() || (&old.team, &old.auth, &old.exposure) != (&new.team, &new.auth, &new.exposure)
    {
        return Err(Closed::Absent);
    }
    let mut forbids: Vec<_> = old.forbids.iter().chain(&new.forbids).cloned().collect();
    let mut builder = RulesBuilder::new(Rules {
        team: new.team.clone(),
        auth: new.auth.clone(),
        exposure: new.exposure.clone(),
        version: old.version.clone(),
        deny_as_jsonrpc: old.deny_as_jsonrpc,
        services: common(&old.services, &new.services),
        origins: both(&old.origins, &new.origins, |old, new| common(old, new)),
        observe: old.observe && new.observe,
        default_allow: old.default_allow && new.default_allow,
        calls_only: old.calls_only && new.calls_only,
        allowed_methods: common(&old.allowed_methods, &new.allowed_methods),
        session_required: old.session_required || new.session_required,
        consent_by_link: old.consent_by_link && new.consent_by_link,
        session_keys: old.session_keys && new.session_keys,
        teams: old.teams.iter().chain(&new.teams).cloned().collect::<BTreeSet<_>>().into_iter().collect(),
        all_teams: old.all_teams || new.all_teams,
        limits: Limit::strictest(old.limits.iter().chain(&new.limits).cloned()),
        digests: new.digests.clone().into_iter().chain(old.digests.clone()).collect(),
        session_lifetime: both(&old.session_lifetime, &new.session_lifetime, |old, new| *old.min(new)),
        tools: unchanged(ItemKind::Tool, &old.tools, &new.tools, &mut forbids),
        prompts: unchanged(ItemKind::Prompt, &old.prompts, &new.prompts, &mut forbids),
        resources: unchanged(ItemKind::Resource, &old.resources, &new.resources, &mut forbids),
        permits: Vec::new(),
        forbids: Vec::new(),
        closed: None,
        bindings: Default::default(),
    })?;

    let both = permits(&old.permits, &new.permits, builder.rules.default_allow, |permit, kept| {
        forbids.extend(for_lost_trust_requirements(permit, kept, &builder.rules.tools));
    });
    for permit in distinct(both) {
        builder.permit(permit, true)?;
    }
    for forbid in distinct(forbids) {
        builder.forbid(forbid)?;
    }
    Ok(builder.rules)
}

/// What both lists give. `on_change` is told of each permit that only one of them has, with what is kept of it.
fn permits(
    old: &[Permit],
    new: &[Permit],
    default_allow: bool,
    mut on_change: impl FnMut(&Permit, Option<&Permit>),
) -> Vec<Permit> {
    let mut permits = Vec::new();
    for (these, others) in [(old, new), (new, old)] {
        let mut by_origin = BTreeMap::<_, Vec<_>>::new();
        for other in others {
            by_origin.entry(&other.origin.name).or_default().push(other);
        }
        for permit in these {
            let others = by_origin.get(&permit.origin.name).map_or(&[][..], Vec::as_slice);
            if others.contains(&permit) {
                permits.push(permit.clone());
                continue;
            }
            let overlap = others.iter().find_map(|other| overlap(permit, other));
            on_change(permit, overlap.as_ref());
            permits.extend(overlap);
            if default_allow {
                permits.push(inert(permit.clone()));
            }
        }
    }
    permits
}

/// Keeps the items that both versions declare alike, and forbids the others to everyone.
fn unchanged<T: Clone + PartialEq>(
    kind: ItemKind,
    old: &BTreeMap<String, T>,
    new: &BTreeMap<String, T>,
    forbids: &mut Vec<Forbid>,
) -> BTreeMap<String, T> {
    let is_same = |name: &String| old.get(name) == new.get(name);
    let changed = old.keys().chain(new.keys()).filter(|name| !is_same(name));
    forbids.extend(forbid(Principal::default(), kind, changed.map(String::as_str).collect()));
    old.iter().filter(|(name, _)| is_same(name)).map(|(name, item)| (name.clone(), item.clone())).collect()
}

/// What two versions of a permit both give. `None` if they name different callers or have different conditions.
fn overlap(one: &Permit, other: &Permit) -> Option<Permit> {
    let cover = |kind| {
        let one = one.cover(kind)?;
        let other = other.cover(kind)?;
        // A cover for listing shows items whatever trust they need, and a cover for using does not.
        (one.list_only == other.list_only).then(|| Cover {
            list_only: one.list_only,
            effects: one.effects.iter().filter(|effect| other.effects.contains(*effect)).collect(),
            only: both(&one.only, &other.only, |one, other| common(one, other).into()),
        })
    };
    let is_alike = (&one.to, &one.among, &one.when) == (&other.to, &other.among, &other.when);
    (is_alike && one.cluster_role() == other.cluster_role()).then(|| Permit {
        origin: one.origin.clone(),
        to: one.to.clone(),
        cluster_holders: one.cluster_holders,
        among: one.among.clone(),
        when: one.when.clone(),
        disabled: one.disabled || other.disabled,
        expires: both(&one.expires, &other.expires, |one, other| *one.min(other)),
        max_trust: one.max_trust.min(other.max_trust),
        // A permit that covers no item of a kind would ignore the visibility of all of them.
        ignore_visibility: false,
        tools: cover(ItemKind::Tool),
        prompts: cover(ItemKind::Prompt),
        resources: cover(ItemKind::Resource),
    })
}

/// A rule can raise the trust that a tool requires, whichever permit allows the call. If such a rule is not
/// kept, its tool is forbidden to the callers whom the rule was for.
fn for_lost_trust_requirements(
    permit: &Permit,
    kept: Option<&Permit>,
    tools: &BTreeMap<String, Tool>,
) -> Vec<Forbid> {
    fn tool_rules(permit: &Permit) -> &[Rule] {
        permit.tools.as_ref().and_then(|cover| cover.only.as_deref()).unwrap_or_default()
    }
    let effects = |permit: &Permit| permit.tools.as_ref().map(|cover| cover.effects);
    let applies_alike =
        |kept: &&Permit| !kept.disabled && kept.expires == permit.expires && effects(kept) == effects(permit);
    let kept = kept.filter(applies_alike).map(tool_rules).unwrap_or_default();
    let raises = |rule: &&Rule| rule.trust > tools.get(&*rule.name).map_or(Trust::High, |tool| tool.trust);
    let lost =
        tool_rules(permit).iter().filter(raises).filter(|rule| !permit.disabled && !kept.contains(rule));
    let names: BTreeSet<_> = lost.map(|rule| &*rule.name).collect();
    permit.to.iter().filter_map(|to| forbid(to.clone(), ItemKind::Tool, names.clone())).collect()
}

fn pending_change() -> Origin {
    Origin { name: PENDING_CHANGE.into(), role: None, version: None }
}

fn forbid(to: Principal, kind: ItemKind, names: BTreeSet<&str>) -> Option<Forbid> {
    let only = Some(names.iter().copied().map(Box::from).collect());
    (!names.is_empty()).then_some(Forbid { to, only, ..forbidding_all(pending_change(), kind) })
}

/// Combines two limits, where `None` means no limit.
fn both<T: Clone>(one: &Option<T>, other: &Option<T>, combine: impl FnOnce(&T, &T) -> T) -> Option<T> {
    match (one, other) {
        (Some(one), Some(other)) => Some(combine(one, other)),
        _ => one.clone().or_else(|| other.clone()),
    }
}

fn common<T: Clone + Serialize>(one: &[T], other: &[T]) -> Vec<T> {
    let other: BTreeSet<_> = other.iter().map(digest).collect();
    one.iter().filter(|item| other.contains(&digest(item))).cloned().collect()
}

fn distinct<T: Serialize>(items: impl IntoIterator<Item = T>) -> impl Iterator<Item = T> {
    let mut seen = BTreeSet::new();
    items.into_iter().filter(move |item| seen.insert(digest(item)))
}
