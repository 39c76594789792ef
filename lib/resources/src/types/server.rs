//! `MCPServer`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;
use toolgate_policy::condition::parse_duration;
use toolgate_policy::{Claim, ItemKind, Millis, Per, SideEffect, Trust, Visibility};

use super::non_empty;
use super::workload::Workload;

/// An MCP server: what it offers, how its callers are identified, and how policy applies to it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ServerSpec {
    /// What the server is for.
    pub description: Option<String>,
    /// The team that owns the server. A subject that names no team takes this one.
    #[serde(rename = "teamID")]
    pub team_id: Option<String>,
    /// The public host. It names the OAuth resource, and never decides which server a request is for.
    pub ingress_host: Option<String>,
    /// The public path. Default: /NAME/mcp.
    pub ingress_path: Option<String>,
    /// Makes the default path /PREFIX/mcp.
    pub public_path_prefix: Option<String>,
    /// Further Services in this namespace that lead to this server, such as a canary's. The Service with the server's own name needs no entry.
    #[schemars(length(max = 32))]
    pub services: Vec<String>,
    /// The origins of the web pages that may call, such as https://app.example.com. A request with any other Origin header is refused. Unset admits all.
    #[schemars(length(max = 64))]
    pub allowed_origins: Option<Vec<String>>,
    /// Who may see the server's items, unless an item says otherwise. Unset admits all.
    pub visibility: Option<Visibility>,
    /// The human ID that private items belong to.
    pub owner: Option<String>,
    /// The tools. No permit covers one that is not declared here. An empty list refuses every tool.
    pub tools: Declared<Tool>,
    /// The prompts. Declare one to give it a visibility of its own. An empty list refuses every prompt.
    pub prompts: Declared<Prompt>,
    /// The resources. Declare one to give it a visibility of its own. An empty list refuses every resource.
    pub mcp_resources: Declared<Resource>,
    /// Limits on the number of tool calls. A call must fit within all that apply to it.
    #[schemars(length(max = 16))]
    pub limits: Vec<Limit>,
    pub auth: Auth,
    pub session: SessionSettings,
    pub policy: PolicySettings,
    #[serde(flatten)]
    pub workload: Workload,
}

/// The items of one kind that a server declares. It reads as a slice, and also knows whether it was written.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Declared<T>(Option<Vec<T>>);

impl<T> Declared<T> {
    /// Whether the manifest says that there are none, as opposed to leaving the field out.
    fn is_written_empty(&self) -> bool {
        self.0.as_ref().is_some_and(Vec::is_empty)
    }
}

impl<T> Default for Declared<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> std::ops::Deref for Declared<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        self.0.as_deref().unwrap_or_default()
    }
}

impl ServerSpec {
    /// The kinds of item for which the server has an empty list.
    pub(crate) fn kinds_declared_empty(&self) -> impl Iterator<Item = ItemKind> {
        let empty = [
            self.tools.is_written_empty(),
            self.prompts.is_written_empty(),
            self.mcp_resources.is_written_empty(),
        ];
        ItemKind::ALL.into_iter().zip(empty).filter_map(|(kind, is_empty)| is_empty.then_some(kind))
    }

    /// How long a session lasts at most. No proxy sees all of a session's calls, so `idleTimeout` counts from the
    /// session's creation too, and a session that is in use has to be renewed.
    pub fn session_lifetime(&self) -> Option<Millis> {
        [&self.session.max_lifetime, &self.session.idle_timeout]
            .into_iter()
            .filter_map(|text| parse_duration(non_empty(text)?))
            .min()
    }

