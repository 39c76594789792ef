//! Tells the server, and the filters after ours, who is calling.

use toolgate_policy::Action;

use crate::headers::{Edit, Headers};
use crate::host::{ANONYMOUS, FilterState, Host};
use crate::identity;
use crate::judge::Standing;

/// Returns the edits that set the identity headers to the verified values. If nothing proves who is calling, the
/// filters after ours are told so.
pub fn vouch_for_the_caller(standing: &Standing<'_>, headers: Headers<'_>, host: &impl Host) -> Vec<Edit> {
    let Ok(server) = standing.server else { return Vec::new() };
    let request = standing.request;
    let auth = &server.rules().auth;
    let judge = standing.judge.as_ref().ok();
    let by_a_sessions_certificate = auth.mode.names_the_session() && request.session.is_some();
    // A key or a session's certificate proves nothing once its session has ended.
    let rests_on_a_session = request.has_key || by_a_sessions_certificate;
    if judge.is_none_or(|judge| rests_on_a_session && !judge.evaluator.decide(Action::Identify).allowed) {
        host.set_state(FilterState::Caller, ANONYMOUS);
    }
    let session = judge.and_then(|judge| judge.evaluator.session()).map(|session| session.name());
    identity::edits(headers, auth, request.caller(), session, request.has_key)
}
