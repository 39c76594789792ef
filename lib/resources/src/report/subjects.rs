//! Warns of subjects that no caller of a server can match, given how that server identifies callers.

use toolgate_policy::rules::Principal;

use crate::catalog::Catalog;
use crate::problem::Problems;
use crate::render::roles;
use crate::types::{ClusterHolding, GrantSpec, Holders, Kind, ListClaim, PolicySpec, ServerSpec, non_empty};

/// Why no caller of the server can match the principal.
fn obstacle(catalog: &Catalog, principal: &Principal, server: &ServerSpec) -> Option<&'static str> {
    let auth = &server.auth;
    let has_token = auth.mode.has_token();
    let has_certificate = auth.mode.has_certificate();
    let names = || principal.groups.iter().chain(&principal.roles);
    let domain = principal.agent.as_deref().and_then(|id| id.strip_prefix("spiffe://")?.split('/').next());
    // An `MCPTeam` gives its members a team and a role in any mode.
    let has_members =
        |team: &str| catalog.team(team).is_some_and(|team| has_token || non_empty(&team.issuer).is_none());
    let mut from_the_request = principal.teams.iter().filter(|team| !has_members(team));
    let first = from_the_request.next();
    let obstacles = [
        (has_certificate && names().next().is_some(), "in mtls mode callers have no groups or roles"),
        (
            !principal.groups.is_empty() && !auth.can_state(ListClaim::Groups),
            "groups need a token, or the server's auth.groupsHeader",
        ),
        (
            !principal.roles.is_empty() && !auth.can_state(ListClaim::Roles),
            "roles need a token, or the server's auth.rolesHeader",
        ),
        (!has_token && names().any(|name| name.contains(',')), "in a header, a comma separates two names"),
        (
            !has_token && from_the_request.any(|team| Some(team) != first),
            "only a token can name several teams",
        ),
        (
            !has_token
                && principal.team_role.is_some()
                && !non_empty(&server.team_id).is_some_and(has_members),
            "only a token gives a teamRole",
        ),
        (
            principal.team_role.is_some() && non_empty(&server.team_id).is_none(),
            "a teamRole needs the server's teamID",
        ),
        (
            has_certificate && domain.is_some() && domain != non_empty(&auth.trust_domain),
            "the SPIFFE ID is not of the server's auth.trustDomain",
        ),
    ];
    obstacles.into_iter().find(|(holds, _)| *holds).map(|(_, why)| why)
}

pub(super) fn of_grant(catalog: &Catalog, grant: &GrantSpec, server: &ServerSpec, problems: &mut Problems) {
    let principal = crate::render::grants::principal(&grant.subject, server);
    if let Some(why) = principal.and_then(|principal| obstacle(catalog, &principal, server)) {
        problems.warn("spec.subject", format_args!("matches nobody on this server: {why}"));
    }
}

pub(super) fn of_policy(
    catalog: &Catalog,
    namespace: &str,
    policy: &PolicySpec,
    server: &ServerSpec,
    problems: &mut Problems,
) {
    let of_entry = |entry: &Holders| obstacle(catalog, &entry.principal()?, server);
    for (at, binding) in policy.attachments().iter().enumerate() {
        for (position, entry) in binding.from.iter().flatten().enumerate() {
            let Some(why) = of_entry(entry) else { continue };
            problems.warn(
                format_args!("spec.bindings[{at}].from[{position}]"),
                format_args!("matches nobody on this server: {why}"),
            );
        }
        let field = format!("spec.bindings[{at}].roleRef.name");
        let role = &binding.role_ref.name;
        // A cluster's binding serves many servers, so its entries are reported only if none of them fits this one.
        let local = catalog.all(Kind::Binding, Some(namespace)).find_map(|object| {
            let all = object.spec.as_bindings()?;
            let entries =
                all.iter().filter(|one| one.holding.role_ref.name == *role).flat_map(|one| &one.holding.from);
            Some((&object.key, entries.filter_map(of_entry).next()?))
        });
        let for_everyone = || {
            let holders = roles::holders(catalog, namespace, role);
            let obstacles = holders.iter().map(|holder| obstacle(catalog, holder, server));
            obstacles.collect::<Option<Vec<_>>>()?.pop()
        };
        if let Some((key, why)) = local {
            problems.warn(
                field,
                format_args!("an entry for `{role}` in {key} matches nobody on this server: {why}"),
            );
        } else if let Some(why) = for_everyone() {
            problems
                .warn(field, format_args!("the binding of `{role}` matches nobody on this server: {why}"));
        }
    }
}

/// Checks the entries of a binding that attaches its role to every server.
pub(super) fn of_all_servers(
    catalog: &Catalog,
    at: usize,
    binding: &ClusterHolding,
    problems: &mut Problems,
) {
    for (position, entry) in binding.holding.from.iter().enumerate() {
        let Some(principal) = entry.principal() else { continue };
        let servers = catalog.all(Kind::Server, None).filter_map(|object| object.spec.as_server());
        let obstacles = servers.map(|server| obstacle(catalog, &principal, server));
        if let Some(why) = obstacles.collect::<Option<Vec<_>>>().and_then(|mut all| all.pop()) {
            problems.warn(
                format_args!("spec.bindings[{at}].from[{position}]"),
                format_args!("matches nobody on any server: {why}"),
            );
        }
    }
}
