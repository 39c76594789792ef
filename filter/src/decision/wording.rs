//! Puts the evaluator's refusal into words that the caller can act on.

use toolgate_mcp::judge::Judge;
use toolgate_policy::auth::Mode;
use toolgate_policy::{Claim, Decision, Fact, Reason};

use crate::refusal::Refusal;

pub(crate) trait Wording {
    fn refusal(&self, decision: &Decision<'_>) -> Option<Refusal>;
    fn scopes_to_ask_for(&self, decision: &Decision<'_>) -> Vec<String>;
    fn unknown_claims(&self) -> String;
}
impl Wording for Judge<'_> {
    /// `None` if the decision allows.
    fn refusal(&self, decision: &Decision<'_>) -> Option<Refusal> {
        // The caller cannot tell an item that is hidden from one that does not exist. The audit has the true reason.
        let reason = decision.reason_if_absent.unwrap_or(decision.reason);
        let auth = &self.server.rules().auth;
        (!decision.allowed).then(|| match reason {
            Reason::InsufficientScope if self.caller.by_key => {
                let sentence = "A session key has no scopes. Sign in, and send an access token.";
                Refusal { scopes: self.scopes_to_ask_for(decision), ..Refusal::new(reason, sentence) }
            }
            Reason::InsufficientScope => {
                Refusal { scopes: self.scopes_to_ask_for(decision), ..reason.into() }
            }
            Reason::MissingSession if self.server.rules().consent_by_link => Refusal::new(
                reason,
                "This server needs a consented session, which only its admin can make for this caller.",
            ),
            Reason::MissingSession if !matches!(auth.mode, Mode::Mtls { .. }) => {
                let header = &auth.headers.session;
                Refusal::new(
                    reason,
                    format!("This server needs a consented session. Send its ID in the header {header}."),
                )
            }
            Reason::TrustTooLow if self.caller.by_key && decision.admin_trust >= decision.required_trust => Refusal::new(
                reason,
                "The key's session consents to too little trust. Get a key with more, or raise the adapter's --trust.",
            ),
            _ if self.evaluator.ran_out() => {
                let cause =
                    "Its conditions take more steps than their budget, so send fewer or smaller arguments.";
                Refusal::new(reason, format!("{} {cause}", reason.advice()))
            }
            _ if let Some(cause) = decision.cause.filter(|_| may_follow_from_unknown_claims(reason)) => {
                Refusal::new(reason, format!("{} {}", reason.advice(), cause.explanation(auth)))
            }
            _ if self.caller.has_unknowns() && may_follow_from_unknown_claims(reason) => {
                Refusal::new(reason, format!("{} {}", reason.advice(), self.unknown_claims()))
            }
            _ => reason.into(),
        })
    }

    /// A client asks for a new token with just these scopes, so they include those that it should keep.
    fn scopes_to_ask_for(&self, decision: &Decision<'_>) -> Vec<String> {
        let held = self.caller.scopes.iter().filter(|scope| self.server.has_scope(scope));
        self.server.scopes_for(decision.tool).chain(held).cloned().collect()
    }

    fn unknown_claims(&self) -> String {
        let facts: Vec<_> = self.caller.unknown.iter().copied().map(Claim::as_str).collect();
        let what = if facts.is_empty() { "some claims".to_owned() } else { facts.join(", ") };
        let cause = if self.caller.by_key {
            "A session key has no claims"
        } else if self.caller.claims == Fact::Absent && self.caller.unknown != [Claim::Teams] {
            "A header is not a plain list of names with commas between them"
        } else if self.caller.claims == Fact::Absent {
            "A team's members cannot be read at present"
        } else if self.caller.withheld_claims.is_empty() && self.caller.is_unknown(Claim::Teams) {
            "The token has a claim whose shape cannot be read, or an MCPTeam has an error or lists this ID with no issuer"
        } else if self.caller.withheld_claims.is_empty() {
            "The token has a claim whose shape cannot be read"
        } else {
            "The issuer left a claim out of the token, as it does with too many groups (overage)"
        };
        format!(
            "{cause}, so this is unknown: {what}. A deny that may depend on it applies, and an allow does not."
        )
    }
}

fn may_follow_from_unknown_claims(reason: Reason) -> bool {
    matches!(reason, Reason::MissingIdentity | Reason::SessionNotFound)
        || reason.status() == 403
            && !matches!(reason, Reason::MethodNotAllowed | Reason::ToolSideEffectUnknown)
}
