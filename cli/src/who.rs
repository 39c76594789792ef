//! Callers and policy objects, as a command line names them and as answers describe them.

use clap::builder::NonEmptyStringValueParser as NonEmpty;
use toolgate_policy::auth::{Auth, Mode};
use toolgate_policy::rules::Origin;
use toolgate_policy::{Caller, Fact, Membership};

#[derive(clap::Args)]
#[command(next_help_heading = "Caller")]
pub struct Who {
    /// The person's ID
    #[arg(long, value_name = "ID", value_parser = NonEmpty::new())]
    human: Option<String>,
    /// The agent's ID
    #[arg(long, value_name = "ID", value_parser = NonEmpty::new())]
    agent: Option<String>,
    /// A team that the caller is in, the primary one first (repeatable)
    #[arg(long, value_name = "ID", value_parser = NonEmpty::new())]
    team: Vec<String>,
    /// The caller's role in the primary team
    #[arg(long, value_name = "ROLE", requires = "team")]
    team_role: Option<String>,
    /// A group that the caller is in (repeatable)
    #[arg(long, value_name = "NAME")]
    group: Vec<String>,
    /// A role that the identity provider gives the caller (repeatable)
    #[arg(long, value_name = "NAME")]
    role: Vec<String>,
}

impl Who {
    pub fn caller(&self) -> Caller {
        let mut teams: Vec<_> = self.team.iter().map(Membership::of).collect();
        teams.iter_mut().take(1).for_each(|primary| primary.role.clone_from(&self.team_role));
        Caller {
            human: self.human.clone(),
            agent: self.agent.clone(),
            teams,
            groups: self.group.clone(),
            roles: self.role.clone(),
            ..Caller::default()
        }
    }
}

/// Removes from a caller the facts that the server's authentication mode cannot carry. Returns a note for
/// each.
pub fn keep_what_arrives(caller: &mut Caller, auth: &Auth) -> Vec<String> {
    if auth.oauth().is_some() {
        return Vec::new();
    }
    let lacks = |header: &Option<String>| header.is_none() || auth.mode != Mode::Header;
    let drain = |list: &mut Vec<String>| !std::mem::take(list).is_empty();
    let lost = [
        (
            lacks(&auth.headers.groups) && drain(&mut caller.groups),
            "groups need auth.groupsHeader or a token",
        ),
        (lacks(&auth.headers.roles) && drain(&mut caller.roles), "roles need auth.rolesHeader or a token"),
        (drain(&mut caller.scopes), "scopes need a token"),
        (caller.teams.drain(caller.teams.len().min(1)..).count() > 0, "a second team needs a token"),
        (caller.teams.first_mut().and_then(|team| team.role.take()).is_some(), "a team role needs a token"),
        (!std::mem::take(&mut caller.unknown).is_empty(), "only a token can leave a fact unknown"),
        (caller.token_team.take().is_some(), "a team scope needs a token"),
        (matches!(std::mem::take(&mut caller.claims), Fact::Known(_)), "claims need a token"),
    ];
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
    let kind = if origin.name.contains('/') { "" } else { "MCPAccessGrant/" };
    let role = origin.role.as_ref().map(|role| format!(" (role {role})")).unwrap_or_default();
    format!("{kind}{}{role}", origin.name)
}
