//! The filter's settings, which the mesh admin writes as JSON. A bad one is refused at load.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::Deserialize;
use toolgate_policy::condition::parse_duration;
use toolgate_policy::namespaces::{Coverage, Namespaces};
use toolgate_policy::sync::Scope;
use toolgate_policy::{Millis, ServerId};

/// Holds the token where the settings do not.
pub const TOKEN_VARIABLE: &str = "TOOLGATE_SYNC_TOKEN";
const LARGEST_BODY_LIMIT: usize = 256 << 20;

// The comments on these fields are the manual's table of settings. After changing one, run `make docs`.
#[derive(Debug, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Settings {
    /// How the filter reaches policy-sync.
    pub policy_sync: PolicySync,
    /// The one MCPServer behind this proxy, as `NAMESPACE/NAME`. Every request is then judged as a request
    /// for that server, which suits a sidecar.
    #[cfg_attr(feature = "schemars", schemars(with = "Option<String>"))]
    server: Option<ServerId>,
    /// Maps the name of an Envoy route or cluster to its MCPServer, as `NAMESPACE/NAME`.
    #[serde(default)]
    #[cfg_attr(feature = "schemars", schemars(with = "BTreeMap<String, String>"))]
    pub servers: BTreeMap<String, ServerId>,
    /// The namespaces in which a Service that has no MCPServer is refused, as names or as globs with `*`. In other
    /// namespaces such a Service passes untouched, and one that has an MCPServer is still judged. Without this
    /// setting, every namespace is listed.
    namespaces: Option<Vec<String>>,
    /// The namespaces whose requests pass untouched even to an MCPServer, because something else guards them, such
    /// as sidecars. Each is a name or a glob. `*` alone stands for all that `namespaces` does not list.
    #[serde(default)]
    exclude_namespaces: Vec<String>,
    /// `namespaces` and `excludeNamespaces` together.
    #[serde(skip)]
    pub governed: Namespaces,
    /// The servers that the filter asks policy-sync for.
    #[serde(skip)]
    pub scope: Scope,
    /// Refuses a request if the filter cannot tell which Service it is going to. If this is false and
    /// `namespaces` is set, such a request passes untouched.
    #[serde(default = "on")]
    pub refuse_unnamed: bool,
    /// Envoy clusters whose requests pass untouched although the filter cannot tell which Service they lead
    /// to. Each is a name or a glob with `*`, but not `*` alone.
    #[serde(default)]
    pub unnamed_exceptions: Vec<String>,
    /// With `server`: the ports of the pod that are not that server's. Requests to them are ungoverned.
    #[serde(default)]
    pub exempt_ports: Vec<u16>,
    /// The CIDRs and SPIFFE IDs of the peers that may name a caller in identity headers. List loopback only
    /// if no local proxy or port forward passes on other people's requests.
    #[serde(default)]
    #[cfg_attr(feature = "schemars", schemars(with = "Vec<String>", extend("default" = [])))]
    pub trusted_peers: Vec<Peer>,
    /// Where the filter reads the SPIFFE ID of the peer, which is whatever connected to Envoy.
    #[serde(default)]
    #[cfg_attr(feature = "schemars", schemars(extend("default" = "certificate")))]
    pub peer_identity: PeerIdentity,
    /// Lets `source.ip` in conditions be an address that Envoy took from `X-Forwarded-For`. Such an address
    /// never counts as a trusted peer.
    #[serde(default)]
    pub trust_forwarded_for: bool,
    /// How long the filter keeps using its last policy in an outage, before it answers 503. Give a duration of
    /// at least a second, or 0 for no limit.
    #[serde(default)]
    #[cfg_attr(feature = "schemars", schemars(with = "String", extend("default" = "15m")))]
    pub max_staleness: Staleness,
    /// The largest request body, up to 256 MiB. Keep Envoy's buffer limits a little above it.
    #[serde(default = "four_mebibytes")]
    pub max_body_bytes: usize,
    /// Tells the filter that Envoy's buffer filter follows it, so that the server sees nothing of a request
    /// until its body has been judged. Set it if, and only if, that is so.
    #[serde(default)]
    pub buffered: bool,
    /// Lets only the caller who began an MCP session, a task or a stream use it. Sessions that began while this
    /// was false get 404, and their clients have to start new ones.
    #[serde(default = "on")]
    pub bind_mcp_sessions: bool,
    /// The portal's public URL. A call that lacks only consent is answered with a link to it.
    #[serde(rename = "portalURL")]
    pub portal_url: Option<String>,
    /// Counts calls under a server's `limits` in Envoy's rate-limit service, so that all proxies share the count.
    /// Without this setting, each Envoy counts for itself.
    pub rate_limit_service: Option<RateLimitService>,
}

