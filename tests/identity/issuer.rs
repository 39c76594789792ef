//! A stand-in for an identity provider on loopback. It serves what a test puts at each path.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use http::StatusCode;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use toolgate_tests::pki::Authority;
use toolgate_tests::process::Process;
use toolgate_tests::upstream::{Upstream, streamed, whole};

use crate::bearer::oauth;

#[derive(Clone)]
pub enum Page {
    Json(String),
    Status(StatusCode),
    Redirect(String),
    /// The body never comes.
    Hang,
}

#[derive(Default)]
struct Site {
    pages: HashMap<String, Page>,
    asked: Vec<String>,
}

pub struct Issuer {
    origin: String,
    site: Arc<Mutex<Site>>,
    server: Upstream,
    tls: JoinSet<()>,
}

impl Issuer {
    pub async fn plain() -> Self {
        let (server, site) = (Upstream::start().await, Arc::<Mutex<Site>>::default());
        let (shared, held) = (site.clone(), Mutex::new(Vec::new()));
        server.answer(move |seen| {
            let mut site = shared.lock().unwrap();
            site.asked.push(seen.path.clone());
            let mut response = whole("text/plain", "a private error page");
            match site.pages.get(&seen.path).cloned().unwrap_or(Page::Status(StatusCode::NOT_FOUND)) {
                Page::Json(body) => response = whole("application/json", body),
                Page::Status(status) => *response.status_mut() = status,
                Page::Redirect(to) => {
                    *response.status_mut() = StatusCode::FOUND;
                    response.headers_mut().insert("location", to.parse().unwrap());
                }
                Page::Hang => {
                    let (sender, endless) = streamed("application/json");
                    held.lock().unwrap().push(sender);
                    response = endless;
                }
            }
            response
        });
        Self { origin: server.url(""), site, server, tls: JoinSet::new() }
    }

    pub async fn https(authority: &Authority) -> Self {
        let (certificate, key) = authority.issue(&[]);
        let key = PrivatePkcs8KeyDer::from(key.serialize_der());
        toolgate_service::init_tls();
        let config =
            rustls::ServerConfig::builder_with_provider(CryptoProvider::get_default().unwrap().clone());
        let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let config = config.with_single_cert(vec![certificate.der().clone()], key.into()).unwrap();
        let (acceptor, listener) =
            (TlsAcceptor::from(Arc::new(config)), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let mut issuer =
            Self { origin: format!("https://{}", listener.local_addr().unwrap()), ..Self::plain().await };
        let behind = issuer.server.address;
        issuer.tls.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let handshake = acceptor.accept(stream);
                connections.spawn(async move {
                    tokio::io::copy_bidirectional(
                        &mut handshake.await?,
                        &mut TcpStream::connect(behind).await?,
                    )
                    .await
                });
            }
        });
        issuer
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}{path}", self.origin)
    }

    pub fn put(&self, path: &str, page: Page) {
        self.site.lock().unwrap().pages.insert(path.to_owned(), page);
    }

    /// Puts at `path` the metadata of the issuer at `issuer`, whose keys are at `/keys`.
    pub fn describe(&self, path: &str, issuer: &str) {
        self.put(
            path,
            Page::Json(json!({"issuer": self.url(issuer), "jwks_uri": self.url("/keys")}).to_string()),
        );
    }

    /// How many requests there have been for paths that hold `part`.
    pub fn asked(&self, part: &str) -> usize {
        self.site.lock().unwrap().asked.iter().filter(|path| path.contains(part)).count()
    }

    /// The spec of a server that trusts the issuer at `path`. With `keys`, there is no discovery.
    pub fn trusted(&self, path: &str, keys: Option<&str>) -> Value {
        let keys = keys.map(|path| self.url(path));
        json!({"auth": oauth(json!({"issuerURL": self.url(path), "jwks": null, "jwksURI": keys}))})
    }

    /// Waits for policy-sync to say why it has no fresh keys of the issuer at `path`.
    pub async fn trouble(&self, sync: &mut Process, path: &str) -> String {
        sync.line_with(&format!(r#""issuer":"{}""#, self.url(path))).await
    }
}
