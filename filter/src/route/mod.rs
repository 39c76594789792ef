//! Which server a request is for, going by Envoy's route.

mod cluster_name;
pub mod destination;
