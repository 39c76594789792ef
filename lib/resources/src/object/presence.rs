//! Objects that are not simply there: those that are being deleted, and those that stand for a kind that cannot be read.

use serde_json::Map;
use toolgate_policy::teams;

use super::{Key, Object, ReadFrom};
use crate::digest::digest;
use crate::problem::Problems;
use crate::types::{BUILT_IN_ROLES, Kind};

/// The field of the warning that an object is being deleted.
pub const DELETION_FIELD: &str = "metadata.deletionTimestamp";

/// Only an object that is present permits anything. The others still restrict.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    Present,
    /// It has been deleted, and a finalizer holds it.
    Terminating,
    /// It stands for objects that may exist, of a kind that cannot be read.
    Unread,
}

impl Object {
    /// For an object that has a `deletionTimestamp`.
    pub fn terminating(mut self) -> Self {
        self.presence = Presence::Terminating;
        self.digest = digest(&(self.digest, "terminating"));
        self.problems.warn(
            DELETION_FIELD,
            "this object is being deleted, so it allows nothing; its restrictions hold until it is gone",
        );
        self
    }

    pub fn is_terminating(&self) -> bool {
        self.presence == Presence::Terminating
    }

    /// What takes the place of a cluster-wide kind that cannot be read. Like an object with an error, each of
    /// these restricts all that it might.
    pub fn stand_ins(kind: Kind) -> Vec<Self> {
        let names: &[&str] = match kind {
            Kind::Role => &BUILT_IN_ROLES,
            Kind::ClusterBinding | Kind::Team => &[teams::UNREAD],
            Kind::Server | Kind::Grant | Kind::Session | Kind::Binding | Kind::Policy => &[teams::UNREAD],
        };
        let stand_in = |name: &&str| {
            let empty =
                Self::read(Key::new(kind, "", name), None, Map::new().into(), ReadFrom::Cluster).object;
            let mut problems = Problems::default();
            problems.error("", effect_of_unread(kind));
            Self { presence: Presence::Unread, digest: digest(&(name, "unread")), problems, ..empty }
        };
        names.iter().map(stand_in).collect()
    }
}

/// What it means for calls that a cluster-wide kind cannot be read.
pub fn effect_of_unread(kind: Kind) -> String {
    let effect = match kind {
        Kind::Role => "no role allows anything, not even a built-in one",
        Kind::Team => "every caller's teams are unknown, and a deny for any team applies to everyone",
        Kind::ClusterBinding => "they give no role, and defaultDecision: allow lets nobody in",
        Kind::Server | Kind::Grant | Kind::Session | Kind::Binding | Kind::Policy => "they allow nothing",
    };
    format!("{kind} objects cannot be read, so {effect}")
}
