//! The snapshot that the portal reads holds what a filter does.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use policy_sync::store::Store as SyncStore;
use proptest::bool::weighted;
use proptest::prelude::*;
use toolgate_filter::sync::store::Store;
use toolgate_policy::sync::Scope;
use toolgate_policy::teams::Teams;
use toolgate_policy::{Server, ServerId};
use toolgate_resources::catalog::Touched;
use toolgate_resources::render::{PolicySnapshot, Renderer};
use toolgate_service::locked;
use toolgate_service::source::{Contents, Event, Feed, Subscriber};

use crate::bindings::{bound_world, replace};
use crate::runner::{for_all, read};
use crate::updates::catch_up;

#[derive(Default)]
struct InForce(Mutex<(Renderer, PolicySnapshot)>);

impl Subscriber for InForce {
    fn publish(&self, contents: &Contents, touched: &Touched) {
        let (renderer, policy) = &mut *locked(&self.0);
        renderer.update(&contents.catalog, touched.clone(), contents.may_lack_objects(), policy);
    }
}

/// All that decides calls to a server, in a form that can be compared.
fn describe(
    server: Option<(&ServerId, &Server)>,
    teams: &Teams,
) -> Option<impl PartialEq + std::fmt::Debug + use<>> {
    let (_, server) = server?;
    let teams = teams.only_those_of(server.rules(), |_| true);
    Some((server.rules().clone(), server.sessions.clone(), format!("{teams:?}")))
}

#[test]
fn through_any_changes_and_outages_a_snapshot_holds_what_a_filter_does_and_never_changes() {
    let steps = proptest::collection::vec((any::<prop::sample::Index>(), weighted(0.75), weighted(0.6)), 40);
    for_all(40, (bound_world(), bound_world(), steps), |(first, others, steps)| {
        let sync = SyncStore::new(Default::default(), 0, [Feed::Files]);
        let in_force = Arc::<InForce>::default();
        sync.source.subscribe(&in_force);
        replace(&sync, &first);
        let objects = [first, others].concat();
        let mut filter = Store::default();
        let of_snapshot = |policy: &PolicySnapshot| describe(policy.server("home/notes"), policy.teams());
        for (position, (index, is_put, is_cut_off)) in (2..).zip(steps) {
            let earlier = locked(&in_force.0).1.clone();
            let held_earlier = of_snapshot(&earlier);
            let object = read(index.get(&objects));
            let event = if is_put { Event::Put(Arc::new(object)) } else { Event::Remove(object.key) };
            sync.source.set_contact(&Feed::Files, is_cut_off.then(Instant::now));
            sync.source.apply(&Feed::Files, position, [event]);
            catch_up(&sync, &mut filter, &Scope::default());
            assert_eq!(
                of_snapshot(&locked(&in_force.0).1),
                describe(filter.server("home/notes"), filter.teams())
            );
            assert_eq!(of_snapshot(&earlier), held_earlier);
        }
    });
}
