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
/// It is displayed as a clause that follows "the server is closed:".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Closure {
    #[error("its MCPServer has an error, which `toolgate check` shows")]
    Error,
    #[error("its MCPServer is being deleted")]
    BeingDeleted,
    /// It has changed while policy-sync may only narrow the policy.
    #[error("a change to it is waiting until policy-sync has read all of the policy")]
    PendingChange,
    #[error("this proxy's filter is too old to read its rules")]
    FilterTooOld,
    #[error("its rules pass the limit of {} MiB", MAX_RULES_BYTES >> 20)]
    RulesTooLarge,
    #[error("the names of its sessions pass the limit of {MAX_BUCKET} in one hash bucket")]
    SessionsCollide,
    #[error(
        "it is among the largest in a namespace whose rules and sessions pass the limit of {} MiB",
        MAX_NAMESPACE_BYTES >> 20
    )]
    NamespaceTooLarge,
    #[error(
        "it is among the largest in one of the largest namespaces, and all namespaces together pass \
         policy-sync's --max-policy-mib"
    )]
    PolicyTooLarge,
    #[error("cluster bindings reach it, and all of those together pass the limit of {} MiB", MAX_BINDINGS_BYTES >> 20)]
    BindingsTooLarge,
}
