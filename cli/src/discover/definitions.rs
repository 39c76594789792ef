//! Keeps each tool's definition as the server sent it, since a digest also covers the fields that the SDK drops.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, PoisonError};

use futures::StreamExt;
use futures::stream::BoxStream;
use http::{HeaderName, HeaderValue};
use rmcp::model::ClientJsonRpcMessage;
use rmcp::transport::streamable_http_client::{
    SseError, StreamableHttpClient, StreamableHttpError, StreamableHttpPostResponse,
};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use toolgate_policy::{Sha256, tool_digest};

use crate::mcp_reply;

/// By a tool's name. A tool has no digest if its definition repeats a key, or if it has two definitions.
pub type Digests = BTreeMap<String, Option<Sha256>>;

#[derive(Clone, Default)]
pub struct Definitions(Arc<Mutex<Digests>>);

impl Definitions {
    /// Takes any message, and notes the tools in it.
    pub fn note(&self, message: &str) {
        #[derive(Deserialize)]
        struct Reply<'a> {
            #[serde(borrow)]
            result: List<'a>,
        }
        #[derive(Deserialize)]
        struct List<'a> {
            #[serde(borrow)]
            tools: Vec<&'a RawValue>,
        }

        let mut digests = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for definition in
            serde_json::from_str::<Reply<'_>>(message).into_iter().flat_map(|reply| reply.result.tools)
        {
            let tool: Value = serde_json::from_str(definition.get()).unwrap_or_default();
            let (name, digest) = (
                tool.get("name").and_then(Value::as_str).unwrap_or_default(),
                tool_digest::of(definition.get()),
            );
            digests
                .entry(name.to_owned())
                .and_modify(|first| *first = digest.filter(|_| *first == digest))
                .or_insert(digest);
        }
    }

    pub fn digests(&self) -> Digests {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// The SDK's own HTTP client, except that this reads the replies to `tools/list` itself.
#[derive(Clone)]
pub struct NotingClient(pub reqwest::Client, pub Definitions);

type Outcome<T> = Result<T, StreamableHttpError<reqwest::Error>>;
type Headers = HashMap<HeaderName, HeaderValue>;

impl NotingClient {
    async fn list_tools(
        &self,
        uri: &str,
        message: &Value,
        session: Option<&str>,
        headers: &Headers,
    ) -> Option<StreamableHttpPostResponse> {
        let request = self
            .0
            .post(uri)
            .header(http::header::ACCEPT, mcp_reply::ACCEPT)
            .headers(headers.clone().into_iter().collect());
        let request = session.into_iter().fold(request, |request, id| request.header("mcp-session-id", id));
        let mut messages = mcp_reply::messages(
            request.json(message).send().await.ok().filter(|reply| reply.status().is_success())?,
        );
        while let Some(text) = messages.next().await {
            if serde_json::from_str::<Value>(&text).ok()?.get("result").is_some() {
                self.1.note(&text);
                return Some(StreamableHttpPostResponse::Json(serde_json::from_str(&text).ok()?, None));
            }
        }
        None
    }
}

impl StreamableHttpClient for NotingClient {
    type Error = reqwest::Error;

    /// After any failure the SDK sends the request again, and reports it in its own way.
    async fn post_message(
        &self,
        uri: Arc<str>,
        message: ClientJsonRpcMessage,
        session: Option<Arc<str>>,
        token: Option<String>,
        headers: Headers,
    ) -> Outcome<StreamableHttpPostResponse> {
        let json = json!(message);
        if json.get("method").is_some_and(|method| method == "tools/list")
            && let Some(reply) = self.list_tools(&uri, &json, session.as_deref(), &headers).await
        {
            return Ok(reply);
        }
        self.0.post_message(uri, message, session, token, headers).await
    }

    async fn delete_session(
        &self,
        uri: Arc<str>,
        session: Arc<str>,
        token: Option<String>,
        headers: Headers,
    ) -> Outcome<()> {
        self.0.delete_session(uri, session, token, headers).await
    }

    async fn get_stream(
        &self,
        uri: Arc<str>,
        session: Option<Arc<str>>,
        last_event: Option<String>,
        token: Option<String>,
        headers: Headers,
    ) -> Outcome<BoxStream<'static, Result<sse_stream::Sse, SseError>>> {
        self.0.get_stream(uri, session, last_event, token, headers).await
    }
}
