//! What the `toolgate` command and the portal both do with a policy. It is not a stable interface.
//!
//! [`explain`] and [`matrix`] put the evaluator's answers into words. [`session`] and [`grant`] draft new objects.
//! Nothing here reads or writes a cluster.

pub mod call;
pub mod ending;
pub mod explain;
pub mod grant;
pub mod matrix;
pub mod session;
pub mod who;
