//! Calls the portal's API with the credential that `toolgate login` has kept.

use std::collections::BTreeMap;
use std::fs::{DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use reqwest::RequestBuilder;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use toolgate_service::disk::{self, Readers};
use toolgate_service::{fetch, is_loopback};
use url::Url;

const MAX_REPLY: usize = 1 << 20;
const API_KEY_VARIABLE: &str = "TOOLGATE_API_KEY";

/// The headers that say who is calling.
pub type Credential = BTreeMap<String, String>;

pub fn bearer(token: &str) -> Credential {
    [("authorization".to_owned(), format!("Bearer {token}"))].into()
}

pub fn with_credential(request: RequestBuilder, credential: &Credential) -> RequestBuilder {
    credential.iter().fold(request, |request, (name, value)| request.header(name, value))
}

/// The folder in which the command keeps what it must remember.
pub fn folder() -> anyhow::Result<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let config = variable("XDG_CONFIG_HOME").or_else(|| Some(variable("HOME")?.join(".config")));
    Ok(config.context("neither XDG_CONFIG_HOME nor HOME is set")?.join("toolgate"))
}

/// Makes the folder that a file is to be in, such that only its owner can enter.
pub fn create_folder_of(file: &Path) -> anyhow::Result<()> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(file.parent().unwrap_or(file));
    created.with_context(|| format!("cannot write {}", file.display()))
}

/// Replaces a file in one step, with one that only its owner can read.
pub fn save(path: &Path, value: &impl Serialize) -> anyhow::Result<()> {
    create_folder_of(path)?;
    // The new file would take on the permissions of an old one.
    _ = std::fs::set_permissions(path, Permissions::from_mode(0o600));
    Ok(disk::replace(path, &serde_json::to_vec_pretty(value)?, Readers::Owner)?)
}

/// The default value if there is no such file.
pub fn load<T: DeserializeOwned + Default>(path: &Path) -> anyhow::Result<T> {
    let unreadable = || format!("cannot read {}", path.display());
    match std::fs::read(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(T::default()),
        read => serde_json::from_slice(&read.with_context(unreadable)?).with_context(unreadable),
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Logins {
    /// The portal of the last login.
    pub latest: Option<String>,
    pub portals: BTreeMap<String, Credential>,
}

impl Logins {
    pub fn path() -> anyhow::Result<PathBuf> {
        Ok(folder()?.join("logins.json"))
    }
}

/// A secret goes over plain HTTP only to this machine.
pub fn require_https(url: &Url) -> anyhow::Result<()> {
    ensure!(
        url.scheme() == "https" || is_loopback(url),
        "{} must be HTTPS, since a credential is sent to it",
        fetch::shown(url)
    );
    Ok(())
}

pub struct Portal {
    pub origin: String,
    client: reqwest::Client,
}

/// The portal's answer to a request that it refused.
#[derive(Debug, Deserialize)]
pub struct Refusal {
    pub reason: String,
    message: String,
    #[serde(default, rename = "mayAskAnew")]
    pub may_ask_anew: bool,
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the portal refused ({}): {}", self.reason, self.message)
    }
}

impl std::error::Error for Refusal {}

impl Portal {
    /// With no URL, it is the portal of the last login.
    pub fn new(url: Option<Url>) -> anyhow::Result<Self> {
        let url = match url {
            Some(url) => url,
            None => load::<Logins>(&Logins::path()?)?
                .latest
                .context("first sign in, with toolgate login --portal URL")?
                .parse()?,
        };
        require_https(&url)?;
        let client = fetch::client(&url).map_err(anyhow::Error::msg)?;
        Ok(Self { origin: url.origin().ascii_serialization(), client })
    }

    /// It is read for each call, so that a new login takes effect in an adapter that is running.
    pub fn credential(&self) -> anyhow::Result<Credential> {
        if let Some(key) = std::env::var(API_KEY_VARIABLE).ok().filter(|key| !key.is_empty()) {
            return Ok(bearer(key.trim()));
        }
        let kept = load::<Logins>(&Logins::path()?)?.portals.remove(&self.origin);
        kept.with_context(|| {
            format!("run `toolgate login --portal {}` first, or set {API_KEY_VARIABLE}", self.origin)
        })
    }

    /// A POST if there is a body, and otherwise a GET. A [`Refusal`] is among the errors.
    pub async fn call<T: DeserializeOwned>(
        &self,
        path: &str,
        credential: &Credential,
        body: Option<&Value>,
    ) -> anyhow::Result<T> {
        let url = format!("{}/api/v1{path}", self.origin);
        let request = body.map_or_else(|| self.client.get(&url), |body| self.client.post(&url).json(body));
        let unreachable = |cause: String| anyhow!("cannot reach the portal at {}: {cause}", self.origin);
        let reply = with_credential(request, credential)
            .send()
            .await
            .map_err(|error| unreachable(fetch::cause(error)))?;
        let status = reply.status();
        let body = fetch::body(reply, MAX_REPLY).await.map_err(unreachable)?;
        let foreign = |_| anyhow!("{} answered {status}, but not as a toolgate portal would", self.origin);
        if status.is_success() {
            serde_json::from_slice(&body).map_err(foreign)
        } else {
            Err(serde_json::from_slice::<Refusal>(&body).map_err(foreign)?.into())
        }
    }
}
