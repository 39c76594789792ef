//! Warns of what an object loses while a cluster-wide kind cannot be read.

use toolgate_policy::teams;

use crate::catalog::Catalog;
use crate::object::{Object, Spec, effect_of_unread};
use crate::problem::Problems;
use crate::render;
use crate::types::{Kind, Verdict};

pub(super) fn check(catalog: &Catalog, object: &Object, problems: &mut Problems) {
    let relies_on_bindings = match &object.spec {
        Spec::Server(server) => server.policy.default_decision == Verdict::Allow,
        Spec::Policy(policy) => !policy.attachments().is_empty(),
        Spec::Grant(_) | Spec::Session(_) | Spec::Role(_) | Spec::Bindings(_) | Spec::Team(_) => false,
    };
    if relies_on_bindings && catalog.is_unread(Kind::ClusterBinding) {
        problems.warn("", effect_of_unread(Kind::ClusterBinding));
    }
    if object.spec.as_server().is_some() && catalog.is_unread(Kind::Team) {
        let rules = object.server.as_ref().and_then(|id| render::rules(catalog, id).ok());
        if rules
            .is_some_and(|rules| rules.all_teams || !rules.teams.is_empty() || rules.has_team(teams::UNREAD))
        {
            problems.warn("", effect_of_unread(Kind::Team));
        }
    }
}
