//! Callers as a server would see them, and callers and policy objects as answers describe them.

use toolgate_identity::read_claims;
use toolgate_policy::rules::{Origin, Rules};
use toolgate_policy::teams::Teams;
use toolgate_policy::{Caller, Claim, Fact, Membership};

/// Makes a caller whom someone has described into the caller that the filter would have. Returns a note on each
/// difference.
pub fn arrive(caller: &mut Caller, rules: &Rules, teams: &Teams) -> Vec<String> {
    let mut notes = keep_what_arrives(caller, rules);
    let named = match &caller.claims {
        Fact::Known(json) => serde_json::from_str::<serde_json::Value>(json).ok(),
        Fact::Absent | Fact::Unknown => None,
    };
    let issuer = named.as_ref().and_then(|claims| claims.get("iss")?.as_str()).or(rules.auth.only_issuer());
    if let Some(oauth) = rules.auth.oauth()
        && let Some(serde_json::Value::Object(claims)) = &named
    {
        if let Ok((in_the_token, _)) = read_claims(claims, &oauth.claims) {
            caller.missing.retain(|list| in_the_token.missing.contains(list));
        }
        if let Some(issuer) = issuer.filter(|_| oauth.unqualified(caller).is_none()) {
            oauth.qualify(issuer, caller);
        }
    }
    if let Some(member) = teams.extend(rules, caller, issuer) {
        let added = member.teams.iter().skip(caller.teams.len());
        notes.extend(added.map(|team| {
            format!("MCPTeam/{} lists this person as {}", team.id, team.role.as_deref().unwrap_or_default())
        }));
        *caller = member;
    }
    notes
}

/// Removes from a caller the facts that the server's authentication mode cannot carry. Returns a note for
/// each.
pub fn keep_what_arrives(caller: &mut Caller, rules: &Rules) -> Vec<String> {
    let auth = &rules.auth;
    if auth.oauth().is_some() || caller.by_key && rules.session_keys {
        return Vec::new();
    }
    // An `MCPTeam` can give a caller a team and a role in any mode.
    let is_object = |team: &mut Membership| rules.has_team(&team.id);
    let primary = caller.teams.first().cloned();
    let by_objects: Vec<_> = caller.teams.extract_if(.., is_object).collect();
    let lacks = |list| !auth.has_a_header_for(list);
    let drain = |list: &mut Vec<String>| !std::mem::take(list).is_empty();
    let needs_a_token = |claim: &mut Claim| !Claim::LISTS.contains(claim) || lacks(*claim);
    let lost = [
        (lacks(Claim::Groups) && drain(&mut caller.groups), "groups need auth.groupsHeader or a token"),
        (lacks(Claim::Roles) && drain(&mut caller.roles), "roles need auth.rolesHeader or a token"),
        (drain(&mut caller.scopes), "scopes need a token"),
        (caller.teams.drain(caller.teams.len().min(1)..).count() > 0, "a second team needs a token"),
        (caller.teams.first_mut().and_then(|team| team.role.take()).is_some(), "a team role needs a token"),
        (caller.unknown.extract_if(.., needs_a_token).count() > 0, "only a token can leave a fact unknown"),
        (caller.token_team.take().is_some(), "a team scope needs a token"),
        (matches!(std::mem::take(&mut caller.claims), Fact::Known(_)), "claims need a token"),
    ];
    let is_first = by_objects.first() == primary.as_ref();
    let at = if is_first { 0 } else { caller.teams.len() };
    caller.teams.splice(at..at, by_objects);
    let lost = lost.into_iter().filter(|(lost, _)| *lost);
    lost.map(|(_, why)| format!("left out, since this server would not see it: {why}")).collect()
}

/// Such as `human=user-1@example.test team=finance`. A value that could pass for several is quoted.
pub fn describe(caller: &Caller) -> String {
    let mut parts = Vec::new();
    parts.extend(caller.human.iter().map(|id| ("human", id)));
    parts.extend(caller.agent.iter().map(|id| ("agent", id)));
    for team in &caller.teams {
        parts.push(("team", &team.id));
        parts.extend(team.role.iter().map(|role| ("team-role", role)));
    }
    parts.extend(caller.groups.iter().map(|name| ("group", name)));
    parts.extend(caller.roles.iter().map(|name| ("role", name)));
    let part = |(key, value): (&str, &String)| {
        if value.contains([' ', '"']) { format!("{key}={value:?}") } else { format!("{key}={value}") }
    };
    let unknown = caller.unknown.iter().map(|claim| format!("unknown={}", claim.as_str()));
    parts.into_iter().map(part).chain(unknown).collect::<Vec<_>>().join(" ")
}

/// The object that a permit or a forbid came from, as `KIND/NAME`.
pub fn object(origin: &Origin) -> String {
    let role = origin.role.as_ref().map(|role| format!(" (role {role})")).unwrap_or_default();
    origin.object() + &role
}
