//! The state that all the requests on one of Envoy's worker threads share.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use toolgate_policy::namespaces::Coverage;
use toolgate_policy::{Millis, Reason, Server, ServerId};

use crate::identity::TokenCache;
use crate::limit::Counters;
use crate::refusal::Refusal;
use crate::settings::Settings;
use crate::sync::poller;
use crate::sync::store::Store;

pub struct Worker {
    pub settings: Settings,
    pub store: Rc<RefCell<Store>>,
    pub(crate) tokens: RefCell<TokenCache>,
    pub(crate) counters: Counters,
    /// The answer of `may_have_unlisted_servers`, with the store's revision that it is for.
    unlisted_servers: Cell<Option<(u64, bool)>>,
}

impl Worker {
    pub fn new(settings: Settings, store: Rc<RefCell<Store>>) -> Self {
        Self {
            settings,
            store,
            tokens: RefCell::default(),
            counters: Counters::default(),
            unlisted_servers: Cell::new(None),
        }
    }

    /// Whether a server that the filter judges is, or could be, in a namespace that `namespaces` does not list.
    pub(crate) fn may_have_unlisted_servers(&self) -> bool {
        let store = self.store.borrow();
        if let Some((_, answer)) =
            self.unlisted_servers.get().filter(|(revision, _)| *revision == store.revision())
        {
            return answer;
        }
        let governed = &self.settings.governed;
        let knows_them_all = store.root().is_some() && self.settings.scope.namespaces.is_none();
        let is_unlisted = |id: &ServerId| governed.coverage(id.namespace()) == Coverage::DeclaredServers;
        let answer = !governed.excludes_the_rest() && (!knows_them_all || store.declared().any(is_unlisted));
        self.unlisted_servers.set(Some((store.revision(), answer)));
        answer
    }

    /// Finds a server's policy, unless the server is closed or the policy is stale.
    pub(crate) fn server<'s>(
        &self,
        store: &'s Store,
        id: &str,
        now: Millis,
    ) -> Result<(&'s ServerId, &'s Server), Refusal> {
        let unavailable = |sentence| Err(Refusal::new(Reason::PolicyUnavailable, sentence));
        match store.age(now) {
            None => {
                unavailable("The proxy has not received a policy from policy-sync yet. Try again shortly.")
            }
            Some(_) if poller::is_stale(&self.settings, store, now) => unavailable(
                "The proxy's policy is older than maxStaleness: policy-sync, or its source, is unreachable.",
            ),
            _ => store.server(id).ok_or_else(|| match store.closure(id) {
                Some(cause) => {
                    Refusal::new(Reason::UnknownServer, format!("This server is closed: {cause}."))
                }
                None => Reason::UnknownServer.into(),
            }),
        }
    }
}
