//! A stand-in for an MCP server, over HTTP/1.1 and HTTP/2. It records each byte as it arrives.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{HeaderMap, Method, Request, Response};
use http_body_util::channel::{Channel, Sender};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

pub type Body = BoxBody<Bytes, Infallible>;
type Handler = Arc<dyn Fn(&Seen) -> Response<Body> + Send + Sync>;

#[derive(Clone, Debug, Default)]
pub struct Seen {
    pub method: Method,
    /// With its query.
    pub path: String,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    pub trailers: HeaderMap,
}

impl Seen {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| std::str::from_utf8(value.as_bytes()).unwrap())
    }
}

struct Shared {
    seen: Mutex<Vec<Arc<Mutex<Seen>>>>,
    handler: Mutex<Handler>,
}

pub struct Upstream {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    _server: JoinSet<()>,
}

impl Upstream {
    /// It answers every request with an empty result, until told otherwise.
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let shared = Arc::new(Shared { seen: Mutex::default(), handler: Mutex::new(Arc::new(empty_result)) });
        let (address, mut server, state) = (listener.local_addr().unwrap(), JoinSet::new(), shared.clone());
        server.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                let state = state.clone();
                let service = hyper::service::service_fn(move |request| handle(state.clone(), request));
                let builder = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
                connections
                    .spawn(async move { _ = builder.serve_connection(TokioIo::new(stream), service).await });
                while connections.try_join_next().is_some() {}
            }
        });
        Self { address, shared, _server: server }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// `handler` is called once a request's body is complete.
    pub fn answer(&self, handler: impl Fn(&Seen) -> Response<Body> + Send + Sync + 'static) {
        *self.shared.handler.lock().unwrap() = Arc::new(handler);
    }

    /// As [`Self::take`], but the requests stay, so that more of their bodies can be seen later.
    pub fn peek(&self) -> Vec<Seen> {
        self.shared.seen.lock().unwrap().iter().map(|seen| seen.lock().unwrap().clone()).collect()
    }

    /// Every request whose headers have arrived since the last call, with as much of its body as has.
    pub fn take(&self) -> Vec<Seen> {
        self.shared.seen.lock().unwrap().drain(..).map(|seen| seen.lock().unwrap().clone()).collect()
    }
}

async fn handle(shared: Arc<Shared>, request: Request<Incoming>) -> Result<Response<Body>, hyper::Error> {
    let (head, mut body) = request.into_parts();
    let path = head.uri.path_and_query().map(ToString::to_string).unwrap_or_default();
    let seen =
        Arc::new(Mutex::new(Seen { method: head.method, path, headers: head.headers, ..Seen::default() }));
    shared.seen.lock().unwrap().push(seen.clone());
    while let Some(frame) = body.frame().await {
        match frame?.into_data() {
            Ok(data) => seen.lock().unwrap().body.extend_from_slice(&data),
            Err(frame) => seen.lock().unwrap().trailers = frame.into_trailers().unwrap_or_default(),
        }
    }
    let handler = shared.handler.lock().unwrap().clone();
    Ok(handler(&seen.lock().unwrap()))
}

fn empty_result(seen: &Seen) -> Response<Body> {
    let request: Value = serde_json::from_slice(&seen.body).unwrap_or_default();
    whole("application/json", json!({"jsonrpc": "2.0", "id": request.get("id"), "result": {}}).to_string())
}

/// A 200 with a content length.
pub fn whole(content_type: &str, body: impl Into<Bytes>) -> Response<Body> {
    Response::builder().header("content-type", content_type).body(Full::new(body.into()).boxed()).unwrap()
}

/// A 200 whose body is what is sent on the channel.
pub fn streamed(content_type: &str) -> (Sender<Bytes>, Response<Body>) {
    let (sender, body) = Channel::new(64);
    (sender, Response::builder().header("content-type", content_type).body(body.boxed()).unwrap())
}
