//! The portal, where people give and withdraw consent, make teams, and find and share servers.
//!
//! It has no database, and no part in any call. A request goes through these modules, in order:
//!
//! 1. `web` finds out which `person` is asking, and reads the input of an API route or a page.
//! 2. `actions` decides what that person may see and do. It reads a `mirror` of the policy that the filters have.
//! 3. [`objects`] writes each change to the cluster or to a folder, and `change_log` records it.
//!
//! This is not a stable interface. The routes are.

mod actions;
mod change_log;
mod context;
mod failure;
mod mirror;
pub mod objects;
mod oidc;
mod person;
mod quota;
mod seal;
pub mod settings;
mod web;

use std::sync::Arc;
use std::time::Duration;

pub use change_log::ChangeLog;
pub use context::Portal;
use futures::FutureExt;
pub use mirror::{Mirror, UntilFiltersFollow};
pub use seal::Sealer;
use tokio::net::TcpListener;
pub use web::routes;

const MAX_CONNECTIONS: usize = 2000;
/// It is longer than a write waits to come into force, and shorter than Kubernetes waits for a pod to stop.
const LONGEST_DRAIN: Duration = Duration::from_secs(15);

/// Serves the API and the pages, and deletes old sessions, until `stop` resolves. It returns once the work in flight
/// has finished, for which the portal's mirror must still be fed.
pub async fn serve(
    portal: Arc<Portal>,
    listener: TcpListener,
    stop: impl Future<Output = ()> + Send + 'static,
) {
    let stop = stop.boxed().shared();
    let drained = async {
        let routes = web::router(&portal);
        toolgate_service::serve::serve_routes_until(listener, routes, MAX_CONNECTIONS, stop.clone()).await;
        portal.until_idle().await;
    };
    let overdue = stop.clone().then(|()| tokio::time::sleep(LONGEST_DRAIN));
    tokio::select! {
        () = drained => {}
        () = actions::cleanup::run(portal.clone()) => {}
        () = overdue => tracing::warn!("stopping with requests that have not finished"),
    }
}
