//! Serves the Wasm module by itself, and waits until a URL serves it. The chart runs both before it attaches a proxy.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use axum::Router;
use axum::http::header;
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::time::{sleep, timeout};
use toolgate_service::termination;
use url::Url;

use crate::{MODULE, module_sha256};

/// How long a download that has begun may go on after SIGTERM.
const DRAIN_LIMIT: Duration = Duration::from_secs(10);
/// A Service with no ready pod can drop packets instead of refusing them.
const CONNECT_LIMIT: Duration = Duration::from_secs(2);
const ATTEMPT_LIMIT: Duration = Duration::from_secs(20);
const RETRY_EVERY: Duration = Duration::from_millis(250);

pub(crate) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    Router::new()
        .route("/filter.wasm", get(async || ([(header::CONTENT_TYPE, "application/wasm")], MODULE)))
        .route("/healthz", get(async || "ok\n"))
}

/// Serves `/filter.wasm` and `/healthz` until the process is told to stop.
pub async fn serve(address: SocketAddr) -> anyhow::Result<()> {
    let stop_accepting = termination()?;
    let stop = termination()?;
    let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    eprintln!("serving the module {} at http://{}/filter.wasm", module_sha256(), listener.local_addr()?);

    tokio::select! {
        served = axum::serve(listener, routes()).with_graceful_shutdown(stop_accepting) => Ok(served?),
        () = async { stop.await; sleep(DRAIN_LIMIT).await } => Ok(()),
    }
}

/// Returns once `url` serves the module that this program was built with, and fails after `limit`.
pub async fn wait_for(url: &Url, limit: Duration) -> anyhow::Result<()> {
    ensure!(matches!(url.scheme(), "http" | "https"), "--wait-for {url}: give an http or https URL");
    let client = reqwest::Client::builder()
        .no_proxy()
        .connect_timeout(CONNECT_LIMIT)
        .timeout(ATTEMPT_LIMIT)
        .build()?;
    let mut cause = "it did not answer".to_owned();
    let attempts = async {
        while let Err(error) = check(&client, url).await {
            let latest = format!("{error:#}");
            if latest != cause {
                eprintln!("waiting for {url}: {latest}");
                cause = latest;
            }
            sleep(RETRY_EVERY).await;
        }
    };
    if timeout(limit, attempts).await.is_err() {
        bail!("{url} did not serve the module {} within {} s: {cause}", module_sha256(), limit.as_secs());
    }
    eprintln!("{url} serves the module {}", module_sha256());
    Ok(())
}

async fn check(client: &reqwest::Client, url: &Url) -> anyhow::Result<()> {
    const DIFFERENT: &str = "it serves a different module. If an image's tag was reused, give the new image its own tag or digest";
    let mut response = client.get(url.clone()).send().await.map_err(reqwest::Error::without_url)?;
    ensure!(response.status().is_success(), "it answered {}", response.status());
    let mut expected = MODULE;
    while let Some(chunk) = response.chunk().await? {
        expected = expected.strip_prefix(&*chunk).context(DIFFERENT)?;
    }
    ensure!(expected.is_empty(), DIFFERENT);
    Ok(())
}
