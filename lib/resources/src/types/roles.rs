//! Roles, their bindings, and the policy that attaches them to a server.

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IntoDeserializer;
use toolgate_policy::rules::Principal;
use toolgate_policy::{ItemKind, Trust};

use super::When;

pub(crate) const BUILT_IN_ROLES: [&str; 7] =
    ["reader", "writer", "read-only", "viewer", "developer", "team-admin", "platform-admin"];

/// The action that lets the holder of a role see items whatever their visibility.
pub(crate) const IGNORE_VISIBILITY: &str = "ignore_visibility";

/// A named set of actions. A role of a built-in name replaces the built-in one.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RoleSpec {
    /// What the role is for.
    pub description: Option<String>,
    /// The actions, by API group. Groups other than toolhive.enterprise.stacklok.com and mcpruntime.org are ignored.
    #[schemars(length(min = 1, max = 8))]
    pub product_actions: Vec<ProductActions>,
    #[serde(default)]
    pub tool_hint_filter: HintFilter,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ProductActions {
    /// toolhive.enterprise.stacklok.com for the six MCP actions, mcpruntime.org for ignore_visibility.
    #[schemars(length(min = 1))]
    pub api_group: String,
    /// list_tools, call_tool, list_prompts, get_prompt, list_resources and read_resource, or * for those six; ignore_visibility.
    #[schemars(length(min = 1, max = 64), inner(length(max = 253)))]
    #[schemars(extend("x-kubernetes-validations" = [{"rule": "size(self) == 1 || self.all(action, action != '*')", "message": "* must stand alone"}]))]
    pub actions: Vec<String>,
}

/// Narrows which tools may be called, by their declared sideEffect. Both hints must hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HintFilter {
    /// True keeps only read tools, and false only the others.
    pub read_only_hint: Option<bool>,
    /// True keeps only destructive tools, and false only the others.
    pub destructive_hint: Option<bool>,
}

/// Says who holds which roles, in the binding's namespace.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
pub struct BindingSpec {
    /// Each gives one role.
    #[schemars(length(min = 1, max = 32))]
    pub bindings: Vec<Holding>,
}

/// Says who holds which roles, in every namespace.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
pub struct ClusterBindingSpec {
    /// Each gives one role.
    #[schemars(length(min = 1, max = 32))]
    pub bindings: Vec<ClusterHolding>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Holding {
    pub role_ref: RoleRef,
    /// The holders. Entries are alternatives.
    #[schemars(length(min = 1, max = 32))]
    pub from: Vec<Holders>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClusterHolding {
    #[serde(flatten)]
    pub holding: Holding,
    /// Attaches the role to every server for these holders, with no policy needed.
    #[serde(default)]
    pub all_servers: bool,
}

impl ClusterHolding {
    pub(crate) fn has_an_entry_for_nobody(&self) -> bool {
        self.holding.from.iter().any(|entry| entry.principal().is_none())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
pub enum RoleKind {
    ClusterPlatformRole,
}

/// A role, defined or built in.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct RoleRef {
    /// Always ClusterPlatformRole.
    pub kind: RoleKind,
    /// The role's name.
    #[schemars(length(min = 1))]
    pub name: String,
}

/// Callers for whom everything listed holds.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.groups) && size(self.groups) > 0 || has(self.roles) && size(self.roles) > 0 || has(self.teams) && size(self.teams) > 0 || has(self.teamRole) || has(self.authenticated) && self.authenticated",
    "message": "an entry with no groups, roles, teams, teamRole or authenticated matches nobody"
}]))]
pub struct Holders {
    /// The caller is in each of these groups. An empty list, here or below, matches nobody.
    #[schemars(length(max = 32), inner(length(max = 253)))]
    pub groups: Option<Vec<String>>,
    /// The caller has each of these roles from the identity provider.
    #[schemars(length(max = 32), inner(length(max = 253)))]
    pub roles: Option<Vec<String>>,
    /// The caller is in each of these teams.
    #[schemars(length(max = 32), inner(length(max = 253)))]
    pub teams: Option<Vec<String>>,
    /// The caller has this role in the server's team.
    #[schemars(length(min = 1, max = 253))]
    pub team_role: Option<String>,
    /// True matches every identified caller.
    pub authenticated: bool,
}

