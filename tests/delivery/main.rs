//! Delivery to many filters, through faults, and among tenants.

mod damaged_files;
mod files;
mod fleet;
mod outages;
#[allow(dead_code, reason = "these tests need only a part of it")]
#[path = "../cluster/rig.rs"]
mod rig;
mod spellings;
mod stuck;
mod tenants;
mod tls;
mod versions;
mod who_has_what;
