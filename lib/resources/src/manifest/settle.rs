//! Makes one policy of all that was read, such that a damaged or repeated document never lifts a restriction.
//!
//! A cluster refuses an object that has no valid name, kind or namespace, and has only one object of each name.
//! Files can hold anything, so here such an object is kept as a broken one, or else closes what it may restrict.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use serde_json::Map;
use toolgate_policy::ServerId;

use super::{Located, Manifests, Provenance};
use crate::catalog::Catalog;
use crate::digest::digest;
use crate::object::{Key, Object, ReadFrom, Spec};
use crate::problem::Problem;
use crate::render;
use crate::types::{BUILT_IN_ROLES, Kind, Verdict};

/// A document that may restrict something, and cannot be put in its place among the objects.
#[derive(Clone)]
pub(super) struct Doubt {
    /// Its file and line.
    pub place: String,
    pub reach: Reach,
}

/// What such a document may restrict.
#[derive(Clone)]
pub(super) enum Reach {
    /// The servers of these names. With no names, all the servers of the namespace.
    Servers(Namespace, Vec<String>),
    /// A role binding takes what its role covers out of a server's `defaultDecision: allow`.
    ServersThatAllowByDefault,
    /// A role may replace a built-in one.
    BuiltInRoles,
    /// A deny may name a team.
    ServersThatNameTeams,
}

#[derive(Clone)]
pub(super) enum Namespace {
    Known(String),
    /// It is blank or invalid, or the field's name is misspelt. `likely` is what the document seems to mean.
    Unknown {
        likely: Option<String>,
    },
}

impl Manifests {
    /// Call this once all the parts of a policy have been appended.
    pub fn settle(&mut self) {
        self.settle_duplicates();
        let doubts = std::mem::take(&mut self.doubts);
        if doubts.is_empty() {
            return;
        }
        let catalog = Catalog::new(Default::default(), self.objects.iter().map(|one| one.object.clone()));
        let mut closed = BTreeMap::new();
        let mut asked = HashSet::new();
        for Doubt { place, reach } in &doubts {
            // Only a doubt about named servers differs from the last of its sort.
            if !matches!(reach, Reach::Servers(..)) && !asked.insert(std::mem::discriminant(reach)) {
                continue;
            }
            if let Reach::BuiltInRoles = reach {
                self.disable_built_in_roles(&catalog, place);
            }
            for id in reach.servers(&catalog) {
                closed.entry(Key::of_server(id)).or_insert(place);
            }
        }
        for located in &mut self.objects {
            if let Some(place) = closed.get(&located.object.key) {
                let message = format!(
                    "closed until the object at {place} is corrected, since it may restrict this server"
                );
                disable(&mut located.object, Problem::error("", message));
            }
        }
    }

    /// Stops every object from permitting, and keeps its restrictions. An object of the same name in another part
    /// of the policy takes its place.
    pub fn keep_only_restrictions(&mut self) {
        self.diagnostics.clear();
        for located in self.objects.iter_mut().filter(|located| located.provenance != Provenance::Leftover) {
            located.provenance = Provenance::Leftover;
            disable(&mut located.object, Problem::error("", "its file has been emptied"));
        }
    }

