//! All the objects, indexed by the server that each one affects. A change reports which servers must be
//! rendered again.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::{Arc, OnceLock};

use toolgate_policy::cluster_bindings::{ClusterBindings, SetId};
use toolgate_policy::{ServerId, Session, Sessions};

use crate::object::{Key, Object, Presence, Spec};
use crate::options::Options;
use crate::series;
use crate::types::{ClusterHolding, Kind, ServerSpec, TeamSpec};

/// A clone is cheap, and stays as it is. While one exists, a change copies the index of the kind and namespace that
/// it affects, and the sessions of the server that it affects.
#[derive(Clone, Default)]
pub struct Catalog {
    pub options: Options,
    /// By kind, and then by namespace.
    objects: BTreeMap<Kind, BTreeMap<Arc<str>, Arc<ByName>>>,
    /// The grants and policies that name each server, whether or not it exists.
    attached: BTreeMap<ServerId, Arc<BTreeSet<Key>>>,
    /// As they are delivered. One is revoked here if any session of its series is.
    sessions: BTreeMap<ServerId, Arc<Sessions>>,
    ended_series: series::Ended,
    /// The renderer keeps them here, until a change outdates them.
    pub(crate) cluster_bindings: OnceLock<(ClusterBindings, BTreeSet<SetId>)>,
}

type ByName = BTreeMap<Arc<str>, Arc<Object>>;

/// What has to be rendered again.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Touched {
    /// The servers whose rules may have changed.
    pub(crate) servers: BTreeSet<ServerId>,
    /// The buckets of each server's sessions.
    pub(crate) buckets: BTreeMap<ServerId, BTreeSet<usize>>,
    pub(crate) teams: BTreeSet<Arc<str>>,
    pub(crate) cluster_bindings: bool,
}

impl Catalog {
    pub fn new(options: Options, objects: impl IntoIterator<Item = Object>) -> Self {
        let mut catalog = Self { options, ..Self::default() };
        let mut touched = Touched::default();
        for object in objects {
            catalog.put(Arc::new(object), &mut touched);
        }
        catalog
    }

    pub fn get(&self, key: &Key) -> Option<&Object> {
        self.objects.get(&key.kind)?.get(&key.namespace)?.get(&key.name).map(Arc::as_ref)
    }

    /// The objects of a kind in one namespace or in all, in order of name.
    pub fn all<'a>(&'a self, kind: Kind, namespace: Option<&'a str>) -> impl Iterator<Item = &'a Object> {
        let bound = namespace.filter(|_| kind.is_namespaced()).map_or(Bound::Unbounded, Bound::Included);
        let namespaces = self.objects.get(&kind).map(|all| all.range::<str, _>((bound, bound)));
        namespaces.into_iter().flatten().flat_map(|(_, names)| names.values()).map(Arc::as_ref)
    }

