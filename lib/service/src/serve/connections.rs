//! Accepts connections, and bounds their number and the memory that each takes.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::pin::pin;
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

/// The size to which a connection's buffers may grow from hyper's 8 KiB, and so that of the largest request head.
const BUFFER_BYTES: usize = 16 << 10;
/// A connection that sends no request for this long is closed.
const IDLE: Duration = Duration::from_secs(60);
const HANDSHAKE: Duration = Duration::from_secs(10);

/// How many connections may be open, and the metrics that count them.
pub struct ConnectionLimit {
    pub most: usize,
    pub open: Gauge,
    pub refused: Counter,
}

impl ConnectionLimit {
    pub(super) fn of(most: usize) -> Self {
        Self { most, open: Gauge::default(), refused: Counter::default() }
    }

    /// Counts one more connection, if there is room for it.
    fn admit(&self) -> Option<Counted> {
        if self.open.get() < self.most as i64 {
            return Some(Counted::in_gauge(&self.open));
        }
        if self.refused.inc().is_multiple_of(10_000) {
            tracing::warn!(
                "refusing connections past {}: add replicas, or raise --max-connections",
                self.most
            );
        }
        None
    }
}

/// Adds one to a gauge until it is dropped.
pub struct Counted(Gauge);

impl Counted {
    pub fn in_gauge(gauge: &Gauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

/// The connection on which a request came. Each request has it as the extension `Arc<Connection>`.
pub struct Connection {
    pub peer: IpAddr,
    pub opened: Instant,
    aborted: Notify,
}

impl Connection {
    /// Closes the connection at once, even in the middle of a response.
    pub fn abort(&self) {
        self.aborted.notify_one();
    }
}

/// Runs for ever. A connection past the limit is closed at once, so that its client tries another replica.
pub(super) async fn accept(
    listener: TcpListener,
    tls: Option<Tls>,
    routes: Router,
    limit: &ConnectionLimit,
    stop: impl Future<Output = ()> + Clone + Send + 'static,
) {
    tune(&listener);
    // This builds each route once. axum would otherwise build it for each request.
    let routes = routes.with_state(());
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
        let Some(counted) = limit.admit() else { continue };
        let connection = Arc::new(Connection {
            peer: peer.ip().to_canonical(),
            opened: Instant::now(),
            aborted: Notify::new(),
        });
        let routes = routes.clone();
        let stop = stop.clone();
        // These are two separate tasks, because one that could do both would take the memory of the larger.
        match tls.clone() {
            None => tasks.spawn(serve(stream, routes, connection, stop, counted)),
            Some(tls) => tasks.spawn(async move {
                if let Ok(Ok(stream)) = timeout(HANDSHAKE, tls.acceptor.accept(stream)).await {
                    serve(stream, routes, connection, stop, counted).await;
                }
            }),
        };
    }
}

/// Serves one connection. Once `stop` resolves, the request in flight is its last.
async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    routes: Router,
    connection: Arc<Connection>,
    stop: impl Future<Output = ()>,
    _counted: Counted,
) {
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(|mut request: hyper::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(connection.clone());
        routes.call(request)
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE).max_buf_size(BUFFER_BYTES);
    // With this, hyper sends a body from where it is, and does not copy it into the connection's buffer.
    http.writev(true);
    let mut serving = pin!(http.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        biased;
        _ = serving.as_mut() => return,
        () = connection.aborted.notified() => return,
        () = stop => serving.as_mut().graceful_shutdown(),
    }
    tokio::select! {
        _ = serving => {}
        () = connection.aborted.notified() => {}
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
    // The kernel would otherwise take a copy of each large response for each slow reader, and count it as our memory.
    #[cfg(target_os = "linux")]
    let _ = socket.set_tcp_notsent_lowat(64 << 10);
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
