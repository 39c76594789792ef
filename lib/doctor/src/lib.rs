//! The checks of `toolgate doctor`, which finds the faults of an install and says how to fix each.
//!
//! `read` and `admin::snapshot` gather the facts, `model` interprets them, and each check is a function of that.

mod admin;
mod call;
mod checks;
mod json;
mod model;
mod pages;
mod read;
mod report;
#[cfg(test)]
mod tests;

use admin::Envoy;
use admin::snapshot::Snapshot;
use http::HeaderMap;
use kube::Client;
use model::objects::Objects;
use model::site::Site;
use pages::Pages;
pub use report::Diagnosis;
use toolgate_policy::Sha256;
use toolgate_service::fetch;
use url::Url;

const MODULE_LIMIT_MIB: usize = 64;

/// What to look at.
pub struct Examination {
    pub cluster: Option<Client>,
    /// The admin addresses of running proxies.
    pub admin: Vec<Url>,
    /// Where policy-sync serves its module. Without this, it is reached through the API server.
    pub policy_sync: Option<Url>,
    /// An MCP endpoint to send one ping to, with `headers`.
    pub call: Option<Url>,
    pub headers: HeaderMap,
}

impl Examination {
    pub async fn run(self) -> anyhow::Result<Diagnosis> {
        let objects = match &self.cluster {
            Some(client) => read::objects(client).await?,
            None => Objects::default(),
        };
        let mut site = Site::new(&objects)?;
        let mut results = Vec::new();
        if let Some(client) = &self.cluster {
            for install in &mut site.installs {
                install.denied = read::denied(client, install).await;
            }
            results = checks::run(&site);
        }

        let mut envoys = Vec::new();
        let mut unread = Vec::new();
        for url in &self.admin {
            let name = fetch::shown(url);
            match Snapshot::take(url).await {
                Ok(snapshot) => {
                    let served_module = self.served_module(&site, &snapshot).await;
                    envoys.push(Envoy { name, snapshot, served_module, site: &site });
                }
                Err(cause) => unread.push((name, cause)),
            }
        }
        if self.cluster.is_some() || !self.admin.is_empty() {
            results.extend(admin::run(&site, &envoys, &unread));
        }

        let mut secrets = call::secrets(&self.headers);
        let mut reply = None;
        if let Some(url) = &self.call {
            let sent = call::send(url, self.headers, &secrets).await;
            results.push(call::result(url, &sent));
            reply = sent.ok().map(serde_json::to_value).transpose()?;
        }

        let in_envoys = envoys.iter().flat_map(|envoy| envoy.dump().plugins()).map(|plugin| &plugin.settings);
        let settings = site.proxies.iter().map(|proxy| &proxy.settings).chain(in_envoys);
        secrets.extend(settings.filter_map(|settings| settings.token()).map(str::to_owned));
        let mut diagnosis = Diagnosis::new(results, &secrets);
        diagnosis.call = reply;
        Ok(diagnosis)
    }

    /// The SHA-256 of the module that this Envoy's policy-sync was built with.
    async fn served_module(&self, site: &Site<'_>, snapshot: &Snapshot) -> Result<String, String> {
        let host = snapshot.dump.plugins().find_map(|plugin| plugin.settings.sync_host());
        let install = host.and_then(|host| site.install_at(host));
        let module = match (&self.policy_sync, &self.cluster, install) {
            (Some(url), ..) => Pages::under(url)?.get("/filter.wasm", None, MODULE_LIMIT_MIB).await?,
            (None, Some(client), Some(install)) => read::module(client, install, MODULE_LIMIT_MIB).await?,
            _ => return Err("its address is not known".to_owned()),
        };
        Ok(Sha256::of(module).hex())
    }
}
