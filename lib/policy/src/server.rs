//! A server's policy in the form that the evaluator reads: its rules, indexed, and its sessions.

use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::cluster_bindings::ClusterBindings;
use crate::index::Index;
use crate::rules::{Exposure, Permit, Rules, Tool};
use crate::weighed::Weighed;
use crate::{Caller, Claim, ItemKind, Membership, Session, Sessions, Subject, Trust, Visibility, uri};

/// A server with more tools than this also keeps them in a hash table, since a list looks each of them up.
const FEW_TOOLS: usize = 32;

/// `NAMESPACE/NAME`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ServerId(Arc<str>);

#[derive(Debug, thiserror::Error)]
#[error("`{0}` is not of the form NAMESPACE/NAME")]
pub struct InvalidServerId(String);

impl ServerId {
    pub fn new(namespace: &str, name: &str) -> Self {
        Self(format!("{namespace}/{name}").into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn namespace(&self) -> &str {
        self.0.split_once('/').unwrap_or_default().0
    }

    pub fn name(&self) -> &str {
        self.0.split_once('/').unwrap_or_default().1
    }
}

impl std::str::FromStr for ServerId {
    type Err = InvalidServerId;

    fn from_str(text: &str) -> Result<Self, InvalidServerId> {
        match text.split_once('/') {
            Some((namespace, name)) if !namespace.is_empty() && !name.is_empty() && !name.contains('/') => {
                Ok(Self(text.into()))
            }
            _ => Err(InvalidServerId(text.to_owned())),
        }
    }
}

impl TryFrom<String> for ServerId {
    type Error = InvalidServerId;

    fn try_from(text: String) -> Result<Self, InvalidServerId> {
        text.parse()
    }
}

impl Borrow<str> for ServerId {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl std::fmt::Display for ServerId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&self.0)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Server {
    rules: Rules,
    pub(crate) permits: Index,
    pub(crate) forbids: Index,
    /// It is empty if the server has few tools.
    tools_by_hash: HashMap<String, Tool>,
    /// The declared tools that have a `*` in their names.
    pub(crate) tool_patterns: Vec<(String, Exposure)>,
    /// The distinct exposures of the server and its items.
    pub(crate) exposures: Vec<Exposure>,
    /// The declared resources that end in `*`, longest first.
    pub(crate) resource_prefixes: Vec<String>,
    /// The declared resources that not everyone may see, with the spellings of each.
    pub(crate) guarded_resources: Vec<(String, Vec<Box<str>>)>,
    /// The positions of the permits that can make a call fail which would pass without them.
    pub(crate) restricting_permits: Vec<usize>,
    /// The positions of the permits that are also for the holders of a role, whom `permits` does not index.
    pub(crate) permits_of_holders: Vec<usize>,
    pub(crate) weighed: Weighed,
    has_conditions: bool,
    /// Every scope that the server's settings or tools mention.
    scopes: BTreeSet<String>,
    pub sessions: Sessions,
}

impl Server {
    pub fn new(mut rules: Rules, mut sessions: Sessions) -> Self {
        for forbid in &mut rules.forbids {
            let Some(names) = &mut forbid.only else { continue };
            if forbid.kind == ItemKind::Resource {
                *names = names.iter().flat_map(|pattern| uri::spellings(pattern)).collect();
            }
            // The evaluator finds names by binary search, and would miss a forbid in an unsorted list. So the
            // names are sorted here, whatever policy-sync sent. Those with a wildcard come first.
            names.sort_unstable_by(|a, b| (!a.contains('*'), a).cmp(&(!b.contains('*'), b)));
        }
        rules.permits.shrink_to_fit();
        rules.forbids.shrink_to_fit();
        let items = rules.tools.values().map(|tool| &tool.exposure).chain(rules.prompts.values());
        let exposures: BTreeSet<_> = items.chain(rules.resources.values()).chain([&rules.exposure]).collect();
        let mut resource_prefixes: Vec<_> =
            rules.resources.keys().filter(|uri| uri.ends_with('*')).cloned().collect();
        resource_prefixes.sort_unstable_by_key(|uri| std::cmp::Reverse(uri.len()));
        let is_guarded = |exposure: &Exposure| exposure.visibility.is_some_and(|to| to != Visibility::Public);
        let guarded = rules.resources.iter().filter(|(_, exposure)| is_guarded(exposure));
        let has_conditions = rules.conditions().next().is_some();
        let raises_trust = |permit: &Permit| {
            let mut rules = permit.tools.iter().flat_map(|cover| cover.only.iter().flatten());
            rules.any(|rule| rule.trust > Trust::Low)
        };
        let restricting =
            rules.permits.iter().enumerate().filter(|(_, one)| rules.default_allow || raises_trust(one));
        sessions.set_indexed(rules.consent_by_link || rules.session_keys);
        let of_settings = rules.auth.oauth().into_iter().flat_map(|oauth| {
            let implications = oauth.implied_by.iter().flat_map(|(scope, by)| by.iter().chain([scope]));
            oauth.scopes.iter().chain(oauth.advertised.keys()).chain(implications)
        });
        let many_tools = rules.tools.iter().filter(|_| rules.tools.len() > FEW_TOOLS);
        let tool_patterns = rules.tools.iter().filter(|(name, _)| name.contains('*'));
        Self {
            tools_by_hash: many_tools.map(|(name, tool)| (name.clone(), tool.clone())).collect(),
            tool_patterns: tool_patterns.map(|(name, tool)| (name.clone(), tool.exposure.clone())).collect(),
            scopes: of_settings.chain(rules.tools.values().flat_map(|tool| &tool.scopes)).cloned().collect(),
            has_conditions,
            permits_of_holders: (rules.permits.iter().enumerate())
                .filter_map(|(at, permit)| permit.cluster_holders.then_some(at))
                .collect(),
            weighed: Weighed::on(&rules, &Vec::from_iter(restricting.clone().map(|(_, permit)| permit))),
            restricting_permits: restricting.map(|(at, _)| at).collect(),
            guarded_resources: guarded.map(|(uri, _)| (uri.clone(), uri::spellings(uri).collect())).collect(),
            permits: Index::new(rules.permits.iter().map(|permit| &*permit.to)),
            forbids: Index::new(rules.forbids.iter().map(|forbid| std::slice::from_ref(&forbid.to))),
            exposures: exposures.into_iter().cloned().collect(),
            resource_prefixes,
            rules,
            sessions,
        }
    }

    /// Points the server to the present version of the cluster's bindings.
    pub fn follow(&mut self, bindings: &ClusterBindings) {
        self.rules.follow(bindings);
        let restricting = self.restricting_permits.iter().filter_map(|at| self.rules.permits.get(*at));
        self.weighed = Weighed::on(&self.rules, &Vec::from_iter(restricting));
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    /// The tool that is declared under exactly this name.
    pub(crate) fn tool(&self, name: &str) -> Option<&Tool> {
        if self.tools_by_hash.is_empty() { self.rules.tools.get(name) } else { self.tools_by_hash.get(name) }
    }

    pub fn has_conditions(&self) -> bool {
        self.has_conditions || self.rules.bindings.has_broken_permits()
    }

    /// The groups or roles that the caller came without, and that are therefore unknown to some rule here.
    pub fn missing_claims(&self, caller: &Caller) -> impl Iterator<Item = Claim> {
        Claim::LISTS.into_iter().filter(|list| {
            self.weighed.has(*list)
                && !caller.is_unknown(*list)
                && self.rules.auth.may_be_left_out(*list, caller)
        })
    }

    /// The scopes a token needs for everything here, and then for this tool.
    pub fn scopes_for<'a>(&'a self, tool: Option<&'a Tool>) -> impl Iterator<Item = &'a String> {
        let everywhere = self.rules.auth.oauth().into_iter().flat_map(|oauth| &oauth.scopes);
        everywhere.chain(tool.into_iter().flat_map(|tool| &tool.scopes))
    }

    /// Whether a token with the scopes `held` has `needed`, or a scope that implies it.
    pub(crate) fn is_satisfied(&self, needed: &str, held: &[String]) -> bool {
        let implying = self.rules.auth.oauth().and_then(|oauth| oauth.implied_by.get(needed));
        held.iter().any(|scope| scope == needed || implying.is_some_and(|all| all.contains(scope)))
    }

    /// Every scope that the server's settings or tools mention.
    pub fn scopes(&self) -> impl Iterator<Item = &str> {
        self.scopes.iter().map(String::as_str)
    }

    /// Whether the server's settings or tools mention the scope.
    pub fn has_scope(&self, scope: &str) -> bool {
        self.scopes.contains(scope)
    }

    /// A session's subject. One that names no team takes the server's.
    pub fn subject_of<'a>(&'a self, session: &'a Session) -> Subject<'a> {
        let subject = session.subject();
        match &self.rules.team {
            _ if subject.team == Subject::ANY_TEAM => Subject { team: "", ..subject },
            Some(team) if subject.team.is_empty() => Subject { team, ..subject },
            _ => subject,
        }
    }

    /// The caller who is exactly a session's subject.
    pub fn caller_of(&self, session: &Session) -> Caller {
        let Subject { human, agent, team } = self.subject_of(session);
        let set = |id: &str| (!id.is_empty()).then(|| id.to_owned());
        let teams = set(team).map(Membership::of).into_iter().collect();
        Caller { human: set(human), agent: set(agent), teams, ..Caller::default() }
    }
}
