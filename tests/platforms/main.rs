//! toolgate under Istio and Envoy Gateway.
//!
//! The ignored tests run the real control planes, and need `make test-platforms`. The others run real Envoy
//! on the configuration that those generated, which is kept in `saved/`.

mod admission;
mod cases;
mod cluster;
mod control_planes;
mod credentials;
mod defaults;
mod delivery;
mod doctor;
mod gateways;
mod listeners;
mod load;
mod mesh;
mod other_traffic;
mod pages;
mod portal;
mod protection;
mod replay;
mod saved;
mod sdk;
mod servers;
mod service_account;
mod sidecar;
mod upgrade;
mod waypoint;
