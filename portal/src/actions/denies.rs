//! Being in a team can restrict a person as well as allow. Only an admin may lift a restriction by changing who is in
//! the team.

use std::collections::BTreeSet;

use serde_json::json;
use toolgate_policy::condition::{Condition, Expr, Function, Inspection, Loop, Variable};
use toolgate_policy::rules::{Permit, Principal, Rules};
use toolgate_policy::{Claim, ServerId};
use toolgate_resources::catalog::Catalog;
use toolgate_resources::object::{Key, Object, ReadFrom};
use toolgate_resources::render;
use toolgate_resources::types::{Kind, TeamRole, TeamSpec};

use crate::context::Actor;
use crate::failure::{Failure, Fallible};
use crate::mirror::View;

/// Fails if the change from `before` to `after` could lift a restriction, and the person is no admin.
pub fn keep(actor: &Actor, team: &str, before: &TeamSpec, after: &TeamSpec) -> Fallible<()> {
    let changed = before.members.iter().filter(|member| after.role_of(&member.human_id) != Some(member.role));
    let losses: Vec<_> = changed
        .map(|member| Loss {
            team,
            human: &member.human_id,
            role: member.role,
            leaves: after.role_of(&member.human_id).is_none(),
        })
        .collect();
    if actor.person.is_admin || losses.is_empty() {
        return Ok(());
    }
    let lifts = actor.read(|view| {
        let lifts = |rules: &Rules| {
            if !rules.may_read_teams() && rules.named_teams().all(|named| named != team) {
                return false;
            }
            let rules = rules.with_bindings_copied();
            losses.iter().any(|loss| loss.lifts(&rules, view))
        };
        Ok(view.policy.servers().any(|(_, server)| lifts(server.rules()))
            || rules_of_closed_servers(view).any(|rules| lifts(&rules)))
    })?;
    if !lifts {
        return Ok(());
    }
    let message = "A server restricts the members of this team, as with a deny rule, and this change could lift that. So only an admin of the portal can make it.";
    Err(Failure::new(403, "would_lift_a_deny", message))
}

/// The denies of a server that is absent, or has an error, apply again as soon as it is back.
fn rules_of_closed_servers(view: &View<'_>) -> impl Iterator<Item = Rules> {
    let attached = view.catalog.all(Kind::Grant, None).chain(view.catalog.all(Kind::Policy, None));
    let named: BTreeSet<&ServerId> = attached.filter_map(|object| object.server.as_ref()).collect();
    named.into_iter().filter(|id| view.policy.server(id.as_str()).is_none()).filter_map(|id| {
        let stand_in = Object::read(Key::of_server(id), None, json!({}), ReadFrom::Cluster).object;
        let objects = view.catalog.attached(id).cloned().chain([stand_in]);
        render::rules(&Catalog::new(view.catalog.options.clone(), objects), id).ok()
    })
}

/// A member loses a role in the team, and perhaps the team too.
struct Loss<'a> {
    team: &'a str,
    human: &'a str,
    role: TeamRole,
    leaves: bool,
}

