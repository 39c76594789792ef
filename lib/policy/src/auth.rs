//! How a server's callers are identified, as rendered for the filter.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Caller, Claim, Millis, is_default};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Auth {
    #[serde(skip_serializing_if = "is_default")]
    pub mode: Mode,
    #[serde(skip_serializing_if = "is_default")]
    pub headers: IdentityHeaders,
    /// Of groups and roles, those that a caller comes without only if it has none.
    #[serde(skip_serializing_if = "is_default")]
    pub omits_empty: Vec<Claim>,
}

impl Auth {
    pub fn oauth(&self) -> Option<&Arc<OAuth>> {
        match &self.mode {
            Mode::OAuth(oauth) => Some(oauth),
            Mode::Header | Mode::Mtls { .. } => None,
        }
    }

    /// Whether a trusted peer can state the caller's groups, or its roles.
    pub fn has_a_header_for(&self, list: Claim) -> bool {
        let header = if list == Claim::Groups { &self.headers.groups } else { &self.headers.roles };
        self.mode.trusts_headers() && header.is_some()
    }

    /// Whether the caller may have groups, or roles, although it came with none.
    pub(crate) fn may_be_left_out(&self, list: Claim, caller: &Caller) -> bool {
        let is_left_out = match &self.mode {
            Mode::OAuth(_) => caller.missing.contains(&list),
            Mode::Header | Mode::Mtls { .. } => !self.has_a_header_for(list),
        };
        is_left_out && !caller.has_any(list) && !self.omits_empty.contains(&list)
    }

    /// The issuer, if the server trusts just one. The human IDs in its sessions are then that issuer's.
    pub fn only_issuer(&self) -> Option<&str> {
        if let [only] = self.oauth()?.issuers.as_slice() { Some(&only.id) } else { None }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
pub enum Mode {
    #[default]
    Header,
    OAuth(Arc<OAuth>),
    Mtls {
        trust_domain: String,
    },
}

impl Mode {
    /// Whether a trusted peer states the caller in headers.
    pub fn trusts_headers(&self) -> bool {
        match self {
            Self::Header => true,
            Self::OAuth(_) | Self::Mtls { .. } => false,
        }
    }

    /// Whether the caller's credential names its session, so that the caller can neither leave it out nor choose another.
    pub fn names_the_session(&self) -> bool {
        match self {
            Self::Mtls { .. } => true,
            Self::Header | Self::OAuth(_) => false,
        }
    }
}

/// Header names, in lower case.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IdentityHeaders {
    pub human: String,
    pub agent: String,
    pub team: String,
    pub session: String,
    pub groups: Option<String>,
    pub roles: Option<String>,
}

impl IdentityHeaders {
    /// The usual names for the human, agent, team and session IDs.
    pub const USUAL: [&str; 4] = ["x-mcp-human-id", "x-mcp-agent-id", "x-mcp-team-id", "x-mcp-agent-session"];

