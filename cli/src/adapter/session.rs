//! The adapter's session: it is got from the portal, put on each request, and renewed until someone revokes it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use axum::body::Bytes;
use http::{HeaderMap, Method};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Mutex;
use tokio::time::sleep;
use toolgate_policy::auth::IdentityHeaders;
use toolgate_policy::{Millis, Sha256, Trust};
use toolgate_resources::types::Time;
use toolgate_service::fetch;
use url::Url;

use crate::flags::ServerName;
use crate::output;
use crate::portal_client::{self, Portal, Refusal, bearer};

/// For how long a new session may not yet have reached the proxy.
const DELIVERY: Duration = Duration::from_secs(10);
const REVOKED: &str = "The session was revoked, so this adapter has stopped. To go on, approve the agent in the portal and restart the adapter, which prints the link.";
const DELETED: &str = "The session was revoked or deleted, so this adapter has stopped. To consent again, run `toolgate login` and restart it.";
const EXPIRED: &str = "The session has ended. Restart the adapter, or run it with --auto-refresh.";

pub struct Wanted {
    pub server: ServerName,
    pub agent: String,
    pub trust: Trust,
    pub ttl: Option<Millis>,
    pub auto_refresh: bool,
}

/// The portal's answer.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Issued {
    name: String,
    consented_trust: Trust,
    expires_at: Option<Time>,
    key: Option<String>,
    headers: BTreeMap<String, String>,
    identity_headers: Vec<String>,
    url: Option<String>,
    #[serde(skip, default = "Instant::now")]
    received: Instant,
}

/// Clients restart a program that fails. So the session is remembered in a file, and a restart renews it.
#[derive(Default, Serialize, Deserialize)]
struct Remembered {
    session: Option<String>,
    /// The portal has no record of a session that someone has deleted, so only this keeps a restart from undoing that.
    is_revoked: bool,
}

fn folder_of(portal: &Portal) -> anyhow::Result<PathBuf> {
    Ok(portal_client::folder()?.join("sessions").join(Sha256::of(&portal.origin).hex()))
}

/// Lets adapters that were stopped by the deletion of their session start again.
pub fn forget_sessions(portal: &Portal) -> anyhow::Result<()> {
    let folder = folder_of(portal)?;
    if folder.exists() {
        std::fs::remove_dir_all(&folder).with_context(|| folder.display().to_string())
    } else {
        Ok(())
    }
}

pub struct Session {
    portal: Portal,
    wanted: Wanted,
    file: PathBuf,
    url: Url,
    client: reqwest::Client,
    current: Mutex<Arc<Issued>>,
    stopped: OnceLock<&'static str>,
}

fn reason(error: &anyhow::Error) -> &str {
    error.downcast_ref::<Refusal>().map_or("", |refusal| &refusal.reason)
}

/// A key works from anywhere, so one is asked for wherever the server takes keys.
async fn ask(portal: &Portal, wanted: &Wanted, renews: Option<&str>) -> anyhow::Result<Issued> {
    let ask = async |key: bool| {
        let body = json!({
            "serverName": wanted.server.name, "namespace": wanted.server.namespace, "agentID": wanted.agent,
            "requestedTrust": wanted.trust, "requestedTTL": wanted.ttl.map(|ttl| format!("{}s", ttl / 1000)),
            "key": key, "renews": renews,
        });
        portal.call("/runtime/adapter/sessions", &portal.credential()?, Some(&body)).await
    };
    match ask(true).await {
        Err(error)
            if matches!(
                reason(&error),
                "session_keys_off" | "key_has_no_access" | "agent_has_own_access"
            ) =>
        {
            ask(false).await
        }
        answer => answer,
    }
}