#[derive(Debug, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct RateLimitService {
    /// The Envoy cluster that leads to the service's gRPC port. It must use HTTP/2.
    pub cluster: String,
    /// A domain that the service's configuration declares.
    #[serde(default = "default_domain")]
    pub domain: String,
    /// Lets a call through uncounted if the service fails or is too slow. Otherwise such a call gets 503.
    #[serde(default)]
    pub fail_open: bool,
    /// How many milliseconds a call waits for the service, up to 10,000.
    #[serde(default = "default_timeout")]
    pub timeout_millis: u16,
}

#[derive(Debug, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PolicySync {
    /// The Envoy cluster that leads to policy-sync.
    pub cluster: String,
    /// A cluster to use until `cluster` first answers. The chart sets it for the one upgrade that turns TLS on.
    pub former_cluster: Option<FormerCluster>,
    /// The `Host` header of the filter's requests to policy-sync.
    #[serde(default = "default_authority")]
    pub authority: String,
    /// The token that policy-sync asks for. Without this setting, the filter reads `TOOLGATE_SYNC_TOKEN` from
    /// its VM's environment, which keeps the token out of Envoy's configuration dumps.
    pub token: Option<String>,
}

impl PolicySync {
    /// Whether policy-sync gives this token the servers of some namespaces only.
    pub fn has_a_namespaces_token(&self) -> bool {
        self.token.as_ref().is_some_and(|token| token.starts_with("ns."))
    }
}

#[derive(Debug, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct FormerCluster {
    /// The Envoy cluster that led to policy-sync before.
    pub name: String,
    /// The time from which it is not used any more, in seconds since 1970.
    pub until: i64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum PeerIdentity {
    /// The peer's certificate, unless Envoy says that it did not verify it on this connection.
    #[default]
    Certificate,
    /// The peer's certificate, on a listener that admits none unverified. TLS sessions may then be resumed.
    Listener,
    /// Istio's filter state, on a waypoint.
    Istio,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum Peer {
    Network(IpNet),
    Spiffe(String),
}

impl TryFrom<String> for Peer {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.starts_with("spiffe://") && !text.contains('*') {
            return Ok(Self::Spiffe(text));
        }
        let network = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
        network
            .map(Self::Network)
            .ok_or_else(|| format!("trusted peer `{text}` is neither a CIDR nor one SPIFFE ID"))
    }
}

/// For how long the last policy may be used without confirmation. `None` means without limit.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "serde_json::Value")]
pub struct Staleness(pub Option<Millis>);

impl Default for Staleness {
    fn default() -> Self {
        Self(Some(15 * 60_000))
    }
}

impl TryFrom<serde_json::Value> for Staleness {
    type Error = &'static str;

    fn try_from(value: serde_json::Value) -> Result<Self, Self::Error> {
        match value.as_str().map_or(value.as_i64().filter(|number| *number == 0), parse_duration) {
            Some(0) => Ok(Self(None)),
            Some(limit @ 1000..) => Ok(Self(Some(limit))),
            _ => Err("maxStaleness must be 0, or a duration of a second or more such as \"15m\""),
        }
    }
}

fn on() -> bool {
    true
}

fn four_mebibytes() -> usize {
    4 << 20
}

fn default_domain() -> String {
    "toolgate".to_owned()
}

fn default_timeout() -> u16 {
    500
}

fn default_authority() -> String {
    "policy-sync".to_owned()
}

impl Settings {
    pub fn parse(json: &[u8], token_from_environment: Option<String>) -> Result<Self, String> {
        let mut settings: Self = serde_json::from_slice(json).map_err(|error| error.to_string())?;
        let sync = &mut settings.policy_sync;
        sync.token = sync.token.take().or(token_from_environment).map(|token| token.trim().to_owned());
        sync.token.take_if(|token| token.is_empty());
        settings.governed = Namespaces {
            namespaces: settings.namespaces.take(),
            exclude_namespaces: std::mem::take(&mut settings.exclude_namespaces),
        };
        // A server can be declared in any namespace, so the filter asks for them all if its token allows that.
        let asks_for_all = !settings.governed.excludes_the_rest() && !sync.has_a_namespaces_token();
        let namespaces = if asks_for_all { None } else { settings.governed.namespaces.clone() };
        settings.scope = Scope { server: settings.server.take(), namespaces };
        settings.governed.check()?;
        settings.check().map_err(str::to_owned)?;
        Ok(settings)
    }