impl Loss<'_> {
    fn lifts(&self, rules: &Rules, view: &View<'_>) -> bool {
        let turn = |when: Option<&Condition>| match when {
            Some(condition) if self.leaves => self.turn(&condition.expr, view),
            _ => Turn::NEVER,
        };
        let mut forbids =
            rules.forbids.iter().filter(|forbid| forbid.expires.is_none_or(|end| view.now < end));
        let lifts_a_forbid = forbids.any(|forbid| {
            self.may_name(&forbid.to)
                && (self.escapes(&forbid.to, rules) || turn(forbid.when.as_deref()).to_false)
        });
        let permits = || {
            let live = rules.permits.iter().filter(|permit| permit.is_live(view.now));
            live.filter(|permit| permit.to.iter().any(|to| self.may_name(to)))
        };
        let is_lost = |permit: &Permit| {
            let mut principals = permit.to.iter().chain(permit.among.iter().flatten());
            principals.any(|principal| self.may_name(principal) && self.escapes(principal, rules))
        };
        let keeps_a_permit = permits().any(|permit| !is_lost(permit) && permit.gives_something());
        let lifts_a_limit = |permit: &Permit| {
            let covers = [&permit.tools, &permit.prompts, &permit.resources].into_iter().flatten();
            let mut of_rules = covers.flat_map(|cover| cover.only.iter().flatten());
            let raises_trust =
                permit.tools.iter().flat_map(|cover| cover.only.iter().flatten()).any(|rule| {
                    rule.trust > rules.tools.get(&*rule.name).map(|tool| tool.trust).unwrap_or_default()
                });
            // On a server that allows by default, only the holder of a permit is held to any limits.
            is_lost(permit) && (rules.default_allow || raises_trust && keeps_a_permit)
                || turn(permit.when.as_deref()).to_true
                || of_rules.any(|rule| turn(rule.when.as_deref()).to_true)
        };
        lifts_a_forbid || permits().any(lifts_a_limit)
    }

    /// A deny takes an ID with or without its issuer, and an address in any case.
    fn may_name(&self, principal: &Principal) -> bool {
        let bare = |id: &str| id.rsplit('#').next().unwrap_or_default().to_lowercase();
        principal.human.as_deref().is_none_or(|human| bare(human) == bare(self.human))
    }

    /// Whether the principal asks for what the member loses.
    fn escapes(&self, principal: &Principal, rules: &Rules) -> bool {
        self.leaves && principal.teams.iter().any(|team| **team == *self.team)
            || principal.team_role.as_deref() == Some(self.role.as_str())
                && rules.team.as_deref() == Some(self.team)
    }

    /// How leaving can change the value of a condition. What is not understood can change either way.
    fn turn(&self, expr: &Expr, view: &View<'_>) -> Turn {
        let is_field = |expr: &Expr, field: &str| {
            expr.as_member() == Some((&Expr::Variable(Variable::Caller), field))
                && matches!(expr, Expr::Call(Function::Index, _))
        };
        // When the first team is lost, another of the member's teams takes its place.
        let as_first_team = |id: &Expr| match id {
            Expr::Text(id) if **id == *self.team => Turn::TO_FALSE,
            Expr::Text(id) if view.catalog.team(id).is_none_or(|team| team.role_of(self.human).is_none()) => {
                Turn::NEVER
            }
            Expr::Text(_) => Turn::TO_FALSE.negated(),
            _ => Turn::EITHER_WAY,
        };
        match expr {
            _ if !reads_teams(expr) => Turn::NEVER,
            Expr::Call(function, operands) => match (function, &**operands) {
                (Function::And | Function::Or, all) => {
                    Turn::of_any(all.iter().map(|one| self.turn(one, view)))
                }
                (Function::Not, [operand]) => self.turn(operand, view).negated(),
                (Function::In, [id, list]) if is_field(list, "teams") && !reads_teams(id) => match id {
                    Expr::Text(id) if **id != *self.team => Turn::NEVER,
                    _ => Turn::TO_FALSE,
                },
                (Function::In, [id, Expr::List(ids)]) if is_field(id, "teamID") => {
                    Turn::of_any(ids.iter().map(as_first_team))
                }
                (Function::Equal | Function::NotEqual, [left, right]) => {
                    let turn = match (is_field(left, "teamID"), is_field(right, "teamID")) {
                        (true, _) => as_first_team(right),
                        (_, true) => as_first_team(left),
                        _ => Turn::EITHER_WAY,
                    };
                    if *function == Function::Equal { turn } else { turn.negated() }
                }
                (Function::Has, [Expr::Variable(Variable::Caller), _]) => Turn::TO_FALSE,
                _ => Turn::EITHER_WAY,
            },
            Expr::Loop(kind @ (Loop::Exists | Loop::All), range, body)
                if is_field(range, "teams") && !reads_teams(body) =>
            {
                let is_all = *kind == Loop::All;
                let alone = Expr::Loop(
                    *kind,
                    Box::new(Expr::List([Expr::Text(self.team.into())].into())),
                    body.clone(),
                );
                let is_constant = !body.parts().any(|part| matches!(part, Expr::Variable(_)));
                if is_constant && Inspection::of(&alone, "{}", view.now).value == Some(json!(is_all)) {
                    Turn::NEVER
                } else if is_all {
                    Turn::TO_FALSE.negated()
                } else {
                    Turn::TO_FALSE
                }
            }
            _ => Turn::EITHER_WAY,
        }
    }
}

fn reads_teams(expr: &Expr) -> bool {
    Condition { source: Box::default(), expr: expr.clone() }.reads(Claim::Teams)
}

/// The ways in which the value of a condition can change.
#[derive(Clone, Copy)]
struct Turn {
    to_true: bool,
    to_false: bool,
}

impl Turn {
    const NEVER: Self = Self { to_true: false, to_false: false };
    const TO_FALSE: Self = Self { to_true: false, to_false: true };
    const EITHER_WAY: Self = Self { to_true: true, to_false: true };

    fn negated(self) -> Self {
        Self { to_true: self.to_false, to_false: self.to_true }
    }

    fn of_any(turns: impl Iterator<Item = Self>) -> Self {
        turns.fold(Self::NEVER, |all, one| Self {
            to_true: all.to_true || one.to_true,
            to_false: all.to_false || one.to_false,
        })
    }
}