impl Session {
    pub async fn start(portal: Portal, wanted: Wanted, url: Option<Url>) -> anyhow::Result<Arc<Self>> {
        let name = json!([wanted.server.namespace, wanted.server.name, wanted.agent]).to_string();
        let file = folder_of(&portal)?.join(Sha256::of(name).hex());
        let last: Remembered = portal_client::load(&file)?;
        ensure!(!last.is_revoked, DELETED);
        let issued = match ask(&portal, &wanted, last.session.as_deref()).await {
            // It ended long ago, and has been deleted.
            Err(error) if reason(&error) == "session_not_found" => ask(&portal, &wanted, None).await?,
            // It was revoked, but the person has since approved the agent again, or had revoked only an API key.
            Err(error) if error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.may_ask_anew) => {
                ask(&portal, &wanted, None).await?
            }
            answer => answer?,
        };
        portal_client::save(&file, &Remembered { session: Some(issued.name.clone()), is_revoked: false })?;
        let url = url
            .or_else(|| issued.url.as_ref()?.parse().ok())
            .context("the portal knows no URL for this server; give --url")?;
        if issued.key.is_some() {
            portal_client::require_https(&url)?;
        }
        output::remark(&format!(
            "session {} for {}, with {} trust",
            issued.name,
            fetch::shown(&url),
            issued.consented_trust
        ));
        let client = fetch::client_builder(&url).connect_timeout(Duration::from_secs(30)).build()?;
        let session = Arc::new(Self {
            portal,
            wanted,
            file,
            url,
            client,
            current: Mutex::new(Arc::new(issued)),
            stopped: OnceLock::new(),
        });
        if session.wanted.auto_refresh {
            tokio::spawn(session.clone().keep_renewing());
        }
        Ok(session)
    }

    pub fn why_stopped(&self) -> Option<&'static str> {
        self.stopped.get().copied()
    }

    fn stop(&self, why: &'static str) {
        if self.stopped.set(why).is_ok() {
            output::remark(why);
            if why == DELETED
                && let Err(error) =
                    portal_client::save(&self.file, &Remembered { session: None, is_revoked: true })
            {
                output::remark(&format!("{error:#}"));
            }
        }
    }

    async fn keep_renewing(self: Arc<Self>) {
        while self.why_stopped().is_none() {
            let held = self.current.lock().await.clone();
            let Some(end) = held.expires_at else { return };
            // Two thirds of the time that is left. After a failure this comes round ever sooner, down to a second.
            sleep(Duration::from_millis(
                ((end.millis() - toolgate_service::now()) * 2 / 3).max(1000).unsigned_abs(),
            ))
            .await;
            if let Err(error) = self.renew(&held).await {
                output::remark(&format!("cannot renew the session: {error:#}"));
                sleep(Duration::from_secs(if end.millis() < toolgate_service::now() { 30 } else { 0 })).await;
            }
        }
    }

    /// Does nothing if `held` has been replaced already.
    async fn renew(&self, held: &Issued) -> anyhow::Result<()> {
        let mut current = self.current.lock().await;
        if current.name != held.name || self.why_stopped().is_some() {
            return Ok(());
        }
        match ask(&self.portal, &self.wanted, Some(&held.name)).await {
            Err(error) if reason(&error) == "session_revoked" => self.stop(REVOKED),
            // Deleting a session is another way of revoking it.
            Err(error) if reason(&error) == "session_not_found" => self.stop(DELETED),
            answer => {
                *current = Arc::new(answer?);
                portal_client::save(
                    &self.file,
                    &Remembered { session: Some(current.name.clone()), is_revoked: false },
                )?;
            }
        }
        Ok(())
    }

    /// Sends a request under the session. The error is a sentence for the client.
    pub async fn send(
        &self,
        method: Method,
        headers: &HeaderMap,
        body: Bytes,
    ) -> Result<reqwest::Response, String> {
        let mut may_renew = self.wanted.auto_refresh;
        loop {
            self.why_stopped().map_or(Ok(()), Err)?;
            let held = self.current.lock().await.clone();
            let request = self
                .client
                .request(method.clone(), self.url.clone())
                .headers(held.without_identity(headers))
                .body(body.clone());
            let ours = held.key.as_deref().map_or_else(|| held.headers.clone(), bearer);
            let reply =
                ours.iter().fold(request, |request, (name, value)| request.header(name, value)).send().await;
            let reply = reply.map_err(|error| {
                format!("Cannot reach {}: {}.", fetch::shown(&self.url), fetch::cause(error))
            })?;
            // The server has seen nothing of a request that the filter refused, so it can be sent again.
            let refused = reply.headers().get("x-toolgate-reason").filter(|_| reply.status() == 401);
            match refused.and_then(|reason| reason.to_str().ok()) {
                Some("session_not_found") if held.received.elapsed() < DELIVERY => {
                    sleep(Duration::from_millis(100)).await
                }
                Some("session_revoked") => self.stop(REVOKED),
                Some("session_not_found") => self.stop(DELETED),
                Some("session_expired") if std::mem::take(&mut may_renew) => {
                    self.renew(&held).await.map_err(|error| format!("Cannot renew the session: {error:#}"))?
                }
                Some("session_expired") if !self.wanted.auto_refresh => self.stop(EXPIRED),
                _ => return Ok(reply),
            }
        }
    }
}

impl Issued {
    /// With no key, the client's own token stays, since the server may need it beside the session.
    fn without_identity(&self, headers: &HeaderMap) -> HeaderMap {
        let names = || {
            self.identity_headers
                .iter()
                .map(String::as_str)
                .chain(IdentityHeaders::USUAL)
                .chain(self.key.as_ref().map(|_| "authorization"))
        };
        let is_identity = |name: &str| names().any(|ours| ours.replace('_', "-") == name.replace('_', "-"));
        headers
            .iter()
            .filter(|(name, _)| !is_identity(name.as_str()))
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect()
    }
}

/// The JSON-RPC error with which the adapter itself answers a request.
pub fn error(id: &Value, sentence: &str) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "error": {"code": -32000, "message": sentence}})
}
