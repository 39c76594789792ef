//! Grants and sessions, enforced inside real Envoy with two workers.

mod audit;
mod bodies;
mod declared;
mod delivery;
mod reference;
mod routing;
mod settings;
mod startup;
