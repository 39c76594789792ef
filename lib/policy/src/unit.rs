//! What an ID in a delivered policy stands for.
//!
//! Every release of policy-sync reads the IDs in a poll as `NAMESPACE/NAME`. So what is no server travels under a
//! namespace that begins with `~`, which no real one can, and which sorts after them all.

use crate::ServerId;
use crate::cluster_bindings::SetId;

const ALL_SERVERS: &str = "~all-servers";
const HOLDERS: &str = "~holders";
const TEAM: &str = "~team";

#[derive(Debug, PartialEq)]
pub enum Unit<'a> {
    Server(&'a ServerId),
    Bindings(SetId),
    Team(&'a str),
}

impl<'a> Unit<'a> {
    pub fn of(id: &'a ServerId) -> Self {
        match id.namespace() {
            ALL_SERVERS => Self::Bindings(SetId::AllServers),
            HOLDERS => {
                Self::Bindings(SetId::Holders(id.name().replace("%2F", "/").replace("%25", "%").into()))
            }
            TEAM => Self::Team(id.name()),
            _ => Self::Server(id),
        }
    }

    /// The ID under which it is delivered.
    pub fn id(&self) -> ServerId {
        match self {
            Self::Server(id) => (*id).clone(),
            Self::Bindings(SetId::AllServers) => ServerId::new(ALL_SERVERS, "permits"),
            // A binding may name a role that cannot exist, and an ID has only one slash.
            Self::Bindings(SetId::Holders(role)) => {
                ServerId::new(HOLDERS, &role.replace('%', "%25").replace('/', "%2F"))
            }
            Self::Team(team) => ServerId::new(TEAM, team),
        }
    }
}

pub fn is_server(id: &ServerId) -> bool {
    !id.as_str().starts_with('~')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_of_a_role_survives_delivery() {
        for role in ["reader", "a/b", "a%2Fb", "%25/%"] {
            let unit = Unit::Bindings(SetId::Holders(role.into()));
            assert_eq!(Unit::of(&unit.id().as_str().parse().unwrap()), unit);
        }
    }
}
