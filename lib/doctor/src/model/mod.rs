//! What the checks know of a cluster. Nothing here makes a request.

pub mod envoy_proxy;
pub mod install;
pub mod objects;
pub mod plugin_settings;
pub mod proxy;
pub mod routes;
pub mod server;
pub mod service;
pub mod site;
