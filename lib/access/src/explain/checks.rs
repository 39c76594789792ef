//! Puts the evaluator's trace of a decision into words, one line for each check.

use serde::Serialize;
use toolgate_policy::rules::{Exposure, Permit};
use toolgate_policy::trace::{Check, CheckResult};
use toolgate_policy::{Reason, SideEffect, Visibility};
use toolgate_resources::duration::time;

use super::Case;
use crate::who;

#[derive(Serialize)]
pub struct CheckLine {
    pub number: usize,
    pub name: &'static str,
    pub result: CheckState,
    pub detail: String,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum CheckState {
    Pass,
    Fail,
    /// It fails or passes by a fact that was not given.
    Unknown,
    /// It failed, and the server's default allows.
    Default,
    /// It does not apply to this call.
    Skipped,
    NotReached,
}

fn name(check: Check) -> &'static str {
    match check {
        Check::ServerKnown => "server is known",
        Check::CallerIdentified => "caller has an ID",
        Check::SessionLive => "session is live",
        Check::Visible => "visible to the caller",
        Check::NotForbidden => "no deny applies",
        Check::PermitNamesCaller => "a permit names the caller",
        Check::PermitCoversItem => "a permit covers it",
        Check::EffectDeclared => "side effect is declared",
        Check::EffectAllowed => "side effect is allowed",
        Check::ConditionsHold => "conditions hold",
        Check::TrustSuffices => "trust suffices",
        Check::HasScopes => "token has the scopes",
    }
}

impl CheckLine {
    fn new(check: Check, result: CheckState, detail: String) -> Self {
        Self { number: check as usize, name: name(check), result, detail }
    }
}

/// The lines for a server that has an error, and so has no policy to evaluate.
pub(super) fn of_closed_server(error: &str) -> Vec<CheckLine> {
    let line = |check| match check {
        Check::ServerKnown => CheckLine::new(check, CheckState::Fail, error.to_owned()),
        _ => CheckLine::new(check, CheckState::NotReached, String::new()),
    };
    Check::ALL.map(line).into()
}

/// `is_decided` is false if the outcome depends on a fact that was not given.
pub(super) fn of(case: &Case<'_>, is_decided: bool) -> Vec<CheckLine> {
    let failure = if is_decided { CheckState::Fail } else { CheckState::Unknown };
    let line = |check| match case.trace.outcome(check) {
        CheckResult::Passed => CheckLine::new(check, CheckState::Pass, case.detail(check, true)),
        CheckResult::Failed(Reason::MethodNotAllowed) => {
            let detail = "MCP does not define it, and policy.allowedMethods lacks it".to_owned();
            CheckLine { name: "method is known", ..CheckLine::new(check, failure, detail) }
        }
        CheckResult::Failed(_) => CheckLine::new(check, failure, case.detail(check, false)),
        CheckResult::Waived(_) => {
            let detail = format!("{}; policy.defaultDecision is allow", case.detail(check, false));
            CheckLine::new(check, CheckState::Default, detail)
        }
        CheckResult::Skipped => CheckLine::new(check, CheckState::Skipped, String::new()),
        CheckResult::NotReached => CheckLine::new(check, CheckState::NotReached, String::new()),
    };
    Check::ALL.map(line).into()
}

