//! Which filters can read a server's rules.
//!
//! A filter refuses rules with a field that it does not know, since the field may be a restriction. So each
//! release that adds one raises the *format level*, and policy-sync sends a filter no server above its level.
//! The functions here name every field of the types that they take apart, so that a new one does not compile
//! until it has a level.

use crate::auth::{Auth, Mode, OAuth};
use crate::condition::Expr;
use crate::rules::{Cover, Exposure, Forbid, Permit, Principal, Rule, Rules, Tool};

/// The level that this build reads.
pub const LEVEL: u32 = 2;
/// The lowest level that policy-sync writes, which is that of version 0.2.0. A filter below it is refused.
pub const OLDEST_LEVEL: u32 = 1;
/// From this level on, a filter is told of closed servers, and is sent the cluster's bindings once. One below it is
/// sent no closed server, and gets a copy of the bindings in the rules of each server.
pub const SHARED_BINDINGS: u32 = 2;

/// Something in a server's rules that older filters cannot read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Feature {
    pub level: u32,
    /// As a manifest's author knows it.
    pub name: &'static str,
}

fn used(is_used: bool, level: u32, name: &'static str) -> Option<Feature> {
    is_used.then_some(Feature { level, name })
}

/// The feature of the highest level in these rules. `None` if every filter reads them.
pub fn newest_feature(rules: &Rules) -> Option<Feature> {
    let Rules {
        auth: Auth { mode, omits_empty, headers: _ },
        permits,
        forbids,
        tools,
        exposure: Exposure { visibility: _, owner: _ },
        services: _,
        origins: _,
        consent_by_link: _,
        session_keys: _,
        teams: _,
        all_teams: _,
        limits: _,
        digests: _,
        team: _,
        version: _,
        observe: _,
        default_allow: _,
        calls_only: _,
        deny_as_jsonrpc: _,
        allowed_methods: _,
        session_required: _,
        session_lifetime: _,
        prompts: _,
        resources: _,
        closed: _,
        bindings: _,
    } = rules;
    let of_mode = match mode {
        Mode::OAuth(oauth) => of_oauth(oauth),
        Mode::Header | Mode::Mtls { trust_domain: _ } => None,
    };
    let of_tool = |Tool { effect: _, trust: _, risk: _, scopes: _, exposure: _ }: &Tool| None;
    [used(!omits_empty.is_empty(), 2, "spec.auth.omitsEmpty"), of_mode]
        .into_iter()
        .chain(tools.values().map(of_tool))
        .chain(permits.iter().map(of_permit))
        .chain(forbids.iter().map(of_forbid))
        .max()?
}

fn of_oauth(oauth: &OAuth) -> Option<Feature> {
    let OAuth {
        shared_subjects,
        advertised: _,
        implied_by: _,
        issuers: _,
        audiences: _,
        client_ids: _,
        scopes: _,
        claims: _,
        token_header: _,
        upstream_token_header: _,
        resource: _,
    } = oauth;
    used(*shared_subjects, 2, "spec.auth.sharedSubjects")
}

fn of_permit(permit: &Permit) -> Option<Feature> {
    let Permit {
        when,
        tools,
        prompts,
        resources,
        origin: _,
        to: _,
        cluster_holders: _,
        among: _,
        disabled: _,
        expires: _,
        max_trust: _,
        ignore_visibility: _,
    } = permit;
    let covers = [tools, prompts, resources].into_iter().flatten();
    let rules = covers.flat_map(|Cover { only, list_only: _, effects: _ }| only.iter().flatten());
    let conditions = rules.map(|Rule { when, name: _, trust: _ }| when).chain([when]);
    conditions.flatten().map(|condition| of_expr(&condition.expr)).max()?
}

fn of_forbid(forbid: &Forbid) -> Option<Feature> {
    let Forbid { when, to, origin: _, kind: _, list_only: _, only: _, expires: _ } = forbid;
    let Principal { human: _, agent: _, teams: _, groups: _, roles: _, team_role: _ } = to;
    of_expr(&when.as_ref()?.expr)
}

fn of_expr(expr: &Expr) -> Option<Feature> {
    match expr {
        Expr::Broken
        | Expr::Null
        | Expr::Bool(_)
        | Expr::Int(_)
        | Expr::Double(_)
        | Expr::Text(_)
        | Expr::Variable(_)
        | Expr::Local(_) => None,
        Expr::List(parts) | Expr::Call(_, parts) | Expr::Library(_, parts) => {
            parts.iter().map(of_expr).max()?
        }
        Expr::Map(entries) => entries.iter().map(|(_, value)| of_expr(value)).max()?,
        Expr::Loop(_, range, body) => of_expr(range).max(of_expr(body)),
        Expr::Within(part, _) | Expr::Matches(part, _) | Expr::Calendar(part, _, _) => of_expr(part),
    }
}