    pub fn len(&self) -> usize {
        self.objects.values().flat_map(BTreeMap::values).map(|names| names.len()).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The grants, then the policies, that name a server.
    pub fn attached(&self, server: &ServerId) -> impl Iterator<Item = &Object> {
        self.attached.get(server).into_iter().flat_map(|keys| keys.iter()).filter_map(|key| self.get(key))
    }

    pub fn server_spec(&self, id: &ServerId) -> Option<&ServerSpec> {
        self.get(&Key::of_server(id))?.spec.as_server()
    }

    /// Whether stand-ins have taken the place of a cluster-wide kind.
    pub fn is_unread(&self, kind: Kind) -> bool {
        self.all(kind, None).next().is_some_and(|object| object.presence == Presence::Unread)
    }

    /// Whether a team has any bearing on calls, if only through a deny.
    pub fn has_team(&self, id: &str) -> bool {
        self.get(&Key::new(Kind::Team, "", id)).is_some()
    }

    /// `None` also for a team that is being deleted.
    pub fn team(&self, id: &str) -> Option<&TeamSpec> {
        present_team(self.get(&Key::new(Kind::Team, "", id))?)
    }

    /// Every `MCPTeam` that is not being deleted, with its ID.
    pub fn teams(&self) -> impl Iterator<Item = (&str, &TeamSpec)> {
        self.all(Kind::Team, None).filter_map(|object| Some((&*object.key.name, present_team(object)?)))
    }

    pub fn sessions(&self, server: &ServerId) -> Option<&Sessions> {
        self.sessions.get(server).map(Arc::as_ref)
    }

    /// A session's object as it is delivered, which is revoked if any session of its series is.
    pub fn session<'a>(&'a self, object: &'a Object) -> Option<&'a Session> {
        let own = object.spec.as_session()?;
        let delivered = object.server.as_ref().and_then(|server| self.sessions(server)?.get(own.name()));
        Some(delivered.unwrap_or(own))
    }

    pub fn server_ids(&self) -> impl Iterator<Item = &ServerId> {
        self.all(Kind::Server, None).filter_map(|object| object.server.as_ref())
    }

    pub fn put(&mut self, object: Arc<Object>, touched: &mut Touched) {
        let key = &object.key;
        match self.get(key) {
            Some(old) if old.digest == object.digest => return,
            Some(old) if old.server != object.server => drop(self.remove(key, touched)),
            _ => {}
        }
        if let (Spec::Grant(_) | Spec::Policy(_), Some(server)) = (&object.spec, &object.server) {
            Arc::make_mut(self.attached.entry(server.clone()).or_default()).insert(key.clone());
        }
        let old = self.take(key);
        // Bindings depend only on whether a team exists, and its members change often.
        if old.is_none() || key.kind != Kind::Team {
            self.touch_bindings(key.kind, touched);
        }
        for version in old.iter().chain([&object]) {
            self.touch_rules(version, touched);
        }
        if let Some(series) = self.ended_series.record(old.as_deref(), Some(&object)) {
            self.deliver_series(&series, touched);
        }
        deliver(&object, &self.ended_series, &mut self.sessions, touched);
        let names = self.objects.entry(key.kind).or_default().entry(key.namespace.clone()).or_default();
        Arc::make_mut(names).insert(key.name.clone(), object);
    }

    pub fn remove(&mut self, key: &Key, touched: &mut Touched) -> Option<Arc<Object>> {
        let object = self.take(key)?;
        self.touch_bindings(key.kind, touched);
        self.touch_rules(&object, touched);
        if let Some(series) = self.ended_series.record(Some(&object), None) {
            self.deliver_series(&series, touched);
        }
        let Some(server) = &object.server else { return Some(object) };
        if key.kind == Kind::Session
            && let Some(sessions) = self.sessions.get_mut(server)
        {
            let buckets = touched.buckets.entry(server.clone()).or_default();
            Arc::make_mut(sessions).remove(&key.name, |at| _ = buckets.insert(at));
            if sessions.buckets().is_empty() {
                self.sessions.remove(server);
            }
        } else if let Some(keys) = self.attached.get_mut(server) {
            Arc::make_mut(keys).remove(key);
            if keys.is_empty() {
                self.attached.remove(server);
            }
        }
        Some(object)
    }

    /// Takes an object out of `objects`, and leaves the other indexes alone.
    fn take(&mut self, key: &Key) -> Option<Arc<Object>> {
        let namespaces = self.objects.get_mut(&key.kind)?;
        let names = Arc::make_mut(namespaces.get_mut(&key.namespace)?);
        let object = names.remove(&key.name);
        if names.is_empty() {
            namespaces.remove(&key.namespace);
        }
        object
    }

    fn deliver_series(&mut self, series: &Key, touched: &mut Touched) {
        let Some(names) = self.objects.get(&series.kind).and_then(|all| all.get(&series.namespace)) else {
            return;
        };
        for (_, object) in
            names.range(series.name.clone()..).take_while(|(name, _)| name.starts_with(&*series.name))
        {
            deliver(object, &self.ended_series, &mut self.sessions, touched);
        }
    }

    fn touch_bindings(&mut self, kind: Kind, touched: &mut Touched) {
        match kind {
            Kind::ClusterBinding | Kind::Role | Kind::Team => {
                self.cluster_bindings.take();
                touched.cluster_bindings = true;
            }
            Kind::Server | Kind::Grant | Kind::Session | Kind::Binding | Kind::Policy => {}
        }
    }

    fn touch_rules(&self, object: &Object, touched: &mut Touched) {
        if object.presence == Presence::Unread {
            touched.servers.extend(self.server_ids().cloned());
        }
        let (roles, namespace): (Vec<&str>, _) = match &object.spec {
            Spec::Session(_) => return,
            Spec::Team(_) => return touched.teams.extend([object.key.name.clone()]),
            Spec::Server(_) | Spec::Grant(_) | Spec::Policy(_) => {
                let Some(server) = &object.server else { return };
                // An object whose target cannot be read restricts every server of its namespace.
                if server.name().is_empty() {
                    let servers = self.all(Kind::Server, Some(server.namespace()));
                    return touched.servers.extend(servers.filter_map(|server| server.server.clone()));
                }
                return touched.servers.extend([server.clone()]);
            }
            Spec::Role(_) => (vec![&object.key.name], None),
            Spec::Bindings(bindings) => {
                let roles = bindings.iter().map(|binding| &*binding.holding.role_ref.name).collect();
                (roles, Some(&*object.key.namespace).filter(|namespace| !namespace.is_empty()))
            }
        };
        // The roles of a binding with an error are not known.
        let is_broken = !object.is_sound();
        // Lost holders are all that `allServers` puts into a server's own rules.
        let loses_holders = |one: &ClusterHolding| one.all_servers && one.has_an_entry_for_nobody();
        if is_broken && object.key.kind == Kind::ClusterBinding
            || matches!(&object.spec, Spec::Bindings(all) if all.iter().any(loses_holders))
        {
            return touched.servers.extend(self.server_ids().cloned());
        }
        let attaches = |policy: &&Object| {
            let Spec::Policy(spec) = &policy.spec else { return false };
            is_broken || spec.attachments().iter().any(|one| roles.contains(&&*one.role_ref.name))
        };
        touched.servers.extend(
            self.all(Kind::Policy, namespace).filter(attaches).filter_map(|policy| policy.server.clone()),
        );
    }
}

fn present_team(object: &Object) -> Option<&TeamSpec> {
    object.spec.as_team().filter(|_| object.presence == Presence::Present)
}

/// Puts a session among those of its server. Any other object is left alone.
fn deliver(
    object: &Object,
    ended: &series::Ended,
    sessions: &mut BTreeMap<ServerId, Arc<Sessions>>,
    touched: &mut Touched,
) {
    let (Spec::Session(session), Some(server)) = (&object.spec, &object.server) else { return };
    let mut session = session.clone();
    // A session that is being deleted ends alone, since old ones are deleted while their renewals go on.
    session.revoked |= ended.includes(&object.key) || object.is_terminating();
    let buckets = touched.buckets.entry(server.clone()).or_default();
    Arc::make_mut(sessions.entry(server.clone()).or_default()).insert(session, |at| _ = buckets.insert(at));
}