/// Attaches roles to one server, and denies actions on it to everyone.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.bindings) && size(self.bindings) > 0 || has(self.deny) && size(self.deny) > 0",
    "message": "a policy needs bindings or deny"
}]))]
pub struct PolicySpec {
    pub target_ref: TargetRef,
    /// The roles that act on the server.
    #[schemars(length(max = 128))]
    pub bindings: Option<Vec<Attachment>>,
    /// What nobody may do, whatever they hold. It stays in force when the rest does not compile.
    #[serde(default)]
    pub deny: Vec<Deny>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
pub enum TargetKind {
    #[default]
    MCPServer,
    MCPRemoteProxy,
}

/// The MCPServer of this name in the policy's namespace.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TargetRef {
    /// Ignored.
    pub api_group: Option<String>,
    /// Only MCPServer, the default, is supported.
    #[serde(default)]
    pub kind: TargetKind,
    /// The server's name.
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Attachment {
    pub role_ref: RoleRef,
    /// Narrows the role's holders to those who match one of these. It never adds any.
    #[schemars(length(max = 16))]
    pub from: Option<Vec<Holders>>,
    /// Where present, the role acts only on what these name.
    #[schemars(length(max = 16))]
    pub rule_restrictions: Option<Vec<Names>>,
    #[serde(default)]
    pub tool_hint_filter: HintFilter,
    /// The most trust that the role gives here. Default: high.
    pub max_trust: Option<Trust>,
    /// A CEL condition on all that the role permits here.
    pub when: Option<When>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Names {
    /// Tool names. In a deny, * stands for any run of characters.
    #[schemars(length(max = 64))]
    pub tools: Option<Vec<String>>,
    /// Prompt names. In a deny, * stands for any run of characters.
    #[schemars(length(max = 64))]
    pub prompts: Option<Vec<String>>,
    /// URIs, or prefixes that end in *. A deny may also have * elsewhere, or be a template such as db://hr/{id}.
    #[schemars(length(max = 64))]
    pub resources: Option<Vec<String>>,
}

impl PolicySpec {
    pub fn attachments(&self) -> &[Attachment] {
        self.bindings.as_deref().unwrap_or_default()
    }
}

impl Attachment {
    /// Whether one of the lists that narrow it is empty, and so leaves nobody or nothing.
    pub(crate) fn has_an_empty_list(&self) -> bool {
        let names_nobody =
            |from: &Vec<Holders>| from.is_empty() || from.iter().any(|entry| entry.principal().is_none());
        let is_emptied = |names: &Names| {
            *names == Names::default()
                || ItemKind::ALL.into_iter().filter_map(|kind| names.of(kind)).any(<[_]>::is_empty)
        };
        self.from.as_ref().is_some_and(names_nobody)
            || self.rule_restrictions.as_ref().is_some_and(|all| all.is_empty() || all.iter().any(is_emptied))
    }
}

impl Names {
    pub fn of(&self, kind: ItemKind) -> Option<&[String]> {
        match kind {
            ItemKind::Tool => self.tools.as_deref(),
            ItemKind::Prompt => self.prompts.as_deref(),
            ItemKind::Resource => self.resources.as_deref(),
        }
    }

    /// The names of this kind. There are none if the list is left out.
    pub fn listed(&self, kind: ItemKind) -> &[String] {
        self.of(kind).unwrap_or_default()
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct Deny {
    /// The actions denied: on the items named, or with no names on the whole server. An empty list of names covers every item of its kind.
    #[schemars(length(min = 1))]
    pub actions: Vec<RoleAction>,
    #[serde(flatten)]
    pub names: Names,
    /// A CEL condition. The entry applies when it holds, and when it fails to evaluate.
    pub when: Option<When>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum RoleAction {
    CallTool,
    ListTools,
    GetPrompt,
    ListPrompts,
    ReadResource,
    ListResources,
}

impl RoleAction {
    pub const ALL: [Self; 6] = [
        Self::CallTool,
        Self::ListTools,
        Self::GetPrompt,
        Self::ListPrompts,
        Self::ReadResource,
        Self::ListResources,
    ];

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::deserialize(name.into_deserializer()).map_err(|_: serde::de::value::Error| ()).ok()
    }

    pub fn kind(self) -> ItemKind {
        match self {
            Self::CallTool | Self::ListTools => ItemKind::Tool,
            Self::GetPrompt | Self::ListPrompts => ItemKind::Prompt,
            Self::ReadResource | Self::ListResources => ItemKind::Resource,
        }
    }

    /// The action that uses an item of this kind.
    pub(crate) fn using(kind: ItemKind) -> Self {
        match kind {
            ItemKind::Tool => Self::CallTool,
            ItemKind::Prompt => Self::GetPrompt,
            ItemKind::Resource => Self::ReadResource,
        }
    }

    pub(crate) fn only_lists(self) -> bool {
        matches!(self, Self::ListTools | Self::ListPrompts | Self::ListResources)
    }
}

impl Holders {
    /// The callers that this entry matches. An entry with no field set, or with an empty list, matches nobody, and
    /// gives `None`.
    pub(crate) fn principal(&self) -> Option<Principal> {
        let texts =
            |list: &Option<Vec<String>>| list.iter().flatten().map(|text| text.as_str().into()).collect();
        if [&self.teams, &self.groups, &self.roles].into_iter().flatten().any(Vec::is_empty) {
            return None;
        }
        let principal = Principal {
            teams: texts(&self.teams),
            groups: texts(&self.groups),
            roles: texts(&self.roles),
            team_role: self.team_role.as_deref().map(Box::from),
            ..Principal::default()
        };
        (self.authenticated || principal != Principal::default()).then_some(principal)
    }
}
