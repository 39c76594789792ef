//! A plain HTTP client for JSON-RPC. Each request has a new connection, and so may meet any worker.

use std::sync::LazyLock;

use http::HeaderMap;
use reqwest::{Client, ClientBuilder, RequestBuilder};
use serde_json::{Value, json};

use crate::PATIENCE;

/// Trusts no CA until one is added.
pub fn builder() -> ClientBuilder {
    toolgate_service::init_tls();
    Client::builder().no_proxy().timeout(PATIENCE).pool_max_idle_per_host(0).tls_certs_only([])
}

pub fn http1() -> Client {
    static CLIENT: LazyLock<Client> = LazyLock::new(|| builder().http1_only().build().unwrap());
    CLIENT.clone()
}

pub fn http2() -> Client {
    builder().http2_prior_knowledge().build().unwrap()
}

pub fn request(method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
}

pub fn call(tool: &str) -> Value {
    request("tools/call", json!({"name": tool}))
}

/// A POST as an MCP client would make it.
pub fn post(client: &Client, url: &str, headers: &[(&str, &str)]) -> RequestBuilder {
    let request = client
        .post(url)
        .header("content-type", "application/json")
        .header("accept", "application/json, text/event-stream");
    headers.iter().fold(request, |request, (name, value)| request.header(*name, *value))
}

pub async fn send(url: &str, headers: &[(&str, &str)], body: impl ToString) -> Reply {
    Reply::to(post(&http1(), url, headers).body(body.to_string())).await
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

impl Reply {
    pub async fn to(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        Self {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            body: response.text().await.unwrap(),
        }
    }

    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// `200`, or the status and toolgate's reason, as in `403 tool_denied`.
    pub fn outcome(&self) -> String {
        format!("{} {}", self.status, self.header("x-toolgate-reason")).trim_end().to_owned()
    }
}