    /// Nobody can tell which of two objects of one name is meant. So neither permits, and both restrict.
    fn settle_duplicates(&mut self) {
        let mut all = std::mem::take(&mut self.objects);
        all.sort_by_key(|located| located.provenance == Provenance::Leftover);
        let mut positions = BTreeMap::<Key, (usize, u64)>::new();
        for mut located in all {
            let Some((at, first_digest)) = positions.get(&located.object.key).copied() else {
                positions.insert(located.object.key.clone(), (self.objects.len(), located.object.digest));
                self.objects.push(located);
                continue;
            };
            let Some(first) = self.objects.get_mut(at) else { continue };
            // One file reached by two paths is no duplicate.
            let is_the_first = first.file == located.file && first.outline == located.outline;
            let is_replaced =
                located.provenance == Provenance::Leftover && first.provenance != Provenance::Leftover;
            if is_the_first || is_replaced {
                continue;
            }
            let repetition = located.repeats(first);
            let problem = repetition.problem.clone();
            if located.provenance == Provenance::Written {
                self.diagnostics.push(repetition);
            }
            if located.object.digest == first_digest {
                continue;
            }
            disable(&mut first.object, problem.clone());
            if !located.object.key.kind.is_found_by_name() {
                disable(&mut located.object, problem);
                located.give_a_spare_name();
                self.objects.push(located);
            } else if let Some(server) = &located.object.server
                && located.object.server != first.object.server
            {
                // It cannot be kept under a spare name, and the first restricts only another server.
                let namespace = Namespace::Known(server.namespace().to_owned());
                let reach = Reach::Servers(namespace, vec![server.name().to_owned()]);
                self.doubts.push(Doubt { place: located.place(), reach });
            }
        }
    }

    fn disable_built_in_roles(&mut self, catalog: &Catalog, place: &str) {
        for name in BUILT_IN_ROLES {
            let key = Key::new(Kind::Role, "", name);
            if catalog.get(&key).is_none() {
                let mut role = Object::read(key, None, Map::new().into(), ReadFrom::File).object;
                disable(
                    &mut role,
                    Problem::error("", format_args!("the role at {place} may replace this one")),
                );
                self.objects.push(Located { provenance: Provenance::StandIn, ..role.into() });
            }
        }
    }
}

impl Reach {
    fn servers<'a>(&self, catalog: &'a Catalog) -> Vec<&'a ServerId> {
        let all = catalog.server_ids();
        match self {
            Self::Servers(namespace, names) => {
                let is_named =
                    |id: &&ServerId| names.is_empty() || names.iter().any(|name| name == id.name());
                let mut named: Vec<_> = all.filter(is_named).collect();
                let only = match namespace {
                    Namespace::Known(name) => Some(name),
                    Namespace::Unknown { likely } => {
                        likely.as_ref().filter(|likely| named.iter().any(|id| id.namespace() == *likely))
                    }
                };
                named.retain(|id| only.is_none_or(|only| id.namespace() == only));
                named
            }
            Self::ServersThatAllowByDefault => all
                .filter(|id| {
                    catalog.server_spec(id).is_some_and(|spec| spec.policy.default_decision == Verdict::Allow)
                })
                .collect(),
            Self::ServersThatNameTeams => all.filter(|id| could_name_a_missing_team(catalog, id)).collect(),
            Self::BuiltInRoles => Vec::new(),
        }
    }
}

fn could_name_a_missing_team(catalog: &Catalog, id: &ServerId) -> bool {
    let Ok(rules) = render::rules(catalog, id) else { return false };
    rules.may_read_teams() || rules.named_teams().any(|team| catalog.team(team).is_none())
}

impl Located {
    /// Gives the object a name that no valid object can have, so that it is kept beside the others.
    pub(super) fn give_a_spare_name(&mut self) {
        let Object { key, digest, .. } = &mut self.object;
        key.name = Arc::from(format!("{}~{digest:016x}", key.name));
        if self.provenance == Provenance::Written {
            self.provenance = Provenance::StandIn;
        }
    }
}

/// Adds an error that lies outside the object's spec, which stops the object from permitting.
pub(super) fn disable(object: &mut Object, problem: Problem) {
    object.digest = digest(&(object.digest, &problem.field, &problem.message));
    object.problems.0.push(problem);
    match &mut object.spec {
        Spec::Session(session) => session.revoked = true,
        // The renderer looks at the problems of these.
        Spec::Server(_) | Spec::Grant(_) | Spec::Policy(_) => {}
        Spec::Role(_) | Spec::Bindings(_) | Spec::Team(_) => {}
    }
}
