//! The client's side of HTTP+SSE, the transport of MCP 2024-11-05, which the Rust SDK does not have.

use std::io;

use anyhow::{Context, ensure};
use futures::StreamExt;
use futures::stream::BoxStream;
use http::HeaderMap;
use rmcp::RoleClient;
use rmcp::model::{ClientJsonRpcMessage, ServerJsonRpcMessage};
use rmcp::transport::Transport;
use rmcp::transport::streamable_http_client::StreamableHttpClient;
use toolgate_service::fetch;
use url::Url;

use super::cause;
use super::definitions::{Definitions, Headers};

pub struct SseTransport {
    client: reqwest::Client,
    headers: HeaderMap,
    /// Where the server wants messages posted.
    endpoint: Url,
    /// The name and the data of each event.
    events: BoxStream<'static, (Option<String>, String)>,
}

impl SseTransport {
    /// Returns `None` if the URL is not that of an HTTP+SSE server.
    pub async fn open(
        client: reqwest::Client,
        url: &Url,
        headers: Headers,
        definitions: Definitions,
    ) -> anyhow::Result<Option<Self>> {
        // The SDK's reader limits the size of an event.
        let Ok(stream) = client.get_stream(url.as_str().into(), None, None, None, headers.clone()).await
        else {
            return Ok(None);
        };
        let mut events = stream
            .take_while(|event| std::future::ready(event.is_ok()))
            .filter_map(async |event| event.ok().and_then(|event| Some((event.event, event.data?))))
            .inspect(move |(_, data): &(_, String)| definitions.note(data))
            .boxed();
        let Some((_, target)) = events.next().await.filter(|(name, _)| name.as_deref() == Some("endpoint"))
        else {
            return Ok(None);
        };
        let endpoint = url.join(target.trim()).ok().context("the server's message endpoint is not a URL")?;
        ensure!(
            endpoint.origin() == url.origin(),
            "the server wants messages sent to {}, which is not the host that you named",
            fetch::without_secrets(&endpoint)
        );
        Ok(Some(Self { client, headers: headers.into_iter().collect(), endpoint, events }))
    }
}

impl Transport<RoleClient> for SseTransport {
    type Error = io::Error;

    fn send(
        &mut self,
        message: ClientJsonRpcMessage,
    ) -> impl Future<Output = io::Result<()>> + Send + 'static {
        let request = self.client.post(self.endpoint.clone()).headers(self.headers.clone()).json(&message);
        async move {
            let reply =
                request.send().await.map_err(|error| io::Error::other(cause::of_connection(&error)))?;
            if reply.status().is_success() {
                return Ok(());
            }
            let endpoint = reply.url().path();
            let status = reply.status();
            Err(io::Error::other(format!("the server's message endpoint {endpoint} answered {status}")))
        }
    }

    async fn receive(&mut self) -> Option<ServerJsonRpcMessage> {
        loop {
            let (name, data) = self.events.next().await?;
            if name.is_none_or(|name| name == "message") && !data.is_empty() {
                return super::definitions::for_the_sdk(&data);
            }
        }
    }

    async fn close(&mut self) -> io::Result<()> {
        Ok(())
    }
}
