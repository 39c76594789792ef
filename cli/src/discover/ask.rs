//! Asks a server for its lists, over Streamable HTTP or else over HTTP+SSE.

use anyhow::{Context, anyhow};
use http::StatusCode;
use http::header::{ACCEPT, CONTENT_TYPE};
use rmcp::RoleClient;
use rmcp::model::{Prompt, ProtocolVersion, Resource, Tool};
use rmcp::service::{ClientLifecycleMode, ClientServiceExt, RunningService};
use rmcp::transport::StreamableHttpClientTransport;
use rmcp::transport::streamable_http_client::StreamableHttpClientTransportConfig;
use serde_json::json;
use toolgate_service::fetch;
use url::Url;

use super::cause;
use super::definitions::{ByName, Definitions, Headers, NotingClient};
use super::sse::SseTransport;

const MAX_PAGES: usize = 100;

#[derive(Default)]
pub struct Offer {
    pub name: String,
    pub tools: Vec<Tool>,
    pub definitions: ByName,
    pub prompts: Vec<Prompt>,
    pub resources: Vec<Resource>,
}

pub async fn ask(url: &Url, headers: Headers) -> anyhow::Result<Offer> {
    let definitions = Definitions::default();
    let server = connect(url, headers, definitions.clone()).await?;
    let about = server.peer_info().context("the server did not describe itself")?;
    let mut offer =
        Offer { name: about.server_info.iter().map(|info| &*info.name).collect(), ..Offer::default() };
    let failed = |method| move |error| anyhow!(cause::of_list(method, &error));
    if about.capabilities.tools.is_some() {
        let list = server.list_all_tools_with_max_pages(MAX_PAGES).await;
        offer.tools = list.map_err(failed("tools/list"))?.items;
    }
    if about.capabilities.prompts.is_some() {
        let list = server.list_all_prompts_with_max_pages(MAX_PAGES).await;
        offer.prompts = list.map_err(failed("prompts/list"))?.items;
    }
    if about.capabilities.resources.is_some() {
        let list = server.list_all_resources_with_max_pages(MAX_PAGES).await;
        offer.resources = list.map_err(failed("resources/list"))?.items;
    }
    _ = server.cancel().await;
    Ok(Offer { definitions: definitions.by_name(), ..offer })
}

async fn connect(
    url: &Url,
    headers: Headers,
    definitions: Definitions,
) -> anyhow::Result<RunningService<RoleClient, ()>> {
    let client = fetch::client_builder(url).build()?;
    let config = StreamableHttpClientTransportConfig::with_uri(url.as_str()).custom_headers(headers.clone());
    let transport =
        StreamableHttpClientTransport::with_client(NotingClient(client.clone(), definitions.clone()), config);
    let lifecycle = ClientLifecycleMode::Auto {
        preferred_versions: vec![ProtocolVersion::LATEST],
        legacy_version: Some(ProtocolVersion::LATEST_WITH_INITIALIZE),
    };
    let failure = match ().serve_with_lifecycle(transport, lifecycle).await {
        Ok(server) => return Ok(server),
        Err(failure) => failure,
    };

    // The SDK's error keeps neither the status nor the headers, so the first request is sent once more.
    let about = json!({"name": "toolgate", "version": env!("CARGO_PKG_VERSION")});
    let version = ProtocolVersion::LATEST_WITH_INITIALIZE;
    let params = json!({"protocolVersion": version, "capabilities": {}, "clientInfo": about});
    let request = client
        .post(url.clone())
        .header(ACCEPT, fetch::ACCEPT_MCP)
        .header(CONTENT_TYPE, "application/json")
        .headers(headers.clone().into_iter().collect())
        .body(json!({"jsonrpc": "2.0", "id": 0, "method": "initialize", "params": params}).to_string());
    let reply = request.send().await.map_err(|error| anyhow!(cause::of_connection(&error)))?;

    // These are the statuses after which the specification has a client try the older transport.
    if [StatusCode::BAD_REQUEST, StatusCode::NOT_FOUND, StatusCode::METHOD_NOT_ALLOWED]
        .contains(&reply.status())
        && let Some(transport) = SseTransport::open(client, url, headers, definitions).await?
    {
        let server = ().serve_with_lifecycle(transport, ClientLifecycleMode::Initialize).await;
        return server.map_err(|failure| anyhow!(cause::of_handshake(&failure)));
    }
    Err(anyhow!(cause::of_reply(&reply).unwrap_or_else(|| cause::of_handshake(&failure))))
}
