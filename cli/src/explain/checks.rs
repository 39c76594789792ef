//! Lays a decision out as the twelve checks. It decides nothing: the reason tells which one failed.

use serde::Serialize;
use toolgate_policy::rules::{Exposure, Permit};
use toolgate_policy::uri::Target;
use toolgate_policy::{Caller, Evaluator, Item, Reason, SideEffect, Visibility};

use super::Case;
use crate::call::Call;
use crate::output::time;
use crate::who;

const NAMES: [&str; 12] = [
    "server is known",
    "caller has an ID",
    "session is live",
    "visible to the caller",
    "no deny applies",
    "a permit names the caller",
    "a permit covers it",
    "side effect is declared",
    "side effect is allowed",
    "conditions hold",
    "trust suffices",
    "token has the scopes",
];

#[derive(Serialize)]
pub struct Check {
    pub number: usize,
    pub name: &'static str,
    pub result: State,
    pub detail: String,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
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

/// The check that gives a reason.
fn number_of(reason: Reason) -> Option<usize> {
    use Reason::*;
    Some(match reason {
        Allowed | RpcInspectionFailed => return None,
        PolicyUnavailable | UnknownServer => 1,
        MissingIdentity
        | UntrustedSource
        | MissingBearerToken
        | InvalidToken
        | MissingClientCertificate
        | InvalidSpiffeIdentity => 2,
        MissingSession | SessionNotFound | SessionRevoked | SessionExpired => 3,
        NotVisible | MethodNotAllowed => 4,
        ToolDenied | PromptDenied | ResourceDenied => 5,
        NoMatchingGrant => 6,
        ToolNotGranted | PromptNotGranted | ResourceNotGranted => 7,
        ToolSideEffectUnknown => 8,
        SideEffectNotAllowed => 9,
        ConditionFailed => 10,
        TrustTooLow => 11,
        InsufficientScope => 12,
    })
}

pub fn of_closed_server(detail: String) -> Vec<Check> {
    let results =
        [(State::Fail, detail)].into_iter().chain(std::iter::repeat((State::NotReached, String::new())));
    (1..)
        .zip(NAMES)
        .zip(results)
        .map(|((number, name), (result, detail))| Check { number, name, result, detail })
        .collect()
}

pub(super) fn of(case: &Case<'_>, is_decided: bool) -> Vec<Check> {
    let failed = number_of(case.decision.reason).filter(|_| !case.decision.allowed);
    let defaulted = case.defaulted();
    let check = |(number, name)| {
        let applies = match case.call.item {
            Some(Item::Tool(_)) => true,
            Some(_) => !matches!(number, 8 | 11),
            None => matches!(number, 1..=4 | 6 | 12),
        };
        let result = match (failed, defaulted) {
            (Some(at), _) if at == number => {
                if is_decided {
                    State::Fail
                } else {
                    State::Unknown
                }
            }
            (Some(at), _) if at < number => State::NotReached,
            (_, Some(at)) if at == number => State::Default,
            (_, Some(at)) if (at..12).contains(&number) => State::Skipped,
            _ if applies => State::Pass,
            _ => State::Skipped,
        };
        let detail = match result {
            State::Skipped | State::NotReached => String::new(),
            State::Default => format!("{}; policy.defaultDecision is allow", case.detail(number, false)),
            _ => case.detail(number, result == State::Pass),
        };
        if number == 4 && case.decision.reason == Reason::MethodNotAllowed {
            let detail = "MCP does not define it, and policy.allowedMethods lacks it".to_owned();
            return Check { number, name: "method is known", result, detail };
        }
        Check { number, name, result, detail }
    };
    (1..).zip(NAMES).map(check).collect()
}

impl<'a> Case<'a> {
    /// The check whose failure the server's default overrode. A missing scope hides it, so ask with the scopes.
    fn defaulted(&self) -> Option<usize> {
        let scopes = self.call.caller.scopes.iter().chain(self.missing_scopes()).cloned().collect();
        let caller = Caller { scopes, ..self.call.caller.clone() };
        let decision = Call { caller: &caller, ..self.call }.judge(self.server).worst;
        number_of(decision.reason).filter(|_| decision.allowed)
    }

    pub fn missing_scopes(&self) -> Vec<&'a String> {
        self.server
            .scopes_for(self.decision.tool)
            .filter(|scope| !self.call.caller.scopes.contains(scope))
            .collect()
    }