    /// The public path of the server with this name.
    pub fn path(&self, name: &str) -> String {
        let prefix = non_empty(&self.public_path_prefix).map_or(name, |prefix| prefix.trim_matches('/'));
        non_empty(&self.ingress_path).map_or_else(|| format!("/{prefix}/mcp"), str::to_owned)
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tool {
    /// The name that clients call.
    pub name: String,
    /// What calling the tool does. Roles read their hints from this.
    pub side_effect: SideEffect,
    /// The least trust that may call the tool. Default: low.
    pub required_trust: Option<Trust>,
    /// Recorded in the audit. It decides nothing.
    pub risk_level: Option<Trust>,
    /// OAuth scopes that a caller's token must all have.
    #[serde(default)]
    pub scopes: Vec<String>,
    /// The names of all the arguments in the tool's input schema. They decide nothing, but a condition on any other argument draws a warning.
    pub arguments: Option<Vec<String>>,
    /// Pins the tool's definition, as `toolgate discover --pin` writes it. Lists leave the tool out while its definition differs.
    pub digest: Option<String>,
    #[serde(flatten)]
    pub details: Details,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct Limit {
    pub per: Per,
    /// How many calls are allowed in each period. At least 1.
    pub calls: i32,
    /// The length of a period, from 1s to 24h.
    pub every: String,
    /// The tools whose calls count together. * stands for any run of characters. Default: all.
    #[serde(default)]
    #[schemars(length(max = 256))]
    pub tools: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct Prompt {
    /// The name that clients ask for.
    pub name: String,
    #[serde(flatten)]
    pub details: Details,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub struct Resource {
    /// A name for people, and for a grant's resourceRules.
    pub name: String,
    /// The URI, a prefix that ends in *, or a template such as db://hr/{id}. Default: the name.
    pub uri: Option<String>,
    #[serde(flatten)]
    pub details: Details,
}

impl Resource {
    /// Whether an entry in a deny stands for this resource's name. One that has a colon is a URI.
    pub(crate) fn is_denied_by_name(&self, entry: &str) -> bool {
        entry != "*" && !entry.contains(':') && toolgate_policy::glob_matches(entry, &self.name)
    }

    pub fn pattern(&self) -> &str {
        non_empty(&self.uri).unwrap_or(&self.name)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Details {
    /// What the item is for.
    pub description: Option<String>,
    /// Kept for other tools.
    pub labels: BTreeMap<String, String>,
    /// Who may see the item. It replaces the server's visibility.
    pub visibility: Option<Visibility>,
    /// The human ID that the item belongs to. It replaces the server's owner.
    pub owner: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum AuthMode {
    None,
    #[default]
    Header,
    OAuth,
    Mtls,
}

impl AuthMode {
    /// Whether callers present a token, and so have claims and scopes.
    pub fn has_token(self) -> bool {
        match self {
            Self::OAuth => true,
            Self::None | Self::Header | Self::Mtls => false,
        }
    }

    /// Whether callers present a certificate.
    pub(crate) fn has_certificate(self) -> bool {
        match self {
            Self::Mtls => true,
            Self::None | Self::Header | Self::OAuth => false,
        }
    }

    /// Whether a trusted peer states the caller in headers.
    pub fn trusts_headers(self) -> bool {
        match self {
            Self::None | Self::Header => true,
            Self::OAuth | Self::Mtls => false,
        }
    }
}

/// How callers are identified.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{"rule": "!(has(self.jwks) && has(self.jwksURI))", "message": "give jwks or jwksURI, not both"}]))]
pub struct Auth {
    /// header (the default; none is the same) trusts headers from trusted peers, oauth verifies a JWT, mtls reads a SPIFFE ID.
    pub mode: AuthMode,
    /// The header that holds the person's ID. Default: X-MCP-Human-ID.
    #[serde(rename = "humanIDHeader")]
    pub human_id_header: Option<String>,
    /// The header that holds the agent's ID. Default: X-MCP-Agent-ID.
    #[serde(rename = "agentIDHeader")]
    pub agent_id_header: Option<String>,
    /// The header that holds the team's ID. Default: X-MCP-Team-ID.
    #[serde(rename = "teamIDHeader")]
    pub team_id_header: Option<String>,
    /// The header that names the consented session. Default: session.headerName, or else X-MCP-Agent-Session.
    #[serde(rename = "sessionIDHeader")]
    pub session_id_header: Option<String>,
    /// In header mode, a header that lists the caller's groups, separated by commas.
    pub groups_header: Option<String>,
    /// In header mode, a header that lists the caller's roles, separated by commas.
    pub roles_header: Option<String>,
    /// The header that holds the bearer token. Default: Authorization.
    pub token_header: Option<String>,
    /// The issuer, exactly as tokens give it.
    #[serde(rename = "issuerURL")]
    pub issuer_url: Option<String>,
    /// Further issuers. Rules write an ID, a group or a role from one of these as ISSUER#NAME, unless sharedSubjects is set.
    #[schemars(length(max = 16))]
    pub issuers: Vec<String>,
    /// Says that the issuers are one directory, so that the same ID from any of them is the same caller.
    pub shared_subjects: bool,
    /// The lists that a caller comes without only if it has none. Otherwise missing groups or roles are unknown, and a deny that reads them applies.
    pub omits_empty: Vec<ListClaim>,
    /// The audience that tokens must have. Default: the resource URL.
    pub audience: Option<String>,
    /// Further audiences, any of which will do.
    pub audiences: Vec<String>,
    /// Clients whose tokens are accepted with no audience.
    #[serde(rename = "allowedClientIDs")]
    pub allowed_client_ids: Vec<String>,
    /// Where the keys are. Default: found from each issuer's metadata.
    #[serde(rename = "jwksURI")]
    pub jwks_uri: Option<String>,
    /// The keys themselves, as a JSON Web Key Set in a string.
    pub jwks: Option<String>,
    /// The server's public URL. Default: https:// with ingressHost and ingressPath.
    #[serde(rename = "resourceURL")]
    pub resource_url: Option<String>,
    /// Scopes that every request needs.
    pub scopes: Vec<String>,
    /// The scopes that imply others, or that clients must ask for by another name. Other scopes need no entry.
    #[schemars(length(max = 64))]
    pub scope_definitions: Vec<ScopeDefinition>,
    pub claims: Claims,
    /// In mtls mode, the SPIFFE trust domain of callers.
    pub trust_domain: Option<String>,
    /// In any mode, lets a bearer of a session's key act as that session's subject.
    pub session_keys: bool,
}

impl Auth {
    /// Whether callers have a way to state their groups, or their roles.
    pub(crate) fn can_state(&self, list: ListClaim) -> bool {
        let header = match list {
            ListClaim::Groups => &self.groups_header,
            ListClaim::Roles => &self.roles_header,
        };
        self.mode.has_token() || self.mode.trusts_headers() && non_empty(header).is_some()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ListClaim {
    Groups,
    Roles,
}

impl From<ListClaim> for Claim {
    fn from(list: ListClaim) -> Self {
        match list {
            ListClaim::Groups => Self::Groups,
            ListClaim::Roles => Self::Roles,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ScopeDefinition {
    /// The scope as tokens have it, and as auth.scopes and the tools name it.
    #[schemars(length(max = 256))]
    pub name: String,
    /// The name that clients are told to ask for, such as api://APP/notes.read. Default: the same.
    #[schemars(length(max = 256))]
    pub advertise_as: Option<String>,
    /// A token with this scope counts as having these too, and all that they imply.
    #[serde(default)]
    #[schemars(length(max = 64), inner(length(max = 256)))]
    pub implies: Vec<String>,
}

/// Which claim holds each fact about the caller: a literal name, or else a dotted path, whose keys may have dots too.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Claims {
    /// The claim with the person's ID. Default: sub.
    pub human: Option<String>,
    /// The claim with the agent's ID. Default: the first of azp, client_id, appid and cid.
    pub agent: Option<String>,
    /// The claim with the primary team's ID. Default: the first of team_id, tenant_id and tid.
    pub team: Option<String>,
    /// A list of team IDs, or of objects with id and role. Default: teams.
    pub teams: Option<String>,
    /// The claim with the caller's groups. Default: groups.
    pub groups: Option<String>,
    /// The claim with the roles that the identity provider gives. Default: roles.
    pub roles: Option<String>,
    /// The claim with the OAuth scopes. Default: scope, or else scp.
    pub scopes: Option<String>,
    /// The claim that names the consented session, where the session header is absent. Default: sid.
    pub session: Option<String>,
}

/// How consented sessions apply.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct SessionSettings {
    /// Whether every caller must name a live MCPAgentSession.
    pub required: bool,
    /// With portal, a session is required and is found by the caller's identity. A call that lacks one gets a link to the portal.
    pub consent: Option<Consent>,
    /// The header that names the session, unless auth.sessionIDHeader is set.
    pub header_name: Option<String>,
    /// How long a session lasts from its creation at most, such as 24h.
    pub max_lifetime: Option<String>,
    /// In oauth mode, the header in which the server receives the caller's token. Unset, it receives none.
    pub upstream_token_header: Option<String>,
    /// How long a session lasts unless it is renewed, such as 1h. Calls do not extend it.
    pub idle_timeout: Option<String>,
    /// Accepted, with no effect.
    pub store: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Consent {
    Portal,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum PolicyMode {
    #[default]
    AllowList,
    Observe,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Allow,
    #[default]
    Deny,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum DenyAs {
    #[default]
    Http,
    JsonRpc,
}

/// How decisions are made and told.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct PolicySettings {
    /// allow-list (the default) enforces. observe audits what it would do, and forwards.
    pub mode: PolicyMode,
    /// What happens to a call that no permit covers. Default: deny.
    pub default_decision: Verdict,
    /// call_tool judges tools/call alone and filters no list, for as long as nothing restricts more than calls. Default: all.
    pub enforce_on: Option<String>,
    /// Recorded in the audit.
    pub policy_version: Option<String>,
    /// JSON-RPC methods outside MCP that a caller who may connect may send.
    pub allowed_methods: Vec<String>,
    /// jsonrpc sends refusals with HTTP status 200 in place of 403. Default: http.
    pub deny_as: DenyAs,
}
