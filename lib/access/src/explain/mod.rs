//! Each check of one decision, the object behind it, and what would have to change.

mod checks;
mod remedy;

pub use checks::{CheckLine, CheckState};
use serde::Serialize;
use toolgate_policy::closure::Closure;
use toolgate_policy::trace::Trace;
use toolgate_policy::{Assume, Cause, Decision, Item, Reason, Server, ServerId};
use toolgate_resources::problem::nearest;

use crate::call::Call;
use crate::who;

#[derive(Serialize)]
pub struct Explanation {
    pub server: ServerId,
    pub caller: String,
    pub action: String,
    pub decision: Ruling,
    /// 200 where the policy allows the call.
    pub status: u16,
    pub reason: Reason,
    pub by: Option<String>,
    pub checks: Vec<CheckLine>,
    /// What would have to change for the failed check to pass.
    pub change: Option<String>,
    pub notes: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Ruling {
    Allow,
    Deny,
    Undecided,
}

/// A call that has been judged.
struct Case<'a> {
    id: &'a ServerId,
    server: &'a Server,
    call: Call<'a>,
    decision: Decision<'a>,
    trace: Trace<'a>,
}

/// Says that the server does not declare an item. Prompts and resources need no declaration, so for them it
/// does so only if one is spelled almost the same.
pub fn undeclared(server: &Server, item: Item<'_>) -> Option<String> {
    let rules = server.rules();
    let name = item.name();
    let (noun, declared): (_, Vec<_>) = match item {
        Item::Tool(_) => ("tool", rules.tools.keys().collect()),
        Item::Prompt(_) => ("prompt", rules.prompts.keys().collect()),
        _ => ("resource", rules.resources.keys().filter(|uri| !uri.contains(['*', '{'])).collect()),
    };
    if declared.iter().any(|one| *one == name) {
        return None;
    }
    let is_tool = matches!(item, Item::Tool(_));
    // URIs share long beginnings, so they are compared by what follows the last slash.
    let (folder, last) = name.split_at(name.rfind('/').filter(|_| noun == "resource").map_or(0, |at| at + 1));
    let meant = nearest(last, declared.iter().filter_map(|one| one.strip_prefix(folder)));
    let hint = meant.map(|meant| format!("; did you mean `{folder}{meant}`?")).unwrap_or_default();
    (is_tool || !hint.is_empty()).then(|| format!("the server declares no {noun} `{name}`{hint}"))
}

/// The error for a server that a limit on size has closed.
#[derive(Debug)]
pub struct TooLarge {
    pub server: ServerId,
    pub limit: Closure,
}

impl std::fmt::Display for TooLarge {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the MCPServer {} is closed: {}", self.server, self.limit)
    }
}

impl std::error::Error for TooLarge {}

impl Explanation {
    /// `server` is an error if the `MCPServer` has one, or is [`TooLarge`].
    pub fn of(
        id: &ServerId,
        server: Result<&Server, &anyhow::Error>,
        call: Call<'_>,
        notes: Vec<String>,
    ) -> Self {
        let mut explanation = Self {
            server: id.clone(),
            caller: who::describe(call.caller),
            action: call
                .item
                .map_or(call.method.to_owned(), |item| format!("{} {}", call.method, item.name())),
            decision: Ruling::Deny,
            status: Reason::UnknownServer.status(),
            reason: Reason::UnknownServer,
            by: None,
            checks: Vec::new(),
            change: None,
            notes,
        };
        match server {
            Ok(server) => explanation.judge(id, server, call),
            Err(closed) => {
                explanation.checks = checks::of_closed_server(&closed.to_string());
                explanation.change = Some(if closed.is::<TooLarge>() {
                    "remove rules or sessions until they are within that limit".to_owned()
                } else {
                    format!("correct the error in the MCPServer {id}")
                });
            }
        }
        explanation
    }

    fn judge(&mut self, id: &ServerId, server: &Server, call: Call<'_>) {
        let span = call.judge(server);
        // If even the best case is refused, no unknown fact could change that, so it is the case to show.
        let decision = if span.best.allowed { span.worst } else { span.best };
        let assume = if span.best.allowed { Assume::Worst } else { Assume::Best };
        let case = Case { id, server, call, decision, trace: call.trace(assume, server) };
        self.status = decision.status();
        self.reason = decision.reason;
        self.by = decision.by.map(who::object);
        if span.governed {
            self.checks = checks::of(&case, span.is_decided());
        } else {
            self.notes.push("policy.enforceOn is call_tool, so this message is not judged".to_owned());
        }
        if !span.is_decided() {
            self.decision = Ruling::Undecided;
            let note = "a condition hangs on what was not given: add --arguments, --claims or --source-ip";
            self.notes.push(note.to_owned());
        } else if decision.allowed {
            self.decision = Ruling::Allow;
        } else {
            self.decision = Ruling::Deny;
            self.change = Some(remedy::of(&case));
        }
        self.notes.extend(decision.cause.map(|cause| cause.explanation(&server.rules().auth)));
        if let Some(Cause::MissingClaim(list)) = decision.cause
            && server.rules().auth.oauth().is_some()
        {
            let list = list.as_str();
            self.notes
                .push(format!("for a token whose list of {list} is empty, give that claim with --claims"));
        }
        if let Some(told) = decision.reason_if_absent.filter(|told| *told != decision.reason) {
            self.notes.push(format!("the caller is told {told}, as if there were no such item"));
        }
        // For this one reason, the line "To pass" says so already.
        if decision.reason != Reason::ToolSideEffectUnknown {
            self.notes.extend(call.item.and_then(|item| undeclared(server, item)));
        }
        if !decision.enforced && !decision.allowed {
            self.notes.push(
                "policy.mode is observe, so a refusal is audited and the call still forwarded".to_owned(),
            );
        }
    }
}