impl Case<'_> {
    /// The object that decided.
    pub(super) fn by(&self) -> String {
        self.decision.by.map(who::object).unwrap_or_default()
    }

    pub(super) fn effect(&self) -> SideEffect {
        self.decision.tool.map_or(SideEffect::Read, |tool| tool.effect)
    }

    /// The conditions of the permit or forbid that decided, as they were written.
    pub(super) fn conditions(&self) -> String {
        self.trace.conditions.iter().map(|when| format!(" when `{}`", when.source.trim())).collect()
    }

    fn detail(&self, check: Check, passed: bool) -> String {
        let decision = &self.decision;
        let by = self.by();
        let effect = self.effect();
        match (check, passed) {
            (Check::ServerKnown, _) => format!("MCPServer/{}", self.id.name()),
            (Check::CallerIdentified, true) => String::new(),
            (Check::CallerIdentified, false) => "no human, agent or team ID".to_owned(),
            (Check::SessionLive, _) => self.session(),
            (Check::Visible, _) => self.visibility(),
            (Check::NotForbidden, true) => String::new(),
            (Check::NotForbidden, false) => format!("{by} denies it{}", self.conditions()),
            (Check::PermitNamesCaller, _) | (Check::PermitCoversItem, false) => {
                self.naming(check == Check::PermitCoversItem)
            }
            (Check::PermitCoversItem, true) => by,
            (Check::EffectDeclared, true) => effect.to_string(),
            (Check::EffectDeclared, false) => "the server declares no such tool".to_owned(),
            (Check::EffectAllowed, true) => format!("{by} allows {effect}"),
            (Check::EffectAllowed, false) => format!("{by} does not allow {effect}"),
            (Check::ConditionsHold, _) if self.trace.conditions.is_empty() => String::new(),
            (Check::ConditionsHold, _) => by + &self.conditions(),
            (Check::TrustSuffices, _) => {
                let needed = decision.required_trust.unwrap_or_default();
                let given = decision.admin_trust.unwrap_or_default();
                let consent = decision.session.map(|session| format!(", the session {}", session.trust));
                format!("needs {needed}; {by} gives {given}{}", consent.unwrap_or_default())
            }
            (Check::HasScopes, _) => {
                let needed: Vec<_> = self.server.scopes_for(decision.tool).map(String::as_str).collect();
                if needed.is_empty() {
                    "none needed".to_owned()
                } else {
                    format!("needs {}", needed.join(", "))
                }
            }
        }
    }

    fn session(&self) -> String {
        let rules = self.server.rules();
        match (self.decision.session, self.call.circumstances.session) {
            (Some(session), _) => {
                let state = match (self.decision.reason, session.end(rules.session_lifetime)) {
                    (Reason::SessionRevoked, _) => " is revoked".to_owned(),
                    (Reason::SessionExpired, Some(end)) => format!(" ended at {}", time(end)),
                    (_, Some(end)) => format!(", until {}", time(end)),
                    (_, None) => String::new(),
                };
                format!("MCPAgentSession/{}{state}", session.name())
            }
            (None, _) if rules.consent_by_link => {
                "the caller has no live one, which only the use of an item needs".to_owned()
            }
            (None, None) if rules.session_required => "one is required, and none is named".to_owned(),
            (None, None) => "none is required".to_owned(),
            (None, Some(name)) => {
                let ignored = if rules.session_required { "" } else { "; ignored, since none is required" };
                match self.server.sessions.get(name).map(|session| self.server.caller_of(session)) {
                    Some(owner) => {
                        format!("MCPAgentSession/{name} is for {}{ignored}", who::describe(&owner))
                    }
                    None => format!("the server has no session `{name}`{ignored}"),
                }
            }
        }
    }

    fn visibility(&self) -> String {
        let Some(Exposure { visibility, owner }) = self.trace.exposure else { return String::new() };
        let to = |whom: &Option<String>| whom.clone().unwrap_or_else(|| "nobody".to_owned());
        match visibility {
            Some(Visibility::Private) => format!("private to {}", to(owner)),
            Some(Visibility::Team) => format!("for the team {}", to(&self.server.rules().team)),
            Some(Visibility::Public) => "public".to_owned(),
            None => String::new(),
        }
    }

    fn naming(&self, none_covers: bool) -> String {
        const MOST: usize = 5;
        let named = |permit: &&Permit| {
            let state = match permit.expires {
                _ if permit.disabled => " (disabled)".to_owned(),
                Some(end) if !permit.is_live(self.call.circumstances.now) => {
                    format!(" (expired {})", time(end))
                }
                _ => String::new(),
            };
            who::object(&permit.origin) + &state
        };
        let permits = &self.trace.permits;
        let mut names: Vec<_> = permits.iter().take(MOST).map(named).collect();
        if permits.len() > MOST {
            names.push(format!("{} more", permits.len() - MOST));
        }
        match (names.is_empty(), none_covers) {
            (true, _) => "no grant or role does".to_owned(),
            (false, true) => format!("not covered by {}", names.join(", ")),
            (false, false) => names.join(", "),
        }
    }
}
