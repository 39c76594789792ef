//! The credentials that upstreams need, and the settings of Envoy's credential injector for them.
//!
//! The injector is a filter of the upstream's own cluster, so no route can take a credential anywhere else.
//! It is skipped for a caller whom the filter could not identify.
//! Secrets reach Envoy in its environment, and its configuration holds only the variables' names.

use std::collections::BTreeMap;

use anyhow::{Context, bail, ensure};
use http::HeaderName;
use http::header::{AUTHORIZATION, HOST};
use serde_json::{Value, json};
use toolgate_service::is_loopback;
use url::Url;

use super::cluster::cluster;
use super::secret::Secret;
use super::upstream::{Upstream, http_url};
use crate::flags::ServerName;

#[derive(clap::Args)]
#[command(
    next_help_heading = "Upstream credentials (NAME is as in --upstream, and may be left out if there is only one)"
)]
pub struct Flags {
    /// Where the upstream's secret is: env:VARIABLE or file:PATH. By default it is sent as a bearer token
    #[arg(long, value_name = "[NAME=]SOURCE")]
    upstream_secret: Vec<String>,
    /// Send the secret as the whole value of this header, such as X-Api-Key
    #[arg(long, value_name = "[NAME=]HEADER")]
    upstream_secret_header: Vec<String>,
    /// Use the secret as an OAuth client's, and send the tokens that this endpoint issues for it
    #[arg(long, value_name = "[NAME=]URL")]
    upstream_token_url: Vec<String>,
    /// That OAuth client's ID
    #[arg(long, value_name = "[NAME=]ID")]
    upstream_client_id: Vec<String>,
    /// The scopes to ask for, with spaces between them
    #[arg(long, value_name = "[NAME=]SCOPES")]
    upstream_scope: Vec<String>,
    /// The resource to ask for a token for (RFC 8707)
    #[arg(long, value_name = "[NAME=]URL")]
    upstream_resource: Vec<String>,
}

pub struct Credential {
    /// The name of the secret in Envoy's configuration, and of the variable that holds it.
    pub variable: String,
    pub secret: Secret,
    scheme: Scheme,
}

enum Scheme {
    Header(HeaderName),
    OAuth { token_url: Url, client_id: String, scopes: Vec<String>, resource: Option<String> },
}

/// By the name of the upstream's cluster.
pub type Credentials = BTreeMap<String, Credential>;

impl Flags {
    pub fn read(&self, upstreams: &[Upstream], namespace: Option<&str>) -> anyhow::Result<Credentials> {
        let mut credentials = Credentials::new();
        for (at, upstream) in upstreams.iter().enumerate() {
            let value = |flag: &str, given| {
                value_for(at, upstreams, namespace, given).with_context(|| format!("--upstream-{flag}"))
            };
            let source = value("secret", &self.upstream_secret)?;
            let header = value("secret-header", &self.upstream_secret_header)?;
            let token_url = value("token-url", &self.upstream_token_url)?;
            let client_id = value("client-id", &self.upstream_client_id)?;
            let scope = value("scope", &self.upstream_scope)?;
            let resource = value("resource", &self.upstream_resource)?;
            if [source, header, token_url, client_id, scope, resource].iter().all(Option::is_none) {
                continue;
            }
            let whose = upstream.shown();
            let source =
                source.with_context(|| format!("the credential for {whose} needs --upstream-secret"))?;
            let secret = Secret::read(source).with_context(|| format!("--upstream-secret for {whose}"))?;
            let (secret, scheme) = match (header, token_url, client_id, scope.or(resource)) {
                (None, None, None, None) => (secret.into_authorization(), Scheme::Header(AUTHORIZATION)),
                (Some(header), None, None, None) => {
                    let is_free = |name: &HeaderName| {
                        name != HOST && !["mcp-", "x-mcp-"].iter().any(|own| name.as_str().starts_with(own))
                    };
                    let expected =
                        "--upstream-secret-header must name a header, and not Host or one of MCP's";
                    (
                        secret,
                        Scheme::Header(HeaderName::try_from(header).ok().filter(is_free).context(expected)?),
                    )
                }
                (None, Some(token_url), Some(client_id), _) => {
                    let token_url =
                        http_url(token_url).filter(|url| url.scheme() == "https" || is_loopback(url));
                    let scheme = Scheme::OAuth {
                        token_url: token_url
                            .context("--upstream-token-url must be an https URL, or on loopback")?,
                        client_id: client_id.to_owned(),
                        scopes: scope.unwrap_or_default().split_whitespace().map(str::to_owned).collect(),
                        resource: resource.map(str::to_owned),
                    };
                    (secret, scheme)
                }
                _ => bail!(
                    "the OAuth client for {whose} needs --upstream-token-url and --upstream-client-id, \
                     and takes no --upstream-secret-header"
                ),
            };
            let variable = format!("TOOLGATE_UPSTREAM_SECRET_{at}");
            credentials.insert(upstream.cluster_name(), Credential { variable, secret, scheme });
        }
        Ok(credentials)
    }
}

