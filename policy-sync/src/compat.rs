//! Paths that version 0.1.0 made public, for items that have since moved. New code should use the new paths.

pub use toolgate_resources::{catalog, crds, object, problem, report, types as resources};

pub mod hub {
    pub use crate::store::{Store as Hub, *};
}

pub mod manifest {
    pub use toolgate_resources::is_dns_name;
    pub use toolgate_resources::manifest::*;
}

pub mod render {
    pub use toolgate_resources::render::{Closed, MAX_RULES_BYTES, auth, rules};
    pub use toolgate_resources::{Options, condition};

    pub mod roles {
        pub use toolgate_resources::render::roles::*;
        pub use toolgate_resources::types::IGNORE_VISIBILITY;
    }
}
