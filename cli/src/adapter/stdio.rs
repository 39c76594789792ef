//! Relays MCP between standard input and output and a server's Streamable HTTP endpoint.
//!
//! Messages pass as the text that was sent. The SDK's transport would drop the fields that it does not know, and
//! the body of a refusal.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anyhow::ensure;
use axum::body::Bytes;
use futures::StreamExt;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use toolgate_service::{fetch, locked};

use super::routing_headers::{self, RoutingHeaders};
use super::session::{Session, error};
use crate::mcp_reply::{self, MAX_MESSAGE};
use crate::output;

const MAX_OPEN_REQUESTS: usize = 256;
/// How long the replies that are still due may take once the input has ended.
const LAST_REPLIES: Duration = Duration::from_secs(5);
const MCP_SESSION: &str = "mcp-session-id";

struct Relay {
    session: Arc<Session>,
    out: mpsc::Sender<String>,
    state: Mutex<Negotiated>,
}

#[derive(Default)]
struct Negotiated {
    mcp_session: Option<String>,
    /// The protocol version that `initialize` settled on.
    version: Option<String>,
    routing: RoutingHeaders,
}

pub async fn serve(session: Arc<Session>) -> anyhow::Result<()> {
    let (out, mut lines) = mpsc::channel::<String>(16);
    // One task writes all the lines, so that cancelling a request never cuts one short.
    let writer = tokio::spawn(async move {
        let mut stdout = tokio::io::stdout();
        while let Some(line) = lines.recv().await {
            stdout.write_all((line.replace(['\r', '\n'], " ") + "\n").as_bytes()).await?;
            stdout.flush().await?;
        }
        std::io::Result::Ok(())
    });
    let relay = Arc::new(Relay { session, out, state: Mutex::default() });
    relay.clone().read_input().await?;
    if relay.state().mcp_session.is_some() {
        let headers = relay.headers(&Value::Null);
        _ = timeout(LAST_REPLIES, relay.session.send(Method::DELETE, &headers, Bytes::new())).await;
    }
    drop(relay);
    _ = timeout(LAST_REPLIES, writer).await;
    Ok(())
}

