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
use toolgate_policy::{Sha256, Trust};
use toolgate_resources::types::Time;
use toolgate_service::fetch;
use url::Url;

use super::Flags;
use crate::output;
use crate::portal_client::{self, Portal, Refusal, bearer, with_credential};

/// For how long a new session may not yet have reached the proxy.
const DELIVERY: Duration = Duration::from_secs(10);
const REVOKED: &str = "The session was revoked, so this adapter has stopped. To go on, approve the agent in the portal and restart the adapter, which prints the link.";
const DELETED: &str = "The session was revoked or deleted, so this adapter has stopped. To consent again, run `toolgate login` and restart it.";
const EXPIRED: &str = "The session has ended. Restart the adapter, or run it with --auto-refresh.";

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

impl Remembered {
    fn live(issued: &Issued) -> Self {
        Self { session: Some(issued.name.clone()), is_revoked: false }
    }
}

fn folder_of(portal: &Portal) -> anyhow::Result<PathBuf> {
    Ok(portal_client::folder()?.join("sessions").join(Sha256::of(&portal.origin).hex()))
}

/// Lets adapters that were stopped by the deletion of their session start again.
pub fn forget_sessions(portal: &Portal) -> anyhow::Result<()> {
    let folder = folder_of(portal)?;
    if folder.exists() {
        std::fs::remove_dir_all(&folder).with_context(|| folder.display().to_string())?;
    }
    Ok(())
}

pub struct Session {
    portal: Portal,
    flags: Flags,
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
async fn ask(portal: &Portal, flags: &Flags, renews: Option<&str>) -> anyhow::Result<Issued> {
    let ask = async |key: bool| {
        let body = json!({
            "serverName": flags.server.name, "namespace": flags.server.namespace, "agentID": flags.agent,
            "requestedTrust": flags.trust, "requestedTTL": flags.ttl.map(|ttl| format!("{}s", ttl / 1000)),
            "key": key, "renews": renews,
        });
        portal.call("/runtime/adapter/sessions", &portal.credential()?, Some(&body)).await
    };
    let refusals_of_a_key = ["session_keys_off", "key_has_no_access", "agent_has_own_access"];
    match ask(true).await {
        Err(error) if refusals_of_a_key.contains(&reason(&error)) => ask(false).await,
        answer => answer,
    }
}

impl Session {
    pub async fn start(flags: Flags) -> anyhow::Result<Arc<Self>> {
        let portal = Portal::new(flags.portal.clone())?;
        let name = json!([flags.server.namespace, flags.server.name, flags.agent]).to_string();
        let file = folder_of(&portal)?.join(Sha256::of(name).hex());
        let last: Remembered = portal_client::load(&file)?;
        ensure!(!last.is_revoked, DELETED);
        let issued = match ask(&portal, &flags, last.session.as_deref()).await {
            // It ended long ago, and has been deleted.
            Err(error) if reason(&error) == "session_not_found" => ask(&portal, &flags, None).await?,
            // It was revoked, but the person has since approved the agent again, or had revoked only an API key.
            Err(error) if error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.may_ask_anew) => {
                ask(&portal, &flags, None).await?
            }
            answer => answer?,
        };
        portal_client::save(&file, &Remembered::live(&issued))?;
        let url = flags.url.clone().or_else(|| issued.url.as_ref()?.parse().ok());
        let url = url.context("the portal knows no URL for this server; give --url")?;
        if issued.key.is_some() {
            portal_client::require_https(&url)?;
        }
        let Issued { name, consented_trust, .. } = &issued;
        output::remark(&format!("session {name} for {}, with {consented_trust} trust", fetch::shown(&url)));
        let client = fetch::client_builder(&url).connect_timeout(Duration::from_secs(30)).build()?;
        let current = Mutex::new(Arc::new(issued));
        let session = Arc::new(Self { portal, flags, file, url, client, current, stopped: OnceLock::new() });
        if session.flags.auto_refresh {
            tokio::spawn(session.clone().keep_renewing());
        }
        Ok(session)
    }

    pub fn why_stopped(&self) -> Option<&'static str> {
        self.stopped.get().copied()
    }

    fn stop(&self, why: &'static str) {
        if self.stopped.set(why).is_err() {
            return;
        }
        output::remark(why);
        let revoked = Remembered { session: None, is_revoked: true };
        if why == DELETED
            && let Err(error) = portal_client::save(&self.file, &revoked)
        {
            output::remark(&format!("{error:#}"));
        }
    }

    async fn keep_renewing(self: Arc<Self>) {
        while self.why_stopped().is_none() {
            let held = self.current.lock().await.clone();
            let Some(end) = held.expires_at else { return };
            // Two thirds of the time that is left. After a failure this comes round ever sooner, down to a second.
            let wait = ((end.millis() - toolgate_service::now()) * 2 / 3).max(1000);
            sleep(Duration::from_millis(wait.unsigned_abs())).await;
            if let Err(error) = self.renew(&held).await {
                output::remark(&format!("cannot renew the session: {error:#}"));
                if end.millis() < toolgate_service::now() {
                    sleep(Duration::from_secs(30)).await;
                }
            }
        }
    }

    /// Does nothing if `held` has been replaced already.
    async fn renew(&self, held: &Issued) -> anyhow::Result<()> {
        let mut current = self.current.lock().await;
        if current.name != held.name || self.why_stopped().is_some() {
            return Ok(());
        }
        match ask(&self.portal, &self.flags, Some(&held.name)).await {
            Err(error) if reason(&error) == "session_revoked" => self.stop(REVOKED),
            // Deleting a session is another way of revoking it.
            Err(error) if reason(&error) == "session_not_found" => self.stop(DELETED),
            answer => {
                *current = Arc::new(answer?);
                portal_client::save(&self.file, &Remembered::live(&current))?;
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
        let mut may_renew = self.flags.auto_refresh;
        loop {
            if let Some(why) = self.why_stopped() {
                return Err(why.to_owned());
            }
            let held = self.current.lock().await.clone();
            let request = self.client.request(method.clone(), self.url.clone()).body(body.clone());
            let ours = held.key.as_deref().map_or_else(|| held.headers.clone(), bearer);
            let reply = with_credential(request.headers(held.without_identity(headers)), &ours).send().await;
            let unreachable =
                |error| format!("Cannot reach {}: {}.", fetch::shown(&self.url), fetch::cause(error));
            let reply = reply.map_err(unreachable)?;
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
                Some("session_expired") if !self.flags.auto_refresh => self.stop(EXPIRED),
                _ => return Ok(reply),
            }
        }
    }
}

impl Issued {
    /// With no key, the client's own token stays, since the server may need it beside the session.
    fn without_identity(&self, headers: &HeaderMap) -> HeaderMap {
        let mut ours: Vec<_> = self.identity_headers.iter().map(String::as_str).collect();
        ours.extend(IdentityHeaders::USUAL);
        if self.key.is_some() {
            ours.push("authorization");
        }
        without(headers, |name| ours.iter().any(|ours| ours.replace('_', "-") == name.replace('_', "-")))
    }
}

pub fn without(headers: &HeaderMap, is_dropped: impl Fn(&str) -> bool) -> HeaderMap {
    let kept = headers.iter().filter(|(name, _)| !is_dropped(name.as_str()));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

/// The JSON-RPC error with which the adapter itself answers a request.
pub fn error(id: &Value, sentence: &str) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "error": {"code": -32000, "message": sentence}})
}
