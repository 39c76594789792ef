//! Accepts connections, and bounds their number and the memory that each takes.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::tls::Tls;
use crate::metrics::Counted;

/// The size of a connection's buffer, and so of the largest request head.
pub const BUFFER_BYTES: usize = 16 << 10;
/// A connection that sends no request for this long is closed.
pub const IDLE: Duration = Duration::from_secs(60);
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

/// Serves the connections of one listener.
pub trait Handler: Clone + Send + Sync + 'static {
    fn serve(&self, stream: impl Stream, connection: &Arc<Connection>) -> impl Future<Output = ()> + Send;
}

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for T {}

impl Handler for Router {
    async fn serve(&self, stream: impl Stream, connection: &Arc<Connection>) {
        serve_http(self, stream, connection, std::future::pending()).await;
    }
}

/// Once `stop` resolves, the request in flight is the connection's last.
pub async fn serve_http(
    routes: &Router,
    stream: impl Stream,
    connection: &Arc<Connection>,
    stop: impl Future<Output = ()>,
) {
    let routes = TowerToHyperService::new(routes.clone());
    let service = service_fn(|mut request: hyper::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(connection.clone());
        routes.call(request)
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE).max_buf_size(BUFFER_BYTES).writev(true);
    let mut serving = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        biased;
        _ = serving.as_mut() => return,
        () = stop => serving.as_mut().graceful_shutdown(),
    }
    _ = serving.await;
}

/// Runs for ever. A connection past the limit is closed at once, so that its filter tries another replica.
pub async fn accept(listener: TcpListener, tls: Option<Tls>, handler: impl Handler, limit: &Limit) {
    tune(&listener);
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
        let connection =
            Connection { peer: peer.ip().to_canonical(), opened: Instant::now(), abort: Notify::new() };
        let (counted, handler) = (Counted::in_gauge(&limit.open), handler.clone());
        // Two separate tasks, because one that could do both would take the memory of the larger.
        match tls.clone() {
            None => tasks.spawn(serve(stream, handler, connection, counted)),
            Some(tls) => tasks.spawn(async move {
                if let Ok(Ok(stream)) = timeout(HANDSHAKE, tls.acceptor.accept(stream)).await {
                    serve(stream, handler, connection, counted).await;
                }
            }),
        };
    }
}

/// Listens on the address, for the runtime that is current.
pub fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    tune(&socket);
    socket.bind(address)?;
    // A whole fleet may connect at once, and a connection that overflows the queue is retried only after a second.
    socket.listen(4096)
}

/// Each connection that arrives afterwards inherits these options.
fn tune(listener: &impl AsFd) {
    let socket = SockRef::from(listener);
    _ = socket.set_tcp_nodelay(true);
    // The kernel would otherwise take a copy of each page for each slow reader, and count it as our memory.
    #[cfg(target_os = "linux")]
    let _ = socket.set_tcp_notsent_lowat(64 << 10);
}

async fn serve(stream: impl Stream, handler: impl Handler, connection: Connection, _counted: Counted) {
    let connection = Arc::new(connection);
    tokio::select! {
        () = handler.serve(stream, &connection) => {}
        () = connection.abort.notified() => {}
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_connection_has_its_listeners_options() {
        let listener = listen("127.0.0.1:0".parse().unwrap()).unwrap();
        let _client = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (stream, _) = listener.accept().await.unwrap();
        assert!(stream.nodelay().unwrap());
        assert_eq!(SockRef::from(&stream).tcp_notsent_lowat().unwrap(), 64 << 10);
    }
}
