//! Why a server that is declared takes no requests, and the limits that can close one.

use serde::{Deserialize, Serialize};

/// One server's rules travel whole, and Envoy takes no more than 32 MB in a reply.
pub const MAX_RULES_BYTES: usize = 24 << 20;
pub const MAX_NAMESPACE_BYTES: usize = 64 << 20;
pub const MAX_BINDINGS_BYTES: usize = 8 << 20;
/// The most sessions in one bucket, which is always sent whole. Only names that were chosen to collide come
/// near this limit.
pub const MAX_BUCKET: usize = 1024;

/// A closed server is delivered with this and its `services` alone, so that a filter still knows it is declared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Closure {
    Error,
    BeingDeleted,
    /// It has changed while policy-sync may only narrow the policy.
    PendingChange,
    FilterTooOld,
    RulesTooLarge,
    SessionsCollide,
    NamespaceTooLarge,
    PolicyTooLarge,
    BindingsTooLarge,
}

/// The cause, as a clause that follows "the server is closed:".
impl std::fmt::Display for Closure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Error => f.write_str("its MCPServer has an error, which `toolgate check` shows"),
            Self::BeingDeleted => f.write_str("its MCPServer is being deleted"),
            Self::PendingChange => {
                f.write_str("a change to it is waiting until policy-sync has read all of the policy")
            }
            Self::FilterTooOld => f.write_str("this proxy's filter is too old to read its rules"),
            Self::RulesTooLarge => write!(f, "its rules pass the limit of {} MiB", MAX_RULES_BYTES >> 20),
            Self::SessionsCollide => {
                write!(f, "the names of its sessions pass the limit of {MAX_BUCKET} in one hash bucket")
            }
            Self::NamespaceTooLarge => write!(
                f,
                "it is among the largest in a namespace whose rules and sessions pass the limit of {} MiB",
                MAX_NAMESPACE_BYTES >> 20
            ),
            Self::PolicyTooLarge => f.write_str(
                "it is among the largest in one of the largest namespaces, and all namespaces together pass \
                 policy-sync's --max-policy-mib",
            ),
            Self::BindingsTooLarge => write!(
                f,
                "cluster bindings reach it, and all of those together pass the limit of {} MiB",
                MAX_BINDINGS_BYTES >> 20
            ),
        }
    }
}
