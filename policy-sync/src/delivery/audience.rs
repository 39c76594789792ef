//! An audience is all the filters that are sent the same policy, because they have the same scope and read the
//! same format level. What they have in common is worked out once for them all.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::watch;
use toolgate_policy::format;
use toolgate_policy::sync::{Poll, Scope};
use toolgate_policy::unit::UnitId;
use toolgate_service::locked;

use super::snapshot::Policy;
use super::view::{Format, View};

/// After a change to more servers than this, it is quicker to wake every audience than to ask each.
const MOST_COMPARED: usize = 16;

pub struct Audience {
    pub scope: Scope,
    pub format: Format,
    changed: watch::Sender<()>,
    view: Mutex<Option<Arc<View>>>,
}

impl Audience {
    /// Tells whenever the answer to this audience's polls may have changed.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub fn view(&self, policy: &Policy) -> Arc<View> {
        let mut kept = locked(&self.view);
        if let Some(view) = kept.as_ref().filter(|view| view.version == policy.version) {
            return view.clone();
        }
        kept.insert(Arc::new(View::of(policy, &self.scope, self.format))).clone()
    }
}

/// The audiences that have a filter.
#[derive(Default)]
pub struct Audiences(Mutex<HashMap<(Scope, Format), Weak<Audience>>>);

impl Audiences {
    pub fn of(&self, poll: &Poll) -> Arc<Audience> {
        let mut scope = poll.scope.clone();
        let level = poll.level.min(format::LEVEL);
        let format = Format { level, copies: poll.copies || level < format::SHARED_BINDINGS };
        // Scopes that mean the same share an audience, so that a token cannot multiply the views of its server.
        if scope.server.as_ref().is_some_and(|server| scope.includes(server)) {
            scope.namespaces = None;
        }
        if let Some(globs) = &mut scope.namespaces {
            globs.sort_unstable();
            globs.dedup();
        }
        let key = (scope, format);
        let mut all = locked(&self.0);
        if let Some(audience) = all.get(&key).and_then(Weak::upgrade) {
            return audience;
        }
        if all.len() == all.capacity() {
            all.retain(|_, audience| audience.strong_count() > 0);
        }
        let audience = Arc::new(Audience {
            scope: key.0.clone(),
            format,
            changed: watch::Sender::new(()),
            view: None.into(),
        });
        all.insert(key, Arc::downgrade(&audience));
        audience
    }

    /// Wakes the polls that a change to these units concerns. `None` wakes them all, and so does what is no server.
    /// `version` is that of the policy after the change.
    pub fn wake(&self, version: u64, units: Option<&BTreeSet<UnitId>>) {
        let few = units.filter(|units| units.len() <= MOST_COMPARED);
        let servers: Option<Vec<_>> = few.and_then(|units| units.iter().map(UnitId::server).collect());
        let all: Vec<_> = locked(&self.0).values().filter_map(Weak::upgrade).collect();
        for audience in all {
            if servers.as_ref().is_none_or(|servers| servers.iter().any(|id| audience.scope.includes(id))) {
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
