//! What a server's `mode` and `enforceOn` make of a decision. Nothing else reads those two settings to decide on a request.

use crate::rules::Rules;
use crate::{ItemKind, Reason};

/// What a request is about, as far as `enforceOn` cares.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Matter {
    ToolCall,
    /// Connecting, lists, streams, prompts and resources.
    Other,
}

impl From<ItemKind> for Matter {
    fn from(kind: ItemKind) -> Self {
        match kind {
            ItemKind::Tool => Self::ToolCall,
            ItemKind::Prompt | ItemKind::Resource => Self::Other,
        }
    }
}

impl Rules {
    /// Whether the server's rules are applied to such requests at all.
    pub fn judges(&self, matter: Matter) -> bool {
        matter == Matter::ToolCall || !self.calls_only
    }

    /// Whether such a request is stopped when the rules refuse it. Otherwise it is at most audited.
    pub fn enforces(&self, matter: Matter) -> bool {
        !self.observe && self.judges(matter)
    }

    /// Whether a request is stopped for this reason, which may come from the evaluator or from a check before it.
    ///
    /// In observe mode, an OAuth server wants a sign-in all the same. A client signs in only after a 401, so without
    /// one there would be no callers to observe.
    pub fn enforces_refusal(&self, reason: Reason, is_identified: bool) -> bool {
        let must_sign_in = self.auth.oauth().is_some() && !is_identified;
        let is_never_observed =
            matches!(reason, Reason::InvalidToken | Reason::PolicyUnavailable | Reason::UnknownServer);
        !self.observe || must_sign_in || is_never_observed
    }

    /// Whether a caller must be identified for such a request. An identity is optional only in header mode, and only
    /// where the request is not judged.
    pub fn needs_an_identity(&self, matter: Matter) -> bool {
        !self.auth.mode.trusts_headers() || self.judges(matter)
    }
}
