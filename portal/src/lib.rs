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
mod seal;
pub mod settings;
mod web;

use std::sync::Arc;

use tokio::net::TcpListener;

pub use change_log::ChangeLog;
pub use context::Portal;
pub use seal::Sealer;
pub use web::routes;

const MAX_CONNECTIONS: usize = 2000;

/// Serves the API and the pages, and deletes old sessions, for ever.
pub async fn serve(portal: Arc<Portal>, listener: TcpListener) {
    let serving = policy_sync::serve::serve_routes(listener, web::router(&portal), MAX_CONNECTIONS);
    tokio::join!(serving, actions::cleanup::run(portal));
}
