//! The policy that is in force, in the form that the evaluator reads.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::value::RawValue;
use toolgate_policy::cluster_bindings::{ClusterBindings, SetId};
use toolgate_policy::rules::Rules;
use toolgate_policy::teams::{Team, Teams};
use toolgate_policy::{Server, ServerId, Session, Sessions};

use super::Output;

/// A clone is cheap, and stays as it is: a later change copies the servers that it affects.
#[derive(Clone, Default)]
pub struct PolicySnapshot {
    open_servers: BTreeMap<ServerId, Arc<Server>>,
    teams: Arc<Teams>,
    bindings: Arc<ClusterBindings>,
}

impl PolicySnapshot {
    /// `None` for a server that is closed, too.
    pub fn server(&self, id: &str) -> Option<(&ServerId, &Server)> {
        self.open_servers.get_key_value(id).map(|(id, server)| (id, &**server))
    }

    /// Every server that is open.
    pub fn servers(&self) -> impl Iterator<Item = (&ServerId, &Server)> {
        self.open_servers.iter().map(|(id, server)| (id, &**server))
    }

    pub fn teams(&self) -> &Teams {
        &self.teams
    }
}

impl Output for PolicySnapshot {
    fn set_server(&mut self, id: &ServerId, mut rules: Rules, _: Arc<RawValue>) {
        if rules.closed.is_some() {
            return self.remove_server(id);
        }
        rules.follow(&self.bindings);
        self.open_servers.insert(id.clone(), Arc::new(Server::new(rules, self.sessions(id))));
    }

    fn remove_server(&mut self, id: &ServerId) {
        self.open_servers.remove(id);
    }

    fn set_sessions(&mut self, id: &ServerId, count: usize, buckets: Vec<(usize, Cow<'_, [Session]>)>) {
        if let Some(server) = self.open_servers.get_mut(id) {
            let buckets = buckets.into_iter().map(|(at, bucket)| (at, bucket.into_owned()));
            Arc::make_mut(server).sessions.patch(count, buckets);
        }
    }

    fn sessions(&self, id: &ServerId) -> Sessions {
        self.open_servers.get(id).map(|server| server.sessions.clone()).unwrap_or_default()
    }

    fn set_team(&mut self, id: &str, json: Option<Arc<RawValue>>) {
        let unreadable = Team { unreadable: true, ..Team::default() };
        let team = json.map(|json| serde_json::from_str(json.get()).unwrap_or(unreadable));
        Arc::make_mut(&mut self.teams).set(id, team);
    }

    fn set_bindings(&mut self, all: &Arc<ClusterBindings>, changed: &[SetId]) {
        self.bindings = all.clone();
        for server in self.open_servers.values_mut() {
            let reaching = server.rules().binding_sets();
            if changed.iter().any(|set| reaching.contains(set)) {
                Arc::make_mut(server).follow(all);
            }
        }
    }
}
