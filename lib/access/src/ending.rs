//! What can keep an agent working after its session has been revoked, and what would stop it then.

use toolgate_policy::{Millis, Server, Session, Subject};

/// A way in which calls can go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Gap {
    Observing,
    OnlyCallsJudged,
    SessionsOptional,
    SessionWithNoPerson,
    SessionForAnyAgent,
    AnotherSession,
}

impl Gap {
    pub const ALL: [Self; 6] = [
        Self::Observing,
        Self::OnlyCallsJudged,
        Self::SessionsOptional,
        Self::SessionWithNoPerson,
        Self::SessionForAnyAgent,
        Self::AnotherSession,
    ];

    /// One word, for programs.
    pub fn word(self) -> &'static str {
        match self {
            Self::Observing => "observing",
            Self::OnlyCallsJudged => "calls_only",
            Self::SessionsOptional => "optional",
            Self::SessionWithNoPerson => "no_person",
            Self::SessionForAnyAgent => "covered",
            Self::AnotherSession => "another_session",
        }
    }

    /// The cause, and what would stop the agent.
    pub fn advice(self) -> &'static str {
        match self {
            Self::Observing => {
                "The server only observes, so it refuses nothing. To stop the agent, the server's owner must remove policy.mode: observe."
            }
            Self::OnlyCallsJudged => {
                "The server judges only tool calls, so prompts and resources stay open. To close them, the server's owner must remove policy.enforceOn."
            }
            Self::SessionsOptional => {
                "The server also takes calls that have no session. To stop the agent, the server's owner must set session.required, or take away the grant or role."
            }
            Self::SessionWithNoPerson => {
                "A session that names no person also covers this agent. To stop the agent, the server's owner must revoke that one too."
            }
            Self::SessionForAnyAgent => {
                "The same person has a session for any agent on that server. To stop the agent, revoke that one too."
            }
            Self::AnotherSession => {
                "The agent has another session on that server. To stop the agent, revoke that one too."
            }
        }
    }
}

/// It is empty if the agent is stopped.
#[derive(Debug, Default)]
pub struct Gaps {
    /// Each once, the widest first.
    pub all: Vec<Gap>,
    /// The names of the live sessions behind them.
    pub sessions: Vec<String>,
    /// Whether the very requests that the agent has been sending still pass. Otherwise it would have to send others,
    /// such as with no session or with another.
    pub same_requests_pass: bool,
}

impl Gaps {
    /// `server` must already hold the revocation of `ended`.
    pub fn after(ended: &Session, server: &Server, now: Millis) -> Self {
        let rules = server.rules();
        let mut gaps = Self::default();
        if rules.observe {
            gaps.all.push(Gap::Observing);
        }
        if rules.calls_only {
            gaps.all.push(Gap::OnlyCallsJudged);
        }
        gaps.same_requests_pass = !gaps.all.is_empty();
        if rules.auth.mode.names_the_session() {
            return gaps;
        }
        if !rules.session_required {
            gaps.all.push(Gap::SessionsOptional);
        }
        for other in server.sessions.iter().filter(|other| other.is_live(rules.session_lifetime, now)) {
            let gap = overlap(server.subject_of(ended), server.subject_of(other));
            // Where a call names its session, two of one subject are as a rule held by different clients.
            let Some(gap) = gap.filter(|gap| rules.consent_by_link || *gap != Gap::AnotherSession) else {
                continue;
            };
            gaps.all.push(gap);
            gaps.sessions.push(other.name().to_owned());
            gaps.same_requests_pass |= rules.consent_by_link && ended.key_hash().is_none();
        }
        gaps.all.sort_unstable();
        gaps.all.dedup();
        gaps.sessions.sort_unstable();
        gaps
    }
}

/// How a session for `other` may serve the callers of one for `ended`. A caller can be in several teams, so a
/// different team rules out only a session that names nothing else.
fn overlap(ended: Subject<'_>, other: Subject<'_>) -> Option<Gap> {
    let covers = |wanted: &str, id: &str| wanted.is_empty() || wanted == id;
    let names_only_a_team = other.human.is_empty() && other.agent.is_empty();
    let may_be_in_team = !other.team.is_empty() && (ended.team.is_empty() || ended.team == other.team);
    if !covers(other.human, ended.human)
        || !covers(other.agent, ended.agent)
        || names_only_a_team && !may_be_in_team
    {
        None
    } else if other.human != ended.human {
        Some(Gap::SessionWithNoPerson)
    } else if other.agent != ended.agent {
        Some(if other.human.is_empty() { Gap::SessionWithNoPerson } else { Gap::SessionForAnyAgent })
    } else {
        Some(Gap::AnotherSession)
    }
}
