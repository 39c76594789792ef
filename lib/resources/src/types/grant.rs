//! `MCPAccessGrant`.

use schemars::JsonSchema;
use serde::Deserialize;
use toolgate_policy::{ItemKind, SideEffect, Trust, Visibility};

use super::server::{Resource, ServerSpec};
use super::{Time, Verdict, When};

/// Gives a person, an agent or a team access to one server.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GrantSpec {
    pub server_ref: ServerRef,
    pub subject: Subject,
    /// The most trust that the grant gives. Default: low.
    #[serde(default)]
    pub max_trust: Trust,
    /// The side effects that may be caused. Prompts and resources need read. Default: none.
    #[serde(default)]
    pub allowed_side_effects: Vec<SideEffect>,
    /// A disabled grant neither permits nor denies.
    #[serde(default)]
    pub disabled: bool,
    /// When the grant stops permitting and denying.
    pub expires_at: Option<Time>,
    /// A CEL condition on all that the grant permits. Its deny rules hold either way.
    pub when: Option<When>,
    /// Recorded in the audit.
    pub policy_version: Option<String>,
    /// The kinds of item that the grant can allow. Its deny rules apply either way. Default: the kinds that it has rules for, if it has any allow rule or an empty list of rules, and otherwise all three.
    pub covers: Option<Vec<Covered>>,
    /// Where present, the grant allows only the tools that a rule allows. An empty list allows none.
    pub tool_rules: Option<Vec<ToolRule>>,
    /// As toolRules, for prompts.
    pub prompt_rules: Option<Vec<PromptRule>>,
    /// As toolRules, for resources.
    #[schemars(length(max = 1024))]
    pub resource_rules: Option<Vec<ResourceRule>>,
    /// Written by the portal, for a grant that shares an item. The grant permits only while the item has this visibility.
    pub shares: Option<Shares>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct Shares {
    /// The visibility that the item must have.
    pub visibility: Visibility,
    /// The tool. Without it the item is the server, and the grant covers no tool that has a visibility of its own.
    pub tool: Option<String>,
}

impl Shares {
    pub fn is_in_force(&self, server: &ServerSpec) -> bool {
        let of_tool = |name: &String| server.tools.iter().find(|tool| tool.name == *name)?.details.visibility;
        self.tool.as_ref().map_or(server.visibility, of_tool) == Some(self.visibility)
    }
}

impl GrantSpec {
    /// Whether the grant can allow items of this kind.
    pub(crate) fn can_cover(&self, kind: ItemKind) -> bool {
        let wanted = match kind {
            ItemKind::Tool => Covered::Tools,
            ItemKind::Prompt => Covered::Prompts,
            ItemKind::Resource => Covered::Resources,
        };
        // An empty list is what is left when the last allow rule is removed, which must not open the other kinds.
        let picks_items = |verdicts: Vec<Verdict>| verdicts.is_empty() || verdicts.contains(&Verdict::Allow);
        match &self.covers {
            Some(kinds) => kinds.contains(&wanted),
            None if self.verdicts(kind).is_some() => true,
            None => !ItemKind::ALL.into_iter().filter_map(|kind| self.verdicts(kind)).any(picks_items),
        }
    }

    /// The decision of each rule for this kind. `None` if the grant has no list of such rules.
    pub(crate) fn verdicts(&self, kind: ItemKind) -> Option<Vec<Verdict>> {
        Some(match kind {
            ItemKind::Tool => self.tool_rules.as_ref()?.iter().map(|rule| rule.decision).collect(),
            ItemKind::Prompt => self.prompt_rules.as_ref()?.iter().map(|rule| rule.decision).collect(),
            ItemKind::Resource => self.resource_rules.as_ref()?.iter().map(|rule| rule.decision).collect(),
        })
    }

    /// The decisions of all its rules.
    pub(crate) fn all_verdicts(&self) -> Vec<Verdict> {
        ItemKind::ALL.into_iter().filter_map(|kind| self.verdicts(kind)).flatten().collect()
    }

    pub(crate) fn has_a_deny(&self) -> bool {
        self.all_verdicts().contains(&Verdict::Deny)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Covered {
    Tools,
    Prompts,
    Resources,
}

/// An MCPServer in the same namespace.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
pub struct ServerRef {
    /// The server's name.
    pub name: String,
    /// If set, it must be this object's own namespace.
    pub namespace: Option<String>,
}

/// Whom the object is for. Every field that is set must match the caller exactly.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
pub struct Subject {
    /// A person.
    #[serde(rename = "humanID")]
    pub human_id: Option<String>,
    /// An agent, an OAuth client or a SPIFFE ID.
    #[serde(rename = "agentID")]
    pub agent_id: Option<String>,
    /// A team. Default: the server's, though deny rules for a person or an agent apply in any team.
    #[serde(rename = "teamID")]
    pub team_id: Option<String>,
    /// Asks for no team, not even the server's. With no other field, a grant is then for everyone who is identified.
    #[serde(default)]
    pub authenticated: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ToolRule {
    /// The tool's name. In a deny, * stands for any run of characters. In an allow, the name must match exactly.
    pub name: String,
    /// A deny beats every allow, in any grant or role.
    pub decision: Verdict,
    /// Raises the trust that the tool requires of this subject.
    pub required_trust: Option<Trust>,
    /// A CEL condition on this rule.
    pub when: Option<When>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct PromptRule {
    /// The prompt's name. In a deny, * stands for any run of characters. In an allow, the name must match exactly.
    pub name: String,
    /// A deny beats every allow, in any grant or role.
    pub decision: Verdict,
    /// A CEL condition on this rule.
    pub when: Option<When>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{"rule": "has(self.uri) != has(self.name)", "message": "give either uri or name"}]))]
pub struct ResourceRule {
    /// A URI, or a prefix that ends in *. A deny may also have * elsewhere, or be a template such as db://hr/{id}.
    pub uri: Option<String>,
    /// The name of one of the server's mcpResources. Any other text is taken as a uri.
    pub name: Option<String>,
    /// A deny beats every allow, in any grant or role.
    pub decision: Verdict,
    /// A CEL condition on this rule.
    pub when: Option<When>,
}

impl ResourceRule {
    /// The URI patterns that the rule is about. A name may stand for several of the server's resources.
    pub(crate) fn patterns<'a>(&'a self, server: &'a ServerSpec) -> Vec<&'a str> {
        let is_named = |resource: &&Resource| match (&self.name, self.decision) {
            (Some(name), Verdict::Deny) => *name == resource.name || resource.is_denied_by_name(name),
            (name, _) => name.as_ref() == Some(&resource.name),
        };
        let mut patterns: Vec<_> =
            server.mcp_resources.iter().filter(is_named).map(Resource::pattern).collect();
        if let Some(name) = &self.name
            && (patterns.is_empty() || self.decision == Verdict::Deny && name.contains('*'))
        {
            patterns.push(name);
        }
        patterns.extend(self.uri.as_deref());
        patterns
    }
}
