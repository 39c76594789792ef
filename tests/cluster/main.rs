//! toolgate on Kubernetes: a real API server, policy-sync, real Envoy, the chart and the shipped set-ups.

mod access;
mod blanks;
mod chart;
mod crd_upgrade;
mod faults;
mod freshness;
mod gitops;
mod module_server;
mod platforms;
mod proxies;
mod rate_limit;
mod reference;
mod restore;
mod rig;
mod roles;
mod service;
mod source;
mod status;
mod terminating;
mod unread_kinds;