    /// This server's names, in the order of [`Self::USUAL`].
    pub fn ids(&self) -> [&str; 4] {
        [&self.human, &self.agent, &self.team, &self.session]
    }
}

impl Default for IdentityHeaders {
    fn default() -> Self {
        let [human, agent, team, session] = Self::USUAL.map(str::to_owned);
        Self { human, agent, team, session, groups: None, roles: None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OAuth {
    pub issuers: Vec<Issuer>,
    pub audiences: Vec<String>,
    /// Clients whose tokens may lack an audience.
    pub client_ids: Vec<String>,
    /// Needed for every request.
    pub scopes: Vec<String>,
    pub claims: ClaimNames,
    pub token_header: String,
    pub upstream_token_header: Option<String>,
    pub resource: Option<Resource>,
    /// The name by which clients must ask for a scope, where it is not the name in tokens.
    #[serde(default, skip_serializing_if = "is_default")]
    pub advertised: BTreeMap<String, String>,
    /// For a scope, the others that satisfy it, directly or through one another.
    #[serde(default, skip_serializing_if = "is_default")]
    pub implied_by: BTreeMap<String, Vec<String>>,
    /// The issuers are one directory, so an ID names the same person whichever of them gives it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub shared_subjects: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Issuer {
    pub id: String,
    pub keys: Keys,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Keys {
    Inline(Vec<Arc<Key>>),
    /// Delivered apart from the rules, under this ID.
    Fetched(KeySetId),
}

pub type KeySetId = u64;

/// A public key that policy-sync has checked. Its numbers are in base64url, as in a JWK.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Key {
    pub id: Option<String>,
    /// The one algorithm the key is for, where it says.
    pub algorithm: Option<String>,
    pub material: Material,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
pub enum Material {
    Rsa { n: String, e: String },
    P256 { x: String, y: String },
    P384 { x: String, y: String },
    Ed25519 { x: String },
}

/// For each fact about a caller, the claims to look in. The first that is present wins.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClaimNames {
    pub human: Vec<String>,
    pub agent: Vec<String>,
    pub team: Vec<String>,
    pub teams: Vec<String>,
    pub groups: Vec<String>,
    pub roles: Vec<String>,
    pub scopes: Vec<String>,
    pub session: Vec<String>,
}

impl ClaimNames {
    pub fn of(&self, claim: Claim) -> &[String] {
        match claim {
            Claim::Human => &self.human,
            Claim::Agent => &self.agent,
            Claim::Teams => &self.teams,
            Claim::Groups => &self.groups,
            Claim::Roles => &self.roles,
            Claim::Scopes => &self.scopes,
        }
    }
}

/// The server as an RFC 9728 protected resource.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Resource {
    pub url: String,
    pub metadata_url: String,
    /// The host of `metadata_url`: lower case, no port.
    pub host: String,
    pub metadata_path: String,
    /// When the server was created. The filter decides nothing by it, but the delivery format requires it.
    pub claimed: Millis,
}

/// Where RFC 9728 metadata lives, between a resource's host and its path.
pub const METADATA_PREFIX: &str = "/.well-known/oauth-protected-resource";

/// The same URL with the host `localhost`, if its host is a loopback address.
pub fn on_localhost(url: &str) -> Option<String> {
    let rest = url.strip_prefix("http://127.0.0.1:").or_else(|| url.strip_prefix("http://[::1]:"))?;
    Some(format!("http://localhost:{rest}"))
}

impl OAuth {
    /// The names by which a client must ask for these scopes.
    pub fn advertise<'a>(&'a self, scopes: &'a [String]) -> Vec<&'a str> {
        scopes.iter().map(|scope| self.advertised.get(scope).unwrap_or(scope).as_str()).collect()
    }

    /// The resource URL and the metadata URL for a client that calls this machine `localhost`. There are none
    /// if a token for that resource URL would be refused where one for the usual URL is not.
    pub fn localhost_urls(&self) -> Option<(String, String)> {
        let resource = self.resource.as_ref()?;
        let url = on_localhost(&resource.url)
            .filter(|url| self.audiences.contains(url) || !self.audiences.contains(&resource.url))?;
        Some((url, on_localhost(&resource.metadata_url)?))
    }

    pub fn fetched_key_sets(&self) -> impl Iterator<Item = KeySetId> {
        self.issuers.iter().filter_map(|issuer| match issuer.keys {
            Keys::Fetched(id) => Some(id),
            Keys::Inline(_) => None,
        })
    }
}

/// Where identity providers put the ID of the client that a token was issued to.
pub const CLIENT_ID_CLAIMS: [&str; 4] = ["azp", "client_id", "appid", "cid"];

/// Whether an ID would reach a server, in a header, exactly as it is.
pub fn fits_a_header(id: &str) -> bool {
    id.trim_ascii() == id && !id.chars().any(char::is_control)
}
