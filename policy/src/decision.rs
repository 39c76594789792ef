//! What the evaluator answers.

use crate::rules::{Origin, Tool};
use crate::{Reason, Session, Trust};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Decision<'a> {
    pub allowed: bool,
    /// Why the action was refused. If only the server's default allowed it, this is the reason that would
    /// have refused it.
    pub reason: Reason,
    /// The forbid that applied, or else the permit that passed the most checks.
    pub by: Option<&'a Origin>,
    /// The caller's session, live or not.
    pub session: Option<&'a Session>,
    pub tool: Option<&'a Tool>,
    pub required_trust: Option<Trust>,
    pub admin_trust: Option<Trust>,
    pub effective_trust: Option<Trust>,
}

impl Decision<'_> {
    pub fn refused(reason: Reason) -> Self {
        Self {
            allowed: false,
            reason,
            by: None,
            session: None,
            tool: None,
            required_trust: None,
            admin_trust: None,
            effective_trust: None,
        }
    }

    /// The HTTP status, with 200 for a message that is forwarded.
    pub fn status(&self) -> u16 {
        if self.allowed { 200 } else { self.reason.status() }
    }
}