    fn check(&self) -> Result<(), &'static str> {
        let sync = &self.policy_sync;
        let scope = &self.scope;
        let fits_a_header =
            |text: &String| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
        let is_portal_url = |url: &String| {
            let rest = url.strip_prefix("https://").or_else(|| url.strip_prefix("http://"));
            fits_a_header(url) && !url.contains(['?', '#']) && rest.is_some_and(|rest| !rest.is_empty())
        };
        if sync.cluster.is_empty() || !fits_a_header(&sync.authority) || !sync.token.iter().all(fits_a_header)
        {
            Err("policySync needs a cluster, and an authority and token of visible ASCII")
        } else if scope
            .server
            .iter()
            .chain(self.servers.values())
            .any(|server| self.governed.coverage(server.namespace()) != Coverage::Everything)
        {
            Err("server or servers names a server outside namespaces, or in excludeNamespaces")
        } else if self.unnamed_exceptions.iter().any(|glob| glob.bytes().all(|byte| byte == b'*')) {
            Err("unnamedExceptions must name clusters; to let all of them pass, set refuseUnnamed to false")
        } else if !self.exempt_ports.is_empty() && scope.server.is_none() {
            Err("exemptPorts has no meaning without server")
        } else if self.portal_url.as_ref().is_some_and(|url| !is_portal_url(url)) {
            Err("portalURL must be an http or https URL of visible ASCII, with no query or fragment")
        } else if self.rate_limit_service.as_ref().is_some_and(|service| {
            service.cluster.is_empty()
                || service.domain.is_empty()
                || !(1..=10_000).contains(&service.timeout_millis)
        }) {
            Err("rateLimitService needs a cluster, a domain, and a timeoutMillis between 1 and 10000")
        } else if !(1..=LARGEST_BODY_LIMIT).contains(&self.max_body_bytes) {
            Err("maxBodyBytes must be between 1 and 268435456")
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(extra: &str) -> Result<Settings, String> {
        Settings::parse(
            format!(r#"{{"policySync":{{"cluster":"c"}}{extra}}}"#).as_bytes(),
            Some("t\n".into()),
        )
    }

    #[test]
    fn defaults_are_as_documented() {
        let settings = parse("").unwrap();
        assert_eq!(settings.max_staleness, Staleness(Some(900_000)));
        assert_eq!(settings.max_body_bytes, 4_194_304);
        assert!(settings.refuse_unnamed && settings.bind_mcp_sessions && settings.trusted_peers.is_empty());
        assert_eq!(settings.policy_sync.token.as_deref(), Some("t"));
        assert_eq!(parse(r#","maxStaleness":0"#).unwrap().max_staleness, Staleness(None));
    }

    #[test]
    fn a_setting_that_could_leave_traffic_ungoverned_is_refused_by_name() {
        for (extra, named) in [
            (r#","namespace":["a"]"#, "namespace"),
            (r#","namespaces":[]"#, "namespaces"),
            (r#","namespaces":["Team-?"]"#, "namespaces"),
            (r#","namespaces":["a"],"server":"b/c""#, "outside"),
            (r#","excludeNamespaces":["b"],"server":"b/c""#, "excludeNamespaces"),
            (r#","excludeNamespaces":[""]"#, "excludeNamespaces"),
            (r#","excludeNamespaces":["**"]"#, "excludeNamespaces"),
            (r#","namespaces":["mcp-a"],"excludeNamespaces":["mcp-*"]"#, "excludeNamespaces"),
            (r#","server":"notes""#, "NAMESPACE/NAME"),
            (r#","trustedPeers":["10.0.0.0/33"]"#, "10.0.0.0/33"),
            (r#","unnamedExceptions":["*"]"#, "unnamedExceptions"),
            (r#","exemptPorts":[9090]"#, "exemptPorts"),
            (r#","maxStaleness":15"#, "maxStaleness"),
            (r#","maxBodyBytes":0"#, "maxBodyBytes"),
        ] {
            assert!(parse(extra).unwrap_err().contains(named), "{extra}");
        }
    }
}
