//! What the evaluator answers.

use crate::auth::Auth;
use crate::rules::{Origin, Tool};
use crate::{Claim, Reason, Session, Trust};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Decision<'a> {
    pub allowed: bool,
    /// The evaluator makes it false in observe mode, where a request is audited and forwarded whatever is decided.
    pub enforced: bool,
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
    /// What the refusal may rest on, besides the rules as they were written.
    pub cause: Option<Cause>,
    /// For an item that is hidden from the caller, the reason that the caller would get if there were no such item.
    pub reason_if_absent: Option<Reason>,
}

/// Something that makes the evaluator refuse because it cannot be sure.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    BrokenObject,
    /// The caller came without its groups, or without its roles.
    MissingClaim(Claim),
    TypedAgent,
    /// One of the caller's names may be several, run together.
    JoinedNames,
    /// A condition tests a path that a server could take for another.
    AmbiguousPath,
    /// Matching the items with the rules has passed its limit.
    TooMuchWork,
}

impl Cause {
    /// What happened and what to change, in words that fit both the caller and the server's owner.
    pub fn explanation(self, auth: &Auth) -> String {
        match self {
            Self::BrokenObject => {
                "A grant, role or policy of this server has an error, is being deleted or cannot be read, or its \
                 file was emptied, so it restricts all that it might. The server's owner can find it with \
                 `toolgate check`, or in policy-sync's log."
                    .to_owned()
            }
            Self::MissingClaim(list) if auth.oauth().is_some() => format!(
                "The token has no claim for {list}, so they are unknown, and a rule depends on them. Have the issuer \
                 send the claim. If it leaves the claim out only for someone who has none, the server's owner can set \
                 auth.omitsEmpty: [{list}].",
                list = list.as_str()
            ),
            Self::MissingClaim(list) => format!(
                "This server is not told the caller's {list}, so they are unknown, and a rule depends on them. Its \
                 owner can set auth.{list}Header in header mode, or auth.omitsEmpty: [{list}] if callers have none.",
                list = list.as_str()
            ),
            Self::TypedAgent => {
                "A rule depends on the agent, and nothing verifies the agent's name in a key from the \
                                 portal. Use the agent's own credential."
                    .to_owned()
            }
            Self::AmbiguousPath => "A condition tests a path that has a `..` segment, or a spelling that servers read in \
                                    different ways. Send the path in its plain form."
                .to_owned(),
            Self::TooMuchWork => "Matching the request with the server's rules takes more work than the limit of 20 million \
                                  comparisons. Name fewer or shorter items."
                .to_owned(),
            Self::JoinedNames => {
                "One of the caller's groups, roles or teams may be several names run together, and a \
                                  rule depends on one of those. Send each name as an entry of its own. If it is one name, \
                                  the server's owner can reword the rule."
                    .to_owned()
            }
        }
    }
}

impl Decision<'_> {
    pub fn refused(reason: Reason) -> Self {
        Self { reason, ..Self::unchecked() }
    }

    /// Where a decision starts, before any check has run: it allows nothing, and has no reason to refuse yet.
    pub fn unchecked() -> Self {
        Self {
            allowed: false,
            enforced: true,
            reason: Reason::Allowed,
            by: None,
            session: None,
            tool: None,
            required_trust: None,
            admin_trust: None,
            effective_trust: None,
            cause: None,
            reason_if_absent: None,
        }
    }

    /// The HTTP status, with 200 for a message that is forwarded.
    pub fn status(&self) -> u16 {
        if self.allowed { 200 } else { self.reason.status() }
    }
}
