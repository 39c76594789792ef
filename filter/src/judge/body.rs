//! The verdict on the messages in a request's body.

use toolgate_mcp::judge::matter_of;
use toolgate_mcp::rpc::{Body, Message};
use toolgate_policy::Reason;

use super::earlier::{Use, lost_use};
use super::standing::Standing;
use super::verdict::{Finding, Verdict};
use crate::consent;
use crate::headers::mcp::McpHeaders;
use crate::refusal::Refusal;

/// A request's body, and what is known of it besides its messages.
#[derive(Clone, Copy)]
pub struct Posted<'a> {
    pub body: &'a Body<'a>,
    pub mcp_headers: &'a McpHeaders,
    /// Set if it names a task that is not the caller's.
    pub foreign_task: Option<&'a Refusal>,
    /// The uses that made the tasks that it names.
    pub earlier_uses: &'a [Use],
}

impl<'a> Standing<'a> {
    pub fn on_body(&self, posted: Posted<'a>) -> Verdict<'a> {
        let messages = &posted.body.messages;
        let mismatch = || messages.iter().find_map(|message| posted.mcp_headers.check(message).err());
        if let Some(flaw) = posted.body.fault.clone().map(Refusal::from).or_else(mismatch) {
            let method = messages.last().and_then(|message| message.method.as_deref());
            return self.on_a_flaw(method.unwrap_or("POST"), flaw);
        }
        let mut findings: Vec<_> = messages.iter().filter_map(|message| self.find(message)).collect();
        if findings.iter().all(|finding| finding.refusal.is_none())
            && let Some(refused) = self.find_about_tasks(posted)
        {
            findings.retain(|finding| finding.method != refused.method);
            findings.push(refused);
        }
        self.add_links_to_consent(&mut findings);
        self.verdict(findings)
    }

    /// `None` for a message that the server leaves unjudged.
    fn find(&self, message: &'a Message<'_>) -> Option<Finding<'a>> {
        let Ok(judge) = &self.judge else {
            let refusal = self.failure(matter_of(message))?;
            return Some(Finding::refused(message.audited_method(), message.item(), refusal.clone()));
        };
        let (decision, item) = judge.message(message)?;
        Some(Finding::of(message.audited_method(), item, decision, judge))
    }

    /// A refusal, if a task is not the caller's, or comes from a call that is no longer allowed.
    fn find_about_tasks(&self, posted: Posted<'a>) -> Option<Finding<'a>> {
        let message = posted.body.messages.iter().find(|message| !message.tasks.ids.is_empty())?;
        let method = message.audited_method();
        if let Some(refusal) = posted.foreign_task {
            return Some(Finding::refused(method, None, refusal.clone()));
        }
        lost_use(self.judge.as_ref().ok()?, method, posted.earlier_uses, self.request.circumstances(self.now))
    }

    fn add_links_to_consent(&self, findings: &mut [Finding<'_>]) {
        let Ok(judge) = &self.judge else { return };
        let portal = self.settings.portal_url.as_deref();
        for finding in
            findings.iter_mut().filter(|finding| finding.decision.reason == Reason::ConsentRequired)
        {
            let server = &self.request.destination;
            finding.refusal = Some(consent::refusal(portal, server, judge.caller, &finding.decision));
        }
    }
}
