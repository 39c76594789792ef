//! HTTP requests to the addresses that the user names, with bounds on their time and size.

use std::time::Duration;

use reqwest::{Client, Response};
use toolgate_service::is_loopback;
use url::Url;

const TIMEOUT: Duration = Duration::from_secs(30);

pub fn http_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("expected an http or https URL, such as http://127.0.0.1:15000")
}

/// A URL without its credentials and query, which may be secrets.
pub fn shown(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path().trim_end_matches('/'))
}

/// It follows no redirect, which would take the headers to a host that nobody named.
pub fn client(url: &Url) -> Result<Client, String> {
    let builder = Client::builder().redirect(reqwest::redirect::Policy::none()).timeout(TIMEOUT);
    if is_loopback(url) { builder.no_proxy() } else { builder }.build().map_err(|error| root_cause(&error))
}

pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

/// The body, cut off once it is longer than `limit`.
pub async fn body(mut response: Response, limit: usize) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while body.len() <= limit
        && let Some(chunk) = response.chunk().await.map_err(|error| root_cause(&error.without_url()))?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// An address under which several pages are read.
pub struct Origin {
    url: Url,
    client: Client,
}

impl Origin {
    pub fn new(url: &Url) -> Result<Self, String> {
        Ok(Self { url: url.clone(), client: client(url)? })
    }

    pub async fn get(&self, page: &str, query: Option<&str>, limit_mib: usize) -> Result<Vec<u8>, String> {
        let mut url = self.url.clone();
        url.set_path(&format!("{}/{page}", self.url.path().trim_end_matches('/')));
        url.set_query(query);
        let read = async {
            let response =
                self.client.get(url).send().await.map_err(|error| root_cause(&error.without_url()))?;
            if !response.status().is_success() {
                return Err(format!("the answer is {}", response.status()));
            }
            let body = body(response, limit_mib << 20).await?;
            if body.len() > limit_mib << 20 {
                Err(format!("it is larger than {limit_mib} MiB"))
            } else {
                Ok(body)
            }
        };
        read.await.map_err(|cause| format!("cannot read /{page}: {cause}"))
    }

    pub async fn json(
        &self,
        page: &str,
        query: Option<&str>,
        limit_mib: usize,
    ) -> Result<serde_json::Value, String> {
        let body = self.get(page, query, limit_mib).await?;
        serde_json::from_slice(&body).map_err(|error| format!("/{page} is not Envoy's JSON: {error}"))
    }
}
