//! Keeps each tool's definition as the server sent it, since a digest also covers the fields that the SDK drops.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use futures::StreamExt;
use futures::stream::BoxStream;
use http::{HeaderName, HeaderValue};
use rmcp::model::{ClientJsonRpcMessage, ServerJsonRpcMessage};
use rmcp::transport::streamable_http_client::{
    SseError, StreamableHttpClient, StreamableHttpError, StreamableHttpPostResponse,
};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use toolgate_policy::{Sha256, tool_digest};
use toolgate_resources::problem::is_visible;
use toolgate_service::{fetch, locked};

use crate::mcp_reply;

#[derive(Clone)]
pub struct Definition {
    /// The part of the definition that the digest covers.
    pub json: Value,
    /// Absent if the definition repeats a key or is too large, or if the tool has a second definition.
    pub digest: Option<Sha256>,
}

pub type ByName = BTreeMap<String, Definition>;

/// The definitions as JSON for a person to review. Characters that would not be seen are written as escapes.
pub fn for_review(definitions: &ByName) -> String {
    let all = Value::from_iter(definitions.values().map(|definition| definition.json.clone()));
    let mut text = String::new();
    for character in format!("{all:#}\n").chars() {
        if character == '\n' || is_visible(character) {
            text.push(character);
        } else {
            text.extend(character.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        }
    }
    text
}

/// Keeps the last of any repeated key. The SDK would refuse the whole list, and not say which tool is at fault.
pub fn for_the_sdk(message: &str) -> Option<ServerJsonRpcMessage> {
    serde_json::from_str(message).and_then(serde_json::from_value).ok()
}

#[derive(Clone, Default)]
pub struct Definitions(Arc<Mutex<ByName>>);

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

        let Ok(reply) = serde_json::from_str::<Reply<'_>>(message) else { return };
        let mut all = locked(&self.0);
        for definition in reply.result.tools {
            let mut json: Value = serde_json::from_str(definition.get()).unwrap_or_default();
            if let Some(members) = json.as_object_mut() {
                tool_digest::keep_covered(members);
            }
            json.sort_all_objects();
            let digest = tool_digest::of(definition.get());
            all.entry(json.get("name").and_then(Value::as_str).unwrap_or_default().to_owned())
                .and_modify(|first| first.digest = digest.filter(|_| first.digest == digest))
                .or_insert(Definition { json, digest });
        }
    }

    pub fn by_name(&self) -> ByName {
        locked(&self.0).clone()
    }
}

/// The SDK's own HTTP client, except that this reads the replies to `tools/list` itself.
#[derive(Clone)]
pub struct NotingClient(pub reqwest::Client, pub Definitions);

type SdkResult<T> = Result<T, StreamableHttpError<reqwest::Error>>;
pub type Headers = HashMap<HeaderName, HeaderValue>;

impl NotingClient {
    async fn list_tools(
        &self,
        uri: &str,
        message: &Value,
        session: Option<&str>,
        headers: &Headers,
    ) -> Option<StreamableHttpPostResponse> {
        let mut request = self.0.post(uri).header(http::header::ACCEPT, fetch::ACCEPT_MCP);
        request = request.headers(headers.clone().into_iter().collect());
        if let Some(id) = session {
            request = request.header("mcp-session-id", id);
        }
        let reply = request.json(message).send().await.ok().filter(|reply| reply.status().is_success())?;
        let mut messages = mcp_reply::messages(reply);
        while let Some(text) = messages.next().await {
            if serde_json::from_str::<Value>(&text).ok()?.get("result").is_some() {
                self.1.note(&text);
                return Some(StreamableHttpPostResponse::Json(for_the_sdk(&text)?, None));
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
    ) -> SdkResult<StreamableHttpPostResponse> {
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
    ) -> SdkResult<()> {
        self.0.delete_session(uri, session, token, headers).await
    }

    async fn get_stream(
        &self,
        uri: Arc<str>,
        session: Option<Arc<str>>,
        last_event: Option<String>,
        token: Option<String>,
        headers: Headers,
    ) -> SdkResult<BoxStream<'static, Result<sse_stream::Sse, SseError>>> {
        self.0.get_stream(uri, session, last_event, token, headers).await
    }
}
