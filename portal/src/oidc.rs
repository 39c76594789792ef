//! The identity provider: signing in with OpenID Connect's code flow, and verifying programs' bearer tokens.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures::future::BoxFuture;
use openidconnect::core::{CoreAuthenticationFlow, CoreClient, CoreProviderMetadata};
use openidconnect::{
    AsyncHttpClient, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointMaybeSet, EndpointNotSet,
    EndpointSet, HttpRequest, HttpResponse, IssuerUrl, Nonce, PkceCodeChallenge, PkceCodeVerifier,
    RedirectUrl, RequestTokenError, Scope, TokenResponse,
};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use toolgate_identity::token;
use toolgate_policy::Millis;
use toolgate_policy::auth::{Issuer, Keys, OAuth};
use toolgate_policy::sync::MAX_KEY_AGE;
use toolgate_resources::jwks;
use toolgate_resources::problem::plain;
use toolgate_service::is_loopback;
use url::Url;

use crate::failure::{Failure, Fallible};
use crate::person::Claims;
use crate::settings::Settings;

pub const CALLBACK: &str = "/sign-in/callback";
const REFRESH_EVERY: Duration = Duration::from_secs(300);
/// The least time between two fetches, however many tokens name unknown keys.
const REST: Duration = Duration::from_secs(3);
const MAX_REPLY: usize = 1 << 20;

type Client = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

pub struct Provider {
    issuer: IssuerUrl,
    http: Http,
    latest: Mutex<Latest>,
}

#[derive(Default)]
struct Latest {
    /// When the metadata was last asked for.
    asked: Option<Instant>,
    /// The last answer that was good.
    good: Option<Arc<Discovered>>,
}

struct Discovered {
    client: Client,
    /// How a bearer token is verified.
    bearer: OAuth,
    fetched: Millis,
}

/// The secrets of one sign-in, which the browser keeps in a cookie until it comes back.
#[derive(Serialize, Deserialize)]
pub struct Attempt {
    pub state: String,
    nonce: String,
    verifier: String,
}

impl Provider {
    /// `None` if the settings name no issuer.
    pub fn new(settings: &Settings) -> anyhow::Result<Option<Self>> {
        let Some(issuer) = settings.flags.issuer.clone() else { return Ok(None) };
        let issuer = IssuerUrl::new(issuer).context("--issuer")?;
        let roots = settings.issuer_ca.as_deref().map(reqwest::Certificate::from_pem_bundle);
        let roots = roots.transpose().context("--issuer-ca")?;
        let client = toolgate_service::fetch::client_builder(issuer.url()).timeout(Duration::from_secs(10));
        let http = Http {
            client: client.tls_certs_merge(roots.unwrap_or_default()).build()?,
            allow_http: settings.allow_http_issuer,
        };
        ensure!(http.allows(issuer.url()), "--issuer must be HTTPS (plain HTTP needs --allow-http-issuers)");
        Ok(Some(Self { issuer, http, latest: Mutex::default() }))
    }

    /// The provider's metadata and keys, fetched again if they were last asked for longer ago than `age`.
    async fn discovered(&self, age: Duration, settings: &Settings) -> Fallible<Arc<Discovered>> {
        let Latest { asked, good } = &mut *self.latest.lock().await;
        let pause = if good.is_some() { age } else { REST };
        if asked.is_none_or(|asked| asked.elapsed() > pause) {
            match self.discover(settings).await {
                Ok(discovered) => *good = Some(Arc::new(discovered)),
                Err(error) => {
                    tracing::error!("cannot read the issuer's metadata: {}", plain(&format!("{error:#}")))
                }
            }
            *asked = Some(Instant::now());
        }
        let is_usable = |good: &Arc<Discovered>| toolgate_service::now() - good.fetched <= MAX_KEY_AGE;
        good.clone().filter(is_usable).ok_or_else(unreachable_issuer)
    }

    async fn discover(&self, settings: &Settings) -> anyhow::Result<Discovered> {
        let metadata = CoreProviderMetadata::discover_async(self.issuer.clone(), &self.http).await?;
        let keys = jwks::read(&serde_json::to_vec(metadata.jwks())?).map_err(anyhow::Error::msg)?;
        let bearer = OAuth {
            shared_subjects: false,
            issuers: vec![Issuer { id: self.issuer.to_string(), keys: Keys::Inline(keys) }],
            audiences: vec![settings.audience.clone()],
            client_ids: Vec::new(),
            scopes: Vec::new(),
            claims: settings.claims.clone(),
            token_header: String::new(),
            upstream_token_header: None,
            resource: None,
            advertised: Default::default(),
            implied_by: Default::default(),
        };
        let id = ClientId::new(settings.flags.client_id.clone().unwrap_or_default());
        let secret = settings.client_secret.clone().map(ClientSecret::new);
        let callback = RedirectUrl::new(format!("{}{CALLBACK}", settings.origin))?;
        let client = CoreClient::from_provider_metadata(metadata, id, secret).set_redirect_uri(callback);
        Ok(Discovered { client, bearer, fetched: toolgate_service::now() })
    }

