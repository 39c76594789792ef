//! The servers behind a gateway, and their policy. The same ones stand behind a real control plane's proxy
//! and behind its saved configuration.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;

use http::{Request, Response};
use http_body_util::{Either, Empty};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::{Value, json};
use toolgate_tests::manifests::{USER, grant, server};
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::upstream::{Seen, Upstream, whole};

pub const PAYMENTS: &str = "mcp-finance/payments";
pub const CANARY: &str = "mcp-finance/payments-canary";
pub const RECORDS: &str = "mcp-hr/records";
pub const NOTES: &str = "mcp-hr/notes";
pub const SITE: &str = "web/site";
pub const BLOG: &str = "web/blog";
const AUTHORIZER: &str = "web/authorizer";
const ISSUER: &str = "https://idp.example.test";

pub struct Servers {
    recording: BTreeMap<&'static str, Upstream>,
    echo: SocketAddr,
    signer: Signer,
}

impl Servers {
    pub async fn start() -> Self {
        let mut recording = BTreeMap::new();
        for id in [PAYMENTS, CANARY, RECORDS, NOTES, SITE, BLOG, AUTHORIZER] {
            recording.insert(id, Upstream::start().await);
        }
        recording[AUTHORIZER].answer(|_| {
            let mut allowed = whole("text/plain", "");
            allowed.headers_mut().insert("x-authorized", "notes".parse().unwrap());
            allowed
        });
        Self { recording, echo: echo().await, signer: Signer::new("RS256", "key-1") }
    }

    /// Each Service, with its server's address and its application protocol.
    pub fn services(&self) -> Vec<(&'static str, SocketAddr, &'static str)> {
        let recording = self.recording.iter().map(|(id, upstream)| (*id, upstream.address, "http"));
        recording
            .chain([("web/echo", self.echo, "http"), ("web/grpc-echo", self.echo, "kubernetes.io/h2c")])
            .collect()
    }

    /// The requests that the MCP servers and sites have had since the last call, each with its Service.
    pub fn take(&self) -> Vec<(&'static str, Seen)> {
        let seen = self
            .recording
            .iter()
            .flat_map(|(id, upstream)| upstream.take().into_iter().map(|seen| (*id, seen)));
        seen.filter(|(id, _)| *id != AUTHORIZER).collect()
    }

    pub fn jwks(&self) -> String {
        jwks(&[&self.signer])
    }

    /// A token of the user for `NOTES`. Routes can match on its claim `route`.
    pub fn bearer(&self, route: &str) -> String {
        let claims =
            json!({"iss": ISSUER, "aud": "notes", "sub": USER, "exp": 4_000_000_000_u64, "route": route});
        format!("Bearer {}", self.signer.sign(&claims))
    }

    /// The user may only read on `PAYMENTS` and `NOTES`. On `RECORDS`, which is the tenant's, the user may do anything.
    pub fn policy(&self) -> Vec<Value> {
        let oauth = json!({"mode": "oauth", "issuerURL": ISSUER, "audience": "notes", "jwks": self.jwks()});
        vec![
            server(PAYMENTS, json!({"services": ["payments-canary"]})),
            grant(PAYMENTS, "payments", json!({})),
            server(NOTES, json!({"auth": oauth, "ingressHost": "notes.example.test"})),
            grant(NOTES, "notes", json!({})),
            server(RECORDS, json!({"auth": {"groupsHeader": "X-Groups"}})),
            grant(RECORDS, "records", json!({"allowedSideEffects": ["read", "destructive"]})),
        ]
    }
}

/// A server that sends back what it receives as it arrives: a request's body, or an upgraded connection's bytes.
async fn echo() -> SocketAddr {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let answer = async |mut request: Request<Incoming>| {
        let Some(protocol) = request.headers().get("upgrade").cloned() else {
            return Ok::<_, Infallible>(Response::new(Either::Left(request.into_body())));
        };
        tokio::spawn(async move {
            let (mut from, mut to) =
                tokio::io::split(TokioIo::new(hyper::upgrade::on(&mut request).await.unwrap()));
            tokio::io::copy(&mut from, &mut to).await
        });
        let switching =
            Response::builder().status(101).header("connection", "upgrade").header("upgrade", protocol);
        Ok(switching.body(Either::Right(Empty::<bytes::Bytes>::new())).unwrap())
    };
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                let builder = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
                _ = builder
                    .serve_connection_with_upgrades(TokioIo::new(stream), hyper::service::service_fn(answer))
                    .await;
            });
        }
    });
    address
}