impl Relay {
    fn state(&self) -> MutexGuard<'_, Negotiated> {
        locked(&self.state)
    }

    async fn write(&self, message: String) {
        _ = self.out.send(message).await;
    }

    async fn read_input(self: Arc<Self>) -> anyhow::Result<()> {
        let mut input = BufReader::new(tokio::io::stdin());
        let mut requests = JoinSet::new();
        let mut listener = JoinSet::new();
        let mut open = HashMap::<String, AbortHandle>::new();
        loop {
            let mut line = Vec::new();
            if (&mut input).take(MAX_MESSAGE as u64).read_until(b'\n', &mut line).await? == 0 {
                break;
            }
            ensure!(line.len() < MAX_MESSAGE, "a message is larger than the limit of 32 MiB");
            let Ok(message) = serde_json::from_slice::<Value>(&line) else {
                if !line.trim_ascii().is_empty() {
                    self.write(error(&Value::Null, "A line of the input is not JSON.").to_string()).await;
                }
                continue;
            };
            while requests.try_join_next().is_some() {}
            open.retain(|_, request| !request.is_finished());
            match (message.get("method").and_then(Value::as_str), message.get("id")) {
                (Some(_), Some(id)) if open.len() >= MAX_OPEN_REQUESTS => {
                    self.write(error(id, "Too many requests are open.").to_string()).await
                }
                (Some(method), Some(id)) if method != "initialize" => {
                    open.insert(id.to_string(), requests.spawn(self.clone().post(message.clone(), line)));
                }
                (Some("notifications/cancelled"), _) => {
                    let id = message.pointer("/params/requestId");
                    if let Some(request) = id.and_then(|id| open.remove(&id.to_string())) {
                        request.abort();
                    }
                    // From 2026-07-28 on, closing the reply is all that cancels a request.
                    if self.state().version.is_some() {
                        self.clone().post(message, line).await;
                    }
                }
                // What follows these may depend on them, so they are sent in order.
                (method, _) => {
                    let is_initialized = method == Some("notifications/initialized");
                    self.clone().post(message, line).await;
                    if is_initialized && listener.is_empty() && self.state().mcp_session.is_some() {
                        listener.spawn(self.clone().listen());
                    }
                }
            }
        }
        _ = timeout(LAST_REPLIES, async { while requests.join_next().await.is_some() {} }).await;
        Ok(())
    }

    fn headers(&self, message: &Value) -> HeaderMap {
        let state = self.state();
        let named = routing_headers::version(message);
        let mut headers = HeaderMap::new();
        let mut add = |name: &str, value: &str| {
            if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) {
                headers.append(name, value);
            }
        };
        add("accept", fetch::ACCEPT_MCP);
        if !message.is_null() {
            add("content-type", "application/json");
        }
        if let Some(version) = named.or(state.version.as_deref()) {
            add("mcp-protocol-version", version);
        }
        if let Some(id) = &state.mcp_session {
            add(MCP_SESSION, id);
        }
        if named.is_some() {
            for (name, value) in state.routing.of(message) {
                add(&name, &value);
            }
        }
        headers
    }

    /// Every request gets an answer, so that the client never waits for one in vain.
    async fn post(self: Arc<Self>, message: Value, text: Vec<u8>) {
        let id = message.get("id").filter(|_| message.get("method").is_some());
        match (self.exchange(&message, id, text).await, id) {
            (Ok(()), _) => {}
            (Err(sentence), Some(id)) => self.write(error(id, &sentence).to_string()).await,
            (Err(sentence), None) => output::remark(&sentence),
        }
    }

    async fn exchange(&self, message: &Value, id: Option<&Value>, text: Vec<u8>) -> Result<(), String> {
        let method = message.get("method").and_then(Value::as_str).unwrap_or_default();
        if method == "initialize" {
            *self.state() = Negotiated::default();
        }
        let reply = self.session.send(Method::POST, &self.headers(message), text.into()).await?;
        let status = reply.status();
        if method == "initialize" {
            self.state().mcp_session =
                reply.headers().get(MCP_SESSION).and_then(|id| Some(id.to_str().ok()?.to_owned()));
        }
        let mut messages = mcp_reply::messages(reply);
        while let Some(text) = messages.next().await {
            let Ok(mut answer) = serde_json::from_str::<Value>(&text) else { continue };
            if !status.is_success() {
                let Some(id) = id.filter(|_| answer.pointer("/error/code").is_some()) else { break };
                // An error from before the body was read has no ID.
                toolgate_resources::yaml::set(&mut answer, &["id"], id.clone());
                self.write(answer.to_string()).await;
                return Ok(());
            }
            let is_the_answer = id.is_some() && answer.get("id") == id && answer.get("method").is_none();
            match method {
                "initialize" if is_the_answer => {
                    self.state().version =
                        answer.pointer("/result/protocolVersion").and_then(Value::as_str).map(str::to_owned)
                }
                "tools/list" if is_the_answer => self.state().routing.learn(&answer),
                _ => {}
            }
            self.write(text).await;
            if is_the_answer {
                return Ok(());
            }
        }
        match (status.is_success(), id) {
            (true, None) => Ok(()),
            (true, Some(_)) => Err("The server's reply ended with no answer to this request.".to_owned()),
            (false, _) => Err(format!("The server answered {status}.")),
        }
    }

    /// Keeps a stream open for the messages that the server sends by itself. It ends with each session, and is
    /// opened again under the next.
    async fn listen(self: Arc<Self>) {
        while self.session.why_stopped().is_none() {
            match self.session.send(Method::GET, &self.headers(&Value::Null), Bytes::new()).await {
                Ok(reply) if reply.status() == StatusCode::OK => {
                    let mut messages = mcp_reply::messages(reply);
                    while let Some(message) = messages.next().await {
                        self.write(message).await;
                    }
                }
                // The server offers no such stream.
                Ok(reply) if matches!(reply.status().as_u16(), 400 | 404 | 405) => return,
                _ => {}
            }
            sleep(Duration::from_secs(1)).await;
        }
    }
}