    /// Where to send the browser.
    pub async fn begin(&self, settings: &Settings) -> Fallible<(Url, Attempt)> {
        let discovered = self.discovered(REFRESH_EVERY, settings).await?;
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let scopes = settings.flags.sign_in_scopes.iter().filter(|scope| !scope.is_empty());
        let flow = CoreAuthenticationFlow::AuthorizationCode;
        let request = discovered.client.authorize_url(flow, CsrfToken::new_random, Nonce::new_random);
        let (url, state, nonce) =
            request.add_scopes(scopes.cloned().map(Scope::new)).set_pkce_challenge(challenge).url();
        let attempt = Attempt {
            state: state.into_secret(),
            nonce: nonce.secret().clone(),
            verifier: verifier.into_secret(),
        };
        Ok((url, attempt))
    }

    /// Trades the code for an ID token, and returns that token's verified claims.
    pub async fn finish(&self, code: String, attempt: Attempt, settings: &Settings) -> Fallible<Claims> {
        let refused = |cause: String| Failure::new(400, "sign_in_failed", cause);
        let discovered = self.discovered(REST, settings).await?;
        let request =
            discovered.client.exchange_code(AuthorizationCode::new(code)).map_err(anyhow::Error::from)?;
        let verifier = PkceCodeVerifier::new(attempt.verifier);
        let reply = request.set_pkce_verifier(verifier).request_async(&self.http).await;
        let reply = reply.map_err(|error| match error {
            RequestTokenError::ServerResponse(reply) => refused(format!(
                "The identity provider refused the code ({}). A code works only once, so sign in again.",
                reply.error()
            )),
            other => {
                let cause = format!("{:#}", anyhow::Error::from(other));
                tracing::error!("cannot trade a code for a token: {}", plain(&cause));
                unreachable_issuer()
            }
        })?;
        let token =
            reply.id_token().ok_or_else(|| refused("The identity provider sent no ID token.".to_owned()))?;
        let verified = token.claims(&discovered.client.id_token_verifier(), &Nonce::new(attempt.nonce));
        verified.map_err(|cause| refused(format!("The ID token is not valid: {cause}.")))?;
        Ok(payload(&token.to_string())?)
    }

    /// The claims of an access token for the portal's audience.
    pub async fn verify(&self, bearer: &str, settings: &Settings) -> Fallible<Claims> {
        let check = |discovered: Arc<Discovered>| {
            let verified = token::verify(bearer, &discovered.bearer, |_| None, toolgate_service::now());
            verified.map(drop).map_err(|rejection| rejection.sentence.replace("this server", "the portal"))
        };
        let mut outcome = check(self.discovered(REFRESH_EVERY, settings).await?);
        // The issuer may have a new key.
        if outcome.is_err() {
            outcome = check(self.discovered(REST, settings).await?);
        }
        outcome.map_err(|sentence| Failure::new(401, "invalid_token", sentence))?;
        Ok(payload(bearer)?)
    }
}

fn unreachable_issuer() -> Failure {
    Failure::new(
        503,
        "issuer_unavailable",
        "The portal cannot reach the identity provider. Try again shortly.",
    )
}

/// The claims of a JWT that has been verified.
fn payload(token: &str) -> anyhow::Result<Claims> {
    Ok(serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token.split('.').nth(1).unwrap_or_default())?)?)
}

struct Http {
    client: reqwest::Client,
    allow_http: bool,
}

impl Http {
    fn allows(&self, url: &Url) -> bool {
        url.scheme() == "https" || self.allow_http || is_loopback(url)
    }

    async fn send(&self, request: HttpRequest) -> anyhow::Result<HttpResponse> {
        let request = reqwest::Request::try_from(request)?;
        ensure!(self.allows(request.url()), "{} is not HTTPS", request.url());
        let mut reply = self.client.execute(request).await?;
        let mut body = Vec::new();
        while let Some(chunk) = reply.chunk().await? {
            ensure!(body.len() + chunk.len() <= MAX_REPLY, "the reply is larger than 1 MiB");
            body.extend_from_slice(&chunk);
        }
        let mut response = HttpResponse::new(body);
        *response.status_mut() = reply.status();
        *response.headers_mut() = reply.headers().clone();
        Ok(response)
    }
}

impl<'c> AsyncHttpClient<'c> for Http {
    type Error = std::io::Error;
    type Future = BoxFuture<'c, std::io::Result<HttpResponse>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        Box::pin(async { self.send(request).await.map_err(std::io::Error::other) })
    }
}
