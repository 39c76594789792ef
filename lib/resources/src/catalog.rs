//! All the objects, indexed by the server that each one affects. A change reports which servers must be
//! rendered again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use toolgate_policy::cluster_bindings::{ClusterBindings, SetId};
use toolgate_policy::unit::Unit;
use toolgate_policy::{ServerId, Session, Sessions};

use crate::object::{Key, Object, Presence, Spec};
use crate::options::Options;
use crate::series;
use crate::types::{ClusterHolding, Kind, ServerSpec, TeamSpec};

#[derive(Default)]
pub struct Catalog {
    pub options: Options,
    objects: BTreeMap<Key, Box<Object>>,
    /// The grants and policies that name each server, whether or not it exists.
    attached: BTreeMap<ServerId, BTreeSet<Key>>,
    /// As they are delivered. One is revoked here if any session of its series is.
    sessions: BTreeMap<ServerId, Sessions>,
    ended_series: series::Ended,
    /// The renderer keeps them here, until a change outdates them.
    pub(crate) cluster_bindings: OnceLock<(ClusterBindings, BTreeSet<SetId>)>,
}

/// What has to be rendered again.
#[derive(Debug, Default, PartialEq)]
pub struct Touched {
    /// Servers, and teams by the IDs under which they are delivered.
    pub rules: BTreeSet<ServerId>,
    pub buckets: BTreeMap<ServerId, BTreeSet<usize>>,
    pub cluster_bindings: bool,
}

impl Catalog {
    pub fn new(options: Options, objects: impl IntoIterator<Item = Object>) -> Self {
        let (mut catalog, mut touched) = (Self { options, ..Self::default() }, Touched::default());
        objects.into_iter().for_each(|object| catalog.put(Box::new(object), &mut touched));
        catalog
    }

    pub fn get(&self, key: &Key) -> Option<&Object> {
        self.objects.get(key).map(Box::as_ref)
    }

    /// The objects of a kind in one namespace or in all, in order of name.
    pub fn all<'a>(&'a self, kind: Kind, namespace: Option<&'a str>) -> impl Iterator<Item = &'a Object> {
        let namespace = namespace.filter(|_| kind.is_namespaced());
        let from = self
            .objects
            .range(Key::new(kind, namespace.unwrap_or_default(), "")..)
            .map(|(_, object)| &**object);
        from.take_while(move |object| {
            object.key.kind == kind && namespace.is_none_or(|namespace| *object.key.namespace == *namespace)
        })
    }

    pub fn len(&self) -> usize {
        self.objects.len()
    }

    pub fn is_empty(&self) -> bool {
        self.objects.is_empty()
    }

    /// The grants, then the policies, that name a server.
    pub fn attached(&self, server: &ServerId) -> impl Iterator<Item = &Object> {
        self.attached.get(server).into_iter().flatten().filter_map(|key| self.get(key))
    }

    pub(crate) fn server_spec(&self, id: &ServerId) -> Option<&ServerSpec> {
        if let Spec::Server(spec) = &self.get(&Key::of_server(id))?.spec { Some(spec) } else { None }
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
        self.sessions.get(server)
    }

    /// A session's object as it is delivered, which is revoked if any session of its series is.
    pub fn session<'a>(&'a self, object: &'a Object) -> Option<&'a Session> {
        let Spec::Session(own) = &object.spec else { return None };
        let delivered = object.server.as_ref().and_then(|server| self.sessions(server)?.get(own.name()));
        Some(delivered.unwrap_or(own))
    }

    pub fn server_ids(&self) -> impl Iterator<Item = &ServerId> {
        self.all(Kind::Server, None).filter_map(|object| object.server.as_ref())
    }

    pub fn put(&mut self, object: Box<Object>, touched: &mut Touched) {
        match self.get(&object.key) {
            Some(old) if old.digest == object.digest => return,
            Some(old) if old.server != object.server => drop(self.remove(&object.key, touched)),
            _ => {}
        }
        if let (Spec::Grant(_) | Spec::Policy(_), Some(server)) = (&object.spec, &object.server) {
            self.attached.entry(server.clone()).or_default().insert(object.key.clone());
        }
        let old = self.objects.remove(&object.key);
        // Bindings depend only on whether a team exists, and its members change often.
        if old.is_none() || object.key.kind != Kind::Team {
            self.touch_bindings(object.key.kind, touched);
        }
        old.iter().chain([&object]).for_each(|object| self.touch_rules(object, touched));
        if let Some(series) = self.ended_series.record(old.as_deref(), Some(&object)) {
            self.deliver_series(&series, touched);
        }
        deliver(&object, &self.ended_series, &mut self.sessions, touched);
        self.objects.insert(object.key.clone(), object);
    }

