//! The verdict on a request's headers.

use toolgate_mcp::rpc::Body;
use toolgate_policy::{Matter, Reason};

use super::earlier::{Use, lost_use};
use super::standing::Standing;
use super::verdict::{Finding, Verdict};
use crate::headers::mcp::McpHeaders;
use crate::headers::{Headers, RequestKind};
use crate::refusal::Refusal;

/// What a request's headers come to.
pub enum Admission<'a> {
    /// The verdict is a refusal, whatever the body holds. Observe mode may forward the request all the same.
    Refused(Verdict<'a>),
    /// It must not have a body, so this verdict is on all of it.
    Bodiless(RequestKind, Verdict<'a>),
    /// The verdict waits for the body.
    AwaitsBody(McpHeaders),
}

impl<'a> Standing<'a> {
    /// `complete` says that no body follows. `resumed` are the uses whose reply the request resumes.
    pub fn on_headers(&self, headers: Headers<'a>, complete: bool, resumed: &'a [Use]) -> Admission<'a> {
        let method = headers.first(":method");
        if !self.admits_origin(headers) {
            return Admission::Refused(self.refusing(method, Reason::OriginNotAllowed.into()));
        }
        let form = headers
            .kind(self.settings.max_body_bytes)
            .and_then(|kind| Ok((kind, McpHeaders::read(headers)?)));
        let (kind, mcp_headers) = match form {
            Ok(form) => form,
            Err(flaw) => return Admission::Refused(self.on_a_flaw(method, flaw)),
        };
        match kind {
            RequestKind::Preflight => match &self.server {
                Ok(_) => Admission::Bodiless(kind, Verdict::of(Vec::new())),
                Err(refusal) => Admission::Refused(self.refusing(method, refusal.clone())),
            },
            RequestKind::Get | RequestKind::Delete => {
                let finding = self.find_without_a_body(method, resumed);
                Admission::Bodiless(kind, self.verdict(Vec::from_iter(finding)))
            }
            RequestKind::Post if complete => {
                let flaw = Body::read(b"").fault.map_or(Reason::RpcInspectionFailed.into(), Refusal::from);
                Admission::Refused(self.on_a_flaw(method, flaw))
            }
            // Behind the buffer filter a refusal can wait for the body, and then has the request's ID.
            RequestKind::Post if self.settings.buffered => Admission::AwaitsBody(mcp_headers),
            RequestKind::Post => {
                match self.refusal_of_the_caller().or_else(|| self.request.foreign_session.clone()) {
                    Some(refusal) if self.enforces(&refusal) => {
                        Admission::Refused(self.refusing(method, refusal))
                    }
                    _ => Admission::AwaitsBody(mcp_headers),
                }
            }
        }
    }

    fn find_without_a_body(&self, method: &'a str, resumed: &'a [Use]) -> Option<Finding<'a>> {
        let Ok(judge) = &self.judge else {
            return Some(Finding::refused(method, None, self.failure(Matter::Other)?.clone()));
        };
        lost_use(judge, method, resumed, self.request.circumstances(self.now))
            .or_else(|| Some(Finding::of(method, None, judge.bodiless()?, judge)))
    }

    /// A request with no `Origin` does not come from a web page of another site, and is always admitted.
    fn admits_origin(&self, headers: Headers<'_>) -> bool {
        let Some(listed) = self.last_known.and_then(|server| server.rules().origins.as_ref()) else {
            return true;
        };
        let is_listed =
            |origin: &[u8]| listed.iter().any(|allowed| allowed.as_bytes().eq_ignore_ascii_case(origin));
        headers.all("origin").all(is_listed)
    }
}
