//! Reads the pages under one address, such as Envoy's admin address.

use reqwest::Client;
use serde_json::Value;
use toolgate_service::fetch;
use url::Url;

pub struct Pages<'a> {
    base: &'a Url,
    client: Client,
}

impl<'a> Pages<'a> {
    pub fn under(base: &'a Url) -> Result<Self, String> {
        Ok(Self { base, client: fetch::client(base)? })
    }

    pub async fn get(&self, path: &str, query: Option<&str>, limit_mib: usize) -> Result<Vec<u8>, String> {
        let read = async {
            let url = fetch::page(self.base, path, query);
            let response = self.client.get(url).send().await.map_err(fetch::cause)?;
            if !response.status().is_success() {
                return Err(format!("the answer is {}", response.status()));
            }
            let body = fetch::body(response, limit_mib << 20).await?;
            if body.len() > limit_mib << 20 {
                return Err(format!("it is larger than {limit_mib} MiB"));
            }
            Ok(body)
        };
        read.await.map_err(|cause| format!("cannot read {path}: {cause}"))
    }

    pub async fn json(&self, path: &str, limit_mib: usize) -> Result<Value, String> {
        let body = self.get(path, None, limit_mib).await?;
        serde_json::from_slice(&body).map_err(|error| format!("{path} is not Envoy's JSON: {error}"))
    }
}
