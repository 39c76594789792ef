//! An audience is all the filters that are sent the same policy, because they have the same scope and read the
//! same format level. What they have in common is worked out once for them all.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use tokio::sync::watch;
use toolgate_policy::auth::KeySetId;
use toolgate_policy::sync::{Hash, Poll, Scope};
use toolgate_policy::{ServerId, format, teams};

use super::plan::Plan;
use super::snapshot::{Policy, RenderedServer};
use crate::locked;

/// After a change to more servers than this, it is quicker to wake every audience than to ask each.
const MOST_COMPARED: usize = 16;

pub struct Audience {
    pub scope: Scope,
    pub level: u32,
    changed: watch::Sender<()>,
    view: Mutex<Option<Arc<View>>>,
}

/// What an audience sees of one version of the policy.
#[derive(Default)]
pub struct View {
    version: u64,
    pub root: Hash,
    pub key_sets: BTreeSet<KeySetId>,
    /// The teams that its servers name.
    pub teams: BTreeSet<ServerId>,
    /// The servers in the scope that these filters are too old to read.
    pub unreadable: Vec<ServerId>,
    /// The first answer for a filter that governs one server. It is kept only if it is small.
    pub first_plan: OnceLock<Arc<Plan>>,
}

impl Audience {
    pub fn reads(&self, server: &RenderedServer) -> bool {
        server.newest_feature.is_none_or(|feature| feature.level <= self.level)
    }

    /// The server or team, if these filters are to have it.
    pub fn server<'a>(&self, policy: &'a Policy, view: &View, id: &ServerId) -> Option<&'a RenderedServer> {
        let is_wanted = if teams::is_team(id) { view.teams.contains(id) } else { self.scope.includes(id) };
        policy.servers.get(id).map(Arc::as_ref).filter(|server| is_wanted && self.reads(server))
    }

    /// Tells whenever the answer to this audience's polls may have changed.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub fn view(&self, policy: &Policy) -> Arc<View> {
        let mut kept = locked(&self.view);
        if let Some(view) = kept.as_ref().filter(|view| view.version == policy.version) {
            return view.clone();
        }
        let mut view = View { version: policy.version, ..View::default() };
        let mut all_teams = false;
        for (id, server) in policy.within(&self.scope, None) {
            if self.reads(server) {
                view.root ^= server.sum;
                view.teams.extend(server.teams.iter().cloned());
                all_teams |= server.all_teams;
                view.key_sets.extend(server.key_sources.iter().map(|(id, _)| id));
            } else {
                view.unreadable.push(id.clone());
            }
        }
        if all_teams {
            view.teams.extend(policy.teams().cloned());
        }
        view.root = view
            .teams
            .iter()
            .filter_map(|id| policy.servers.get(id))
            .fold(view.root, |root, team| root ^ team.sum);
        kept.insert(Arc::new(view)).clone()
    }
}

/// The audiences that have a filter.
#[derive(Default)]
pub struct Audiences(Mutex<HashMap<(Scope, u32), Weak<Audience>>>);

impl Audiences {
    pub fn of(&self, poll: &Poll) -> Arc<Audience> {
        let (mut scope, level) = (poll.scope.clone(), poll.level.min(format::LEVEL));
        // Scopes that mean the same share an audience, so that a token cannot multiply the views of its server.
        if scope.server.as_ref().is_some_and(|server| scope.includes(server)) {
            scope.namespaces = None;
        }
        if let Some(globs) = &mut scope.namespaces {
            *globs = std::mem::take(globs).into_iter().collect::<BTreeSet<_>>().into_iter().collect();
        }
        let (key, mut all) = ((scope, level), locked(&self.0));
        if let Some(audience) = all.get(&key).and_then(Weak::upgrade) {
            return audience;
        }
        if all.len() == all.capacity() {
            all.retain(|_, audience| audience.strong_count() > 0);
        }
        let audience = Arc::new(Audience {
            scope: key.0.clone(),
            level,
            changed: watch::Sender::new(()),
            view: None.into(),
        });
        all.insert(key, Arc::downgrade(&audience));
        audience
    }

    pub fn all(&self) -> Vec<Arc<Audience>> {
        locked(&self.0).values().filter_map(Weak::upgrade).collect()
    }

    /// Wakes the polls that a change to these servers concerns. `None` wakes them all, and so does a team.
    /// `version` is that of the policy after the change.
    pub fn wake(&self, version: u64, servers: Option<&BTreeSet<ServerId>>) {
        if servers.is_some_and(BTreeSet::is_empty) {
            return;
        }
        let servers = servers.filter(|all| all.len() <= MOST_COMPARED && !all.iter().any(teams::is_team));
        for audience in self.all() {
            if servers.is_none_or(|servers| servers.iter().any(|id| audience.scope.includes(id))) {
                // An audience whose filters have left would otherwise keep replaced shards in memory.
                let _old = locked(&audience.view).take_if(|view| view.version != version);
                audience.changed.send_replace(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filters_of_one_server_share_an_audience_whichever_other_namespaces_they_name() {
        let audiences = Audiences::default();
        let of = |globs: &[&str]| {
            let namespaces = Some(globs.iter().map(|glob| (*glob).to_owned()).collect());
            audiences.of(&Poll { scope: Scope { server: "a/b".parse().ok(), namespaces }, ..Poll::default() })
        };
        let (first, second, without_the_server) = (of(&["a"]), of(&["*", "c"]), of(&["c"]));
        assert!(Arc::ptr_eq(&first, &second));
        assert!(!without_the_server.scope.includes(&"a/b".parse().unwrap()));
    }

    #[test]
    fn a_change_frees_the_old_view_of_an_audience_that_no_longer_polls() {
        let (audiences, policy) = (Audiences::default(), Policy::default());
        let audience = audiences.of(&Poll::default());
        let view = Arc::downgrade(&audience.view(&policy));
        audiences.wake(policy.version, None);
        assert!(view.upgrade().is_some());
        audiences.wake(policy.version + 1, None);
        assert!(view.upgrade().is_none());
    }
}
