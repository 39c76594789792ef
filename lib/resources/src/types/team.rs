//! `MCPTeam`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Time;

pub const MAX_MEMBERS: usize = 1000;
/// The most invitations that one team has open, and also the most requests to join.
pub const MAX_PENDING: usize = 100;
/// The most entries in `spentInvitations`.
pub const MAX_SPENT: usize = 1000;

/// A team and its members, for when the identity provider gives no team claim. The object's name is the team ID.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct TeamSpec {
    /// The name that people see. Default: the team ID.
    #[schemars(length(max = 100))]
    pub display_name: Option<String>,
    /// What the team is for.
    #[schemars(length(max = 1000))]
    pub description: Option<String>,
    /// In the portal, only members know of a private team (the default). A public one is listed, and anyone may ask to join.
    pub visibility: TeamVisibility,
    /// Each member counts as if the caller's token listed this team, with this role.
    #[schemars(length(max = MAX_MEMBERS))]
    pub members: Vec<Member>,
    /// If set, members count only on this issuer's tokens.
    pub issuer: Option<String>,
    /// The namespaces in which the team's owners administer servers through the portal.
    #[schemars(length(max = 100))]
    pub namespaces: Vec<String>,
    /// Written by the portal: the person who made the team.
    pub created_by: Option<String>,
    /// Written by the portal: the invitations that are open. They give no access.
    #[schemars(length(max = MAX_PENDING))]
    pub invitations: Vec<Invitation>,
    /// Written by the portal: the people who joined or left while invitations by e-mail address were open, and cannot accept those.
    #[schemars(length(max = MAX_SPENT))]
    pub spent_invitations: Vec<SpentInvitations>,
    /// Written by the portal: the people who have asked to join. They have no access.
    #[schemars(length(max = MAX_PENDING))]
    pub join_requests: Vec<JoinRequest>,
}

impl TeamSpec {
    pub fn role_of(&self, human: &str) -> Option<TeamRole> {
        self.members.iter().find(|member| member.human_id == human).map(|member| member.role)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum TeamVisibility {
    #[default]
    Private,
    Public,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum TeamRole {
    Owner,
    #[default]
    Member,
}

impl TeamRole {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Owner => "owner",
            Self::Member => "member",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Member {
    /// The person.
    #[serde(rename = "humanID")]
    #[schemars(length(min = 1, max = 256))]
    pub human_id: String,
    /// An owner manages the team in the portal. Default: member.
    #[serde(default)]
    pub role: TeamRole,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Invitation {
    /// The SHA-256 of the invitation's token.
    pub token_hash: String,
    /// The person who may accept.
    #[serde(rename = "humanID")]
    pub human_id: Option<String>,
    /// In place of humanID, the verified e-mail address of the person who may accept.
    pub email: Option<String>,
    /// The role that the person will have. Default: member.
    #[serde(default)]
    pub role: TeamRole,
    /// The person who sent it.
    pub invited_by: String,
    /// When it can no longer be accepted.
    pub expires_at: Time,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct JoinRequest {
    /// The person who asks.
    #[serde(rename = "humanID")]
    pub human_id: String,
    /// When the person asked.
    pub requested_at: Time,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SpentInvitations {
    /// The person who joined or left.
    #[serde(rename = "humanID")]
    pub human_id: String,
    /// The person cannot accept an invitation that expires at this time or before.
    pub up_to: Time,
}