    pub fn permits(&self) -> Vec<&'a Permit> {
        Evaluator::new(self.server, self.call.caller, self.call.circumstances).permits().to_vec()
    }

    /// The object that decided.
    pub fn by(&self) -> String {
        self.decision.by.map(who::object).unwrap_or_default()
    }

    /// The permit that got furthest. Several bindings of one policy can have equal origins.
    pub fn permit(&self) -> Option<&'a Permit> {
        self.permits()
            .into_iter()
            .find(|permit| self.decision.by.is_some_and(|by| std::ptr::eq(by, &permit.origin)))
    }

    pub fn effect(&self) -> SideEffect {
        self.decision.tool.map_or(SideEffect::Read, |tool| tool.effect)
    }

    /// Of the permit or forbid that decided, as they were written.
    pub fn conditions(&self) -> String {
        let mut forbids = self.server.rules().forbids.iter();
        let forbid =
            forbids.find(|forbid| self.decision.by.is_some_and(|by| std::ptr::eq(by, &forbid.origin)));
        let mut all: Vec<_> = forbid.map(|forbid| &forbid.when).into_iter().collect();
        if let Some((permit, item)) = self.permit().zip(self.call.item) {
            let rules = permit.cover(item.kind()).into_iter().flat_map(|cover| cover.only.iter().flatten());
            let names_it = |name: &str| match item {
                Item::Resource(_) => Target::new(item).permitted_by(name),
                _ => name == item.name(),
            };
            all.push(&permit.when);
            all.extend(rules.filter(|rule| names_it(&rule.name)).map(|rule| &rule.when));
        }
        all.into_iter().flatten().map(|when| format!(" when `{}`", when.source.trim())).collect()
    }

    fn detail(&self, number: usize, passed: bool) -> String {
        let (decision, by, effect) = (&self.decision, self.by(), self.effect());
        match (number, passed) {
            (1, _) => format!("MCPServer/{}", self.id.name()),
            (2, true) => String::new(),
            (2, false) => "no human, agent or team ID".to_owned(),
            (3, _) => self.session(),
            (4, _) => self.visibility(),
            (5, true) => String::new(),
            (5, false) => format!("{by} denies it{}", self.conditions()),
            (6, _) | (7, false) => self.naming(number == 7),
            (7, true) => by,
            (8, true) => effect.to_string(),
            (8, false) => "the server declares no such tool".to_owned(),
            (9, true) => format!("{by} allows {effect}"),
            (9, false) => format!("{by} does not allow {effect}"),
            (10, _) => {
                Some(self.conditions()).filter(|all| !all.is_empty()).map(|all| by + &all).unwrap_or_default()
            }
            (11, _) => {
                let [needed, given] =
                    [decision.required_trust, decision.admin_trust].map(Option::unwrap_or_default);
                let consent = decision.session.map(|session| format!(", the session {}", session.trust));
                format!("needs {needed}; {by} gives {given}{}", consent.unwrap_or_default())
            }
            _ => {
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
        let rules = self.server.rules();
        let declared = match self.call.item {
            Some(Item::Tool(_)) => self.decision.tool.map(|tool| &tool.exposure),
            Some(Item::Prompt(name)) => rules.prompts.get(name),
            Some(item) => {
                let target = Target::new(item);
                let under = rules.resources.iter().filter(|(pattern, _)| target.lies_under(pattern));
                rules
                    .resources
                    .get(item.name())
                    .or(under.max_by_key(|(pattern, _)| pattern.len()).map(|(_, one)| one))
            }
            None => None,
        };
        let Exposure { visibility, owner } = declared.unwrap_or(&rules.exposure);
        let to = |whom: &Option<String>| whom.clone().unwrap_or_else(|| "nobody".to_owned());
        match visibility {
            Some(Visibility::Private) => format!("private to {}", to(owner)),
            Some(Visibility::Team) => format!("for the team {}", to(&rules.team)),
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
        let permits = self.permits();
        let mut names: Vec<_> = permits.iter().take(MOST).map(named).collect();
        names.extend((permits.len() > MOST).then(|| format!("{} more", permits.len() - MOST)));
        match (names.is_empty(), none_covers) {
            (true, _) => "no grant or role does".to_owned(),
            (false, true) => format!("not covered by {}", names.join(", ")),
            (false, false) => names.join(", "),
        }
    }
}
