//! Serves HTTP/1.1, plain or over TLS, with bounds on the number of connections and on the memory that each takes.

mod connections;
mod tls;

use std::future::pending;
use std::time::Duration;

use axum::Router;
use connections::accept;
pub use connections::{Connection, ConnectionLimit, Counted, listen};
use futures::FutureExt;
pub use tls::Tls;
use tokio::net::TcpListener;

/// Serves plain HTTP for ever.
pub async fn serve_routes(listener: TcpListener, routes: Router, max_connections: usize) {
    serve_routes_within(listener, None, routes, &ConnectionLimit::of(max_connections)).await;
}

/// Serves for ever, within a limit that other listeners may share.
pub async fn serve_routes_within(
    listener: TcpListener,
    tls: Option<Tls>,
    routes: Router,
    limit: &ConnectionLimit,
) {
    accept(listener, tls, routes, limit, pending()).await;
}

/// As [`serve_routes`] until `stop` resolves. From then on, each connection is closed as soon as it has no
/// request to answer. This returns when none is left, so the caller sets the limit on time.
pub async fn serve_routes_until(
    listener: TcpListener,
    routes: Router,
    max_connections: usize,
    stop: impl Future<Output = ()> + Send + 'static,
) {
    let stop = stop.boxed().shared();
    let limit = ConnectionLimit::of(max_connections);
    let drained = async {
        stop.clone().await;
        while limit.open.get() > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::select! {
        () = accept(listener, None, routes, &limit, stop.clone()) => {}
        () = drained => {}
    }
}
