//! Accepts connections, and bounds their number and the memory that each takes.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::tls::Tls;
use crate::metrics::Counted;

/// The size of a connection's buffer, and so of the largest request head.
const BUFFER_BYTES: usize = 16 << 10;
/// A connection that sends no request for this long is closed.
const IDLE: Duration = Duration::from_secs(60);
const HANDSHAKE: Duration = Duration::from_secs(10);

pub struct Limit {
    pub most: usize,
    pub open: Gauge,
    pub refused: Counter,
}

impl Limit {
    pub fn of(most: usize) -> Self {
        Self { most, open: Gauge::default(), refused: Counter::default() }
    }
}

/// The connection on which a request came.
pub struct Connection {
    pub peer: IpAddr,
    pub opened: Instant,
    /// Closes it at once.
    pub abort: Notify,
}

/// Runs for ever. A connection past the limit is closed at once, so that its filter tries another replica.
pub async fn accept(listener: TcpListener, tls: Option<Tls>, routes: Router, limit: &Limit) {
    let mut tasks = JoinSet::new();
    loop {
        while tasks.try_join_next().is_some() {}
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::error!("cannot accept a connection: {error}");
                sleep(Duration::from_secs(1)).await;
                continue;
            }
        };
        if limit.open.get() >= limit.most as i64 {
            if limit.refused.inc().is_multiple_of(10_000) {
                tracing::warn!(
                    "refusing connections past {}: add replicas, or raise --max-connections",
                    limit.most
                );
            }
            continue;
        }
        tune(&stream);
        let connection =
            Connection { peer: peer.ip().to_canonical(), opened: Instant::now(), abort: Notify::new() };
        let (counted, routes) = (Counted::in_gauge(&limit.open), routes.clone());
        // Two separate tasks, because one that could do both would take the memory of the larger.
        match tls.clone() {
            None => tasks.spawn(serve(stream, routes, connection, counted)),
            Some(tls) => tasks.spawn(async move {
                if let Ok(Ok(stream)) = timeout(HANDSHAKE, tls.acceptor.accept(stream)).await {
                    serve(stream, routes, connection, counted).await;
                }
            }),
        };
    }
}

fn tune(stream: &TcpStream) {
    _ = stream.set_nodelay(true);
    // The kernel would otherwise take a copy of each page for each slow reader, and count it as our memory.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(stream).set_tcp_notsent_lowat(64 << 10);
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    routes: Router,
    connection: Connection,
    _counted: Counted,
) {
    let (connection, routes) = (Arc::new(connection), TowerToHyperService::new(routes));
    let service = service_fn(|mut request: hyper::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(connection.clone());
        routes.call(request)
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE).max_buf_size(BUFFER_BYTES).writev(true);
    tokio::select! {
        _ = http.serve_connection(TokioIo::new(stream), service) => {}
        () = connection.abort.notified() => {}
    }
}
