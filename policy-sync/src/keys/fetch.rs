//! Finds an issuer's key set and fetches it, within the guards. An error never repeats a reply's body,
//! because it ends up in a tenant's status.

use std::sync::Arc;
use std::time::Duration;

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::redirect;
use serde_json::Value;
use toolgate_policy::auth::Key;
use toolgate_resources::{KeySource, jwks};
use url::Url;

use super::guard::{self, PlainHttp};

const MAX_BYTES: usize = 1 << 20;
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: usize = 3;
/// Some key endpoints, such as that of Kubernetes, answer 406 unless the first of these is accepted.
const KEY_SET_TYPES: &str = "application/jwk-set+json, application/json";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The URL is not allowed. Retrying will not help, and any keys that were fetched earlier must be
    /// dropped.
    #[error("`{0}` is refused: {1}")]
    Refused(String, &'static str),
    #[error("{0}: {1}")]
    Failed(Url, String),
}

pub struct Fetcher {
    /// Made on first use: loading the system's CAs costs memory, and fails where there are none.
    client: std::sync::OnceLock<Result<reqwest::Client, String>>,
    extra_roots: Vec<reqwest::Certificate>,
    plain: PlainHttp,
}

impl Fetcher {
    /// `ca` is PEM, trusted beside the system's CAs.
    pub fn new(plain: PlainHttp, ca: Option<&[u8]>) -> anyhow::Result<Self> {
        let extra_roots = ca.map(reqwest::Certificate::from_pem_bundle).transpose()?.unwrap_or_default();
        anyhow::ensure!(ca.is_none() || !extra_roots.is_empty(), "the CA file holds no PEM certificate");
        Ok(Self { client: Default::default(), extra_roots, plain })
    }

    /// Where the keys are: as configured, or from the issuer's metadata.
    pub async fn locate(&self, source: &KeySource) -> Result<Url, Error> {
        if let Some(uri) = &source.jwks_uri {
            return self.guarded(uri);
        }
        let issuer = self.guarded(&source.issuer)?;
        let mut failures = Vec::new();
        for url in discovery_urls(&issuer) {
            let metadata = self.get(&url, "application/json").await;
            match metadata.and_then(|body| jwks_uri(&body, &source.issuer).map_err(str::to_owned)) {
                Ok(uri) => return self.guarded(&uri),
                Err(cause) => failures.push(Error::Failed(url, cause)),
            }
        }
        let telling =
            failures.iter().position(|failure| !failure.to_string().ends_with("status 404")).unwrap_or(0);
        Err(failures.swap_remove(telling))
    }

    pub async fn keys(&self, url: &Url) -> Result<Vec<Arc<Key>>, Error> {
        let keys =
            self.get(url, KEY_SET_TYPES).await.and_then(|body| jwks::read(&body).map_err(str::to_owned));
        keys.map_err(|cause| Error::Failed(url.clone(), cause))
    }

    fn guarded(&self, text: &str) -> Result<Url, Error> {
        let refused = |cause| Error::Refused(text.to_owned(), cause);
        let url = Url::parse(text).map_err(|_| refused("it is not a URL"))?;
        guard::check_url(&url, self.plain).map_err(refused)?;
        Ok(url)
    }

    async fn get(&self, url: &Url, accept: &str) -> Result<Vec<u8>, String> {
        let client = self.client.get_or_init(|| self.build().map_err(root_cause)).clone()?;
        let mut response =
            client.get(url.clone()).header("accept", accept).send().await.map_err(root_cause)?;
        if response.status() != 200 {
            return Err(format!("status {}", response.status().as_u16()));
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(root_cause)? {
            if body.len() + chunk.len() > MAX_BYTES {
                return Err("it is larger than the limit of 1 MiB".to_owned());
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    }

    fn build(&self) -> reqwest::Result<reqwest::Client> {
        let redirects = redirect::Policy::custom(|attempt| {
            if attempt.previous().len() > MAX_REDIRECTS {
                return attempt.error("it redirects too often");
            }
            match attempt.previous().iter().try_for_each(|from| guard::check_redirect(from, attempt.url())) {
                Ok(()) => attempt.follow(),
                Err(cause) => attempt.error(cause),
            }
        });
        reqwest::Client::builder()
            .user_agent("toolgate-policy-sync")
            .timeout(TIMEOUT)
            .redirect(redirects)
            .dns_resolver(Arc::new(GuardedResolver))
            .pool_max_idle_per_host(0)
            .tls_certs_merge(self.extra_roots.clone())
            .build()
    }
}

/// Where the metadata says that the keys are, if it is that of this issuer.
fn jwks_uri(metadata: &[u8], issuer: &str) -> Result<String, &'static str> {
    let metadata: Value = serde_json::from_slice(metadata).unwrap_or_default();
    let text = |name| metadata.get(name).and_then(Value::as_str).ok_or("it has no issuer and jwks_uri");
    let named = text("issuer")?;
    if named == issuer {
        text("jwks_uri").map(str::to_owned)
    } else if named.trim_end_matches('/') == issuer.trim_end_matches('/') {
        Err("it spells the issuer with another trailing slash, and the two must match exactly")
    } else {
        Err("it is the metadata of another issuer")
    }
}

fn root_cause(error: reqwest::Error) -> String {
    if error.is_timeout() {
        format!("no answer within {} s", TIMEOUT.as_secs())
    } else {
        anyhow::Error::from(error).root_cause().to_string()
    }
}

/// RFC 8414's place, then OpenID Connect's, then OpenID Connect's name in RFC 8414's place.
fn discovery_urls(issuer: &Url) -> Vec<Url> {
    let path = issuer.path().trim_end_matches('/');
    let mut paths = vec![
        format!("/.well-known/oauth-authorization-server{path}"),
        format!("{path}/.well-known/openid-configuration"),
        format!("/.well-known/openid-configuration{path}"),
    ];
    paths.dedup();
    let at = |path: &String| {
        let mut url = issuer.clone();
        url.set_path(path);
        url
    };
    paths.iter().map(at).collect()
}

/// Checks the very addresses that are then dialled, so a name cannot change its answer in between.
struct GuardedResolver;

impl Resolve for GuardedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let addresses: Vec<_> = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            addresses.iter().try_for_each(|address| guard::check_address(address.ip()))?;
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An address in digits resolves with no look-up, and nothing is dialled.
    #[tokio::test]
    async fn what_a_name_resolves_to_is_guarded() {
        let resolve =
            async |name: &str| GuardedResolver.resolve(name.parse().unwrap()).await.map(Iterator::count);
        assert_eq!(resolve("127.0.0.1").await.unwrap(), 1);
        assert!(resolve("169.254.0.1").await.unwrap_err().to_string().contains("link-local"));
    }

    #[test]
    fn discovery_handles_paths_and_trailing_slashes() {
        let paths = |issuer: &str| {
            discovery_urls(&issuer.parse().unwrap())
                .iter()
                .map(|url| url.path().to_owned())
                .collect::<Vec<_>>()
        };
        assert_eq!(
            paths("https://idp.example.test/"),
            ["/.well-known/oauth-authorization-server", "/.well-known/openid-configuration"]
        );
        assert_eq!(
            paths("https://idp.example.test/realms/a"),
            [
                "/.well-known/oauth-authorization-server/realms/a",
                "/realms/a/.well-known/openid-configuration",
                "/.well-known/openid-configuration/realms/a"
            ]
        );
    }
}
