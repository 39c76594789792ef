//! Serves another program's routes until it stops, and then lets the requests in flight finish.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures::FutureExt;
use tokio::net::TcpListener;

use super::connections::{self, Connection, Handler, Limit, Stream};

/// As [`super::serve_routes`] until `stop` resolves. From then on, each connection is closed as soon as it has no
/// request to answer. This returns when none is left, so the caller sets the limit on time.
pub async fn serve_routes_until(
    listener: TcpListener,
    routes: Router,
    max_connections: usize,
    stop: impl Future<Output = ()> + Send + 'static,
) {
    let stop = stop.boxed().shared();
    let limit = Limit::of(max_connections);
    let handler = Draining { routes, stop: stop.clone() };
    let drained = async {
        stop.await;
        while limit.open.get() > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::select! {
        () = connections::accept(listener, None, handler, &limit) => {}
        () = drained => {}
    }
}

#[derive(Clone)]
struct Draining<F> {
    routes: Router,
    stop: F,
}

impl<F: Future<Output = ()> + Clone + Send + Sync + 'static> Handler for Draining<F> {
    async fn serve(&self, stream: impl Stream, connection: &Arc<Connection>) {
        connections::serve_http(&self.routes, stream, connection, self.stop.clone()).await;
    }
}
