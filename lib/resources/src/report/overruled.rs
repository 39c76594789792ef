//! Finds allow rules that a deny always covers, whichever object holds that deny.
//!
//! This renders the server and asks the evaluator, which is too slow for an object's status. So only
//! `toolgate check` runs it.

use std::collections::BTreeMap;

use toolgate_policy::rules::{Principal, Rules};
use toolgate_policy::{
    Action, Caller, Circumstances, Evaluator, Fact, Item, ItemKind, Membership, Millis, Server, ServerId,
};

use super::rules::{self, FirmDenies};
use crate::catalog::Catalog;
use crate::object::{Key, Spec};
use crate::problem::Problems;
use crate::render;
use crate::types::{Time, Verdict};

/// The warnings for each grant or policy that has such a rule.
pub fn overruled_allows(catalog: &Catalog) -> BTreeMap<Key, Problems> {
    let mut found = BTreeMap::<_, Problems>::new();
    for id in catalog.server_ids() {
        let Some(spec) = catalog.server_spec(id) else { continue };
        let Some(server) = with_only_firm_denies(catalog, id) else { continue };
        for object in catalog.attached(id).filter(|object| object.is_sound()) {
            // A deny that ends before the grant does is not in force at the grant's last moment.
            let (principal, end) = match &object.spec {
                Spec::Grant(grant) => {
                    (render::grants::principal(&grant.subject, spec), grant.expires_at.map(Time::millis))
                }
                Spec::Policy(_) => (Some(Principal::default()), None),
                Spec::Server(_) | Spec::Session(_) | Spec::Role(_) | Spec::Bindings(_) | Spec::Team(_) => {
                    continue;
                }
            };
            let Some(caller) = principal.map(least_caller) else { continue };
            let now = end.unwrap_or(Millis::MAX).saturating_sub(1);
            let evaluator =
                Evaluator::new(&server, &caller, Circumstances { now, ..Circumstances::default() });
            let all = rules::of(&object.spec, spec);
            let own_denies = FirmDenies::among(&all);
            for rule in all.iter().filter(|rule| rule.decision == Verdict::Allow) {
                // A deny that matches a prefix with its `*` matches everything under that prefix.
                let decision = evaluator.decide(Action::Use(Item::new(rule.kind, rule.name), Fact::Absent));
                let is_reported = object.spec.as_policy().is_none() && own_denies.contradict(rule);
                let is_literal_star = rule.kind != ItemKind::Resource && rule.name.contains('*');
                let Some(by) = decision.by else { continue };
                if !decision.allowed && !is_reported && !is_literal_star {
                    let message = format!(
                        "this rule can never allow `{}`: {} always denies it",
                        rule.name,
                        by.object()
                    );
                    found.entry(object.key.clone()).or_default().warn(&rule.field, message);
                }
            }
        }
    }
    found
}

/// A server that allows everything but what its denies without a condition refuse.
fn with_only_firm_denies(catalog: &Catalog, id: &ServerId) -> Option<Server> {
    let mut forbids = render::rules(catalog, id).ok()?.forbids;
    forbids.retain(|forbid| forbid.when.is_none());
    let rules = Rules { default_allow: true, forbids, ..Rules::default() };
    (!rules.forbids.is_empty()).then(|| Server::new(rules, Default::default()))
}

/// The caller who has just what the principal asks for, so that a deny for it is a deny for all who match.
fn least_caller(principal: Principal) -> Caller {
    Caller {
        // No subject has an empty ID, so this identifies the caller and matches no deny by itself.
        human: Some(principal.human.unwrap_or_default().into()),
        agent: principal.agent.map(String::from),
        teams: principal.teams.into_iter().map(Membership::of).collect(),
        ..Caller::default()
    }
}