    fn deliver_series(&mut self, series: &Key, touched: &mut Touched) {
        let is_in_it = |key: &Key| {
            key.kind == series.kind
                && key.namespace == series.namespace
                && key.name.starts_with(&*series.name)
        };
        for (_, object) in self.objects.range(series..).take_while(|(key, _)| is_in_it(key)) {
            deliver(object, &self.ended_series, &mut self.sessions, touched);
        }
    }

    pub fn remove(&mut self, key: &Key, touched: &mut Touched) -> Option<Box<Object>> {
        let object = self.objects.remove(key)?;
        self.touch_bindings(key.kind, touched);
        self.touch_rules(&object, touched);
        if let Some(series) = self.ended_series.record(Some(&object), None) {
            self.deliver_series(&series, touched);
        }
        let Some(server) = &object.server else { return Some(object) };
        if let Some(sessions) = self.sessions.get_mut(server).filter(|_| key.kind == Kind::Session) {
            let buckets = touched.buckets.entry(server.clone()).or_default();
            sessions.remove(&key.name, |at| _ = buckets.insert(at));
            if sessions.buckets().is_empty() {
                self.sessions.remove(server);
            }
        }
        if self.attached.get_mut(server).is_some_and(|keys| keys.remove(key) && keys.is_empty()) {
            self.attached.remove(server);
        }
        Some(object)
    }

    fn touch_bindings(&mut self, kind: Kind, touched: &mut Touched) {
        if matches!(kind, Kind::ClusterBinding | Kind::Role | Kind::Team) {
            self.cluster_bindings.take();
            touched.cluster_bindings = true;
        }
    }

    fn touch_rules(&self, object: &Object, touched: &mut Touched) {
        if object.presence == Presence::Unread {
            touched.rules.extend(self.server_ids().cloned());
        }
        let (roles, namespace): (Vec<&str>, _) = match &object.spec {
            Spec::Session(_) => return,
            Spec::Team(_) => return touched.rules.extend([Unit::Team(&object.key.name).id()]),
            Spec::Server(_) | Spec::Grant(_) | Spec::Policy(_) => {
                let Some(server) = &object.server else { return };
                // An object whose target cannot be read restricts every server of its namespace.
                if server.name().is_empty() {
                    let servers = self.all(Kind::Server, Some(server.namespace()));
                    return touched.rules.extend(servers.filter_map(|server| server.server.clone()));
                }
                return touched.rules.extend([server.clone()]);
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
            return touched.rules.extend(self.server_ids().cloned());
        }
        let attaches = |policy: &&Object| matches!(&policy.spec, Spec::Policy(spec) if is_broken || spec.attachments().iter().any(|one| roles.contains(&&*one.role_ref.name)));
        touched.rules.extend(
            self.all(Kind::Policy, namespace).filter(attaches).filter_map(|policy| policy.server.clone()),
        );
    }
}

fn present_team(object: &Object) -> Option<&TeamSpec> {
    match &object.spec {
        Spec::Team(spec) if object.presence == Presence::Present => Some(spec),
        _ => None,
    }
}

/// Puts a session among those of its server. Any other object is left alone.
fn deliver(
    object: &Object,
    ended: &series::Ended,
    sessions: &mut BTreeMap<ServerId, Sessions>,
    touched: &mut Touched,
) {
    let (Spec::Session(session), Some(server)) = (&object.spec, &object.server) else { return };
    let mut session = session.clone();
    // A session that is being deleted ends alone, since old ones are deleted while their renewals go on.
    session.revoked |= ended.includes(&object.key) || object.is_terminating();
    let buckets = touched.buckets.entry(server.clone()).or_default();
    sessions.entry(server.clone()).or_default().insert(session, |at| _ = buckets.insert(at));
}
