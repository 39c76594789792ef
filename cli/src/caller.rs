//! The flags that name a caller.

use clap::builder::NonEmptyStringValueParser as NonEmpty;
use toolgate_policy::{Caller, Claim, Membership};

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
        let mut caller = Caller {
            human: self.human.clone(),
            agent: self.agent.clone(),
            teams: memberships(&self.team, &self.team_role),
            groups: self.group.clone(),
            roles: self.role.clone(),
            ..Caller::default()
        };
        caller.missing = Claim::LISTS.into_iter().filter(|list| !caller.has_any(*list)).collect();
        caller
    }
}

/// The role is that in the first team, which is the primary one.
pub fn memberships(teams: &[String], role: &Option<String>) -> Vec<Membership> {
    let mut teams: Vec<_> = teams.iter().map(Membership::of).collect();
    if let Some(primary) = teams.first_mut() {
        primary.role.clone_from(role);
    }
    teams
}