/// The value that a repeated flag gives for `upstreams[at]`. No error quotes a value, which may be a secret.
fn value_for<'a>(
    at: usize,
    upstreams: &[Upstream],
    namespace: Option<&str>,
    given: &'a [String],
) -> anyhow::Result<Option<&'a str>> {
    let mut found = None;
    for text in given {
        let named =
            text.split_once('=').and_then(|(name, value)| Some((name.parse::<ServerName>().ok()?, value)));
        let (owner, value) = match named {
            Some((name, value)) => {
                let name = Some(name.or_in(namespace));
                let owner = upstreams.iter().position(|upstream| upstream.server == name);
                (owner.context("no --upstream has the NAME before the =")?, value)
            }
            None if upstreams.len() == 1 => (0, text.as_str()),
            None => bail!("there are several upstreams, so start with the NAME= of one"),
        };
        ensure!(owner != at || found.replace(value).is_none(), "it is given twice for one upstream");
    }
    Ok(found)
}

impl Credential {
    pub fn is_oauth(&self) -> bool {
        matches!(self.scheme, Scheme::OAuth { .. })
    }

    pub fn envoy_secret(&self) -> Value {
        json!({"name": self.variable, "generic_secret": {"secret": {"environment_variable": self.variable}}})
    }

    fn token_cluster_name(&self) -> String {
        format!("issuer_for_{}", self.variable)
    }

    pub fn token_cluster(&self) -> anyhow::Result<Option<Value>> {
        let Scheme::OAuth { token_url, .. } = &self.scheme else { return Ok(None) };
        cluster(&self.token_cluster_name(), token_url, None).map(Some)
    }

    pub fn injector(&self) -> Value {
        let secret = json!({"name": self.variable});
        let credential = match &self.scheme {
            Scheme::Header(header) => json!({
                "@type": "type.googleapis.com/envoy.extensions.http.injected_credentials.generic.v3.Generic",
                "credential": secret,
                "header": header.as_str(),
            }),
            Scheme::OAuth { token_url, client_id, scopes, resource } => {
                let mut oauth = json!({
                    "@type": "type.googleapis.com/envoy.extensions.http.injected_credentials.oauth2.v3.OAuth2",
                    "token_endpoint": {"cluster": self.token_cluster_name(), "uri": token_url.as_str(), "timeout": "10s"},
                    "client_credentials": {"client_id": client_id, "client_secret": secret},
                    "scopes": scopes,
                });
                // Envoy 1.36 refuses this field even if it is empty.
                if let (Some(resource), Some(members)) = (resource, oauth.as_object_mut()) {
                    let parameters = json!([{"name": "resource", "value": resource}]);
                    members.insert("endpoint_params".to_owned(), parameters);
                }
                oauth
            }
        };
        unless_anonymous(json!({
            "@type": "type.googleapis.com/envoy.extensions.filters.http.credential_injector.v3.CredentialInjector",
            "overwrite": true,
            "credential": {"name": "credential", "typed_config": credential},
        }))
    }
}

/// The injector as a filter that Envoy skips if toolgate has marked the caller as anonymous.
fn unless_anonymous(injector: Value) -> Value {
    let caller = json!({"name": "caller", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput",
        "key": "wasm.toolgate.caller",
    }});
    let skip = json!({"name": "skip", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter",
    }});
    json!({"name": "envoy.filters.http.credential_injector", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher",
        "extension_config": {"name": "injector", "typed_config": injector},
        "xds_matcher": {"matcher_tree": {"input": caller, "exact_match_map": {"map": {"anonymous": {"action": skip}}}}},
    }})
}
