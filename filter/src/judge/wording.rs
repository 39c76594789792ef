//! Puts the evaluator's refusal into words that the caller can act on.

use toolgate_mcp::judge::Judge;
use toolgate_policy::{Caller, Claim, Decision, Fact, Reason};

use crate::refusal::Refusal;

const KEY_HAS_NO_SCOPES: &str = "A session key has no scopes. Sign in, and send an access token.";
const KEY_HAS_TOO_LITTLE_TRUST: &str =
    "The key's session consents to too little trust. Get a key with more, or raise the adapter's --trust.";
const ONLY_THE_ADMIN_CAN_CONSENT: &str =
    "This server needs a consented session, which only its admin can make for this caller.";

/// `None` if the decision allows.
pub fn refusal(judge: &Judge<'_>, decision: &Decision<'_>) -> Option<Refusal> {
    if decision.allowed {
        return None;
    }
    // The caller cannot tell an item that is hidden from one that does not exist. The audit has the true reason.
    let reason = decision.reason_if_absent.unwrap_or(decision.reason);
    let rules = judge.server.rules();
    let by_key = judge.caller.by_key;
    Some(match reason {
        Reason::InsufficientScope => {
            let sentence = if by_key { KEY_HAS_NO_SCOPES } else { reason.advice() };
            Refusal { scopes: scopes_to_ask_for(judge, decision), ..Refusal::new(reason, sentence) }
        }
        Reason::MissingSession if rules.consent_by_link => Refusal::new(reason, ONLY_THE_ADMIN_CAN_CONSENT),
        Reason::MissingSession if !rules.auth.mode.names_the_session() => {
            let header = &rules.auth.headers.session;
            let sentence =
                format!("This server needs a consented session. Send its ID in the header {header}.");
            Refusal::new(reason, sentence)
        }
        Reason::TrustTooLow if by_key && decision.admin_trust >= decision.required_trust => {
            Refusal::new(reason, KEY_HAS_TOO_LITTLE_TRUST)
        }
        _ => with_its_cause(judge, decision, reason),
    })
}

/// The reason's usual advice, and anything that kept the evaluator from being sure.
fn with_its_cause(judge: &Judge<'_>, decision: &Decision<'_>, reason: Reason) -> Refusal {
    let cause = if judge.evaluator.ran_out() {
        "Its conditions take more steps than their budget, so send fewer or smaller arguments.".to_owned()
    } else if !may_follow_from_unknown_claims(reason) {
        return reason.into();
    } else if let Some(cause) = decision.cause {
        cause.explanation(&judge.server.rules().auth)
    } else if judge.caller.has_unknowns() {
        unknown_claims(judge.caller)
    } else {
        return reason.into();
    };
    Refusal::new(reason, format!("{} {cause}", reason.advice()))
}

/// A client asks for a new token with just these scopes, so they include those that it should keep.
fn scopes_to_ask_for(judge: &Judge<'_>, decision: &Decision<'_>) -> Vec<String> {
    let held = judge.caller.scopes.iter().filter(|scope| judge.server.has_scope(scope));
    judge.server.scopes_for(decision.tool).chain(held).cloned().collect()
}

fn unknown_claims(caller: &Caller) -> String {
    let facts: Vec<_> = caller.unknown.iter().copied().map(Claim::as_str).collect();
    let what = if facts.is_empty() { "some claims".to_owned() } else { facts.join(", ") };
    let cause = if caller.by_key {
        "A session key has no claims"
    } else if caller.claims == Fact::Absent && caller.unknown != [Claim::Teams] {
        "A header is not a plain list of names with commas between them"
    } else if caller.claims == Fact::Absent {
        "A team's members cannot be read at present"
    } else if caller.withheld_claims.is_empty() && caller.is_unknown(Claim::Teams) {
        "The token has a claim whose shape cannot be read, or an MCPTeam has an error or lists this ID with no issuer"
    } else if caller.withheld_claims.is_empty() {
        "The token has a claim whose shape cannot be read"
    } else {
        "The issuer left a claim out of the token, as it does with too many groups (overage)"
    };
    format!(
        "{cause}, so this is unknown: {what}. A deny that may depend on it applies, and an allow does not."
    )
}

fn may_follow_from_unknown_claims(reason: Reason) -> bool {
    matches!(reason, Reason::MissingIdentity | Reason::SessionNotFound)
        || reason.status() == 403
            && !matches!(reason, Reason::MethodNotAllowed | Reason::ToolSideEffectUnknown)
}
