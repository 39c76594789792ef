//! One resource, read from a file or from the cluster.
//!
//! Reading never fails. An object with a fault is kept with an error, so that it permits nothing but its
//! restrictions still apply.

pub(crate) mod blanks;
mod fallback;
mod presence;
mod session;

use std::sync::Arc;

pub use presence::{DELETION_FIELD, Presence, effect_of_unread};
use serde::de::DeserializeOwned;
use serde_json::Value;
use toolgate_policy::sync::Hash;
use toolgate_policy::{Millis, ServerId, Session};

use crate::digest::digest;
use crate::problem::{Problem, ProblemKind, Problems};
use crate::types::{
    BindingSpec, ClusterBindingSpec, ClusterHolding, GrantSpec, Kind, PolicySpec, RoleSpec, ServerRef,
    ServerSpec, SessionSpec, TeamSpec, non_empty,
};
use crate::{schema, validate};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub kind: Kind,
    /// Empty for a cluster-scoped kind.
    pub namespace: Arc<str>,
    pub name: Arc<str>,
}

impl Key {
    pub fn new(kind: Kind, namespace: &str, name: &str) -> Self {
        Self { kind, namespace: if kind.is_namespaced() { namespace } else { "" }.into(), name: name.into() }
    }

    pub fn of_server(id: &ServerId) -> Self {
        Self::new(Kind::Server, id.namespace(), id.name())
    }
}

impl std::fmt::Display for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let slash = if self.namespace.is_empty() { "" } else { "/" };
        write!(f, "{} {}{slash}{}", self.kind, self.namespace, self.name)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Object {
    pub key: Key,
    /// A hash of everything in the object that affects the policy.
    pub digest: Hash,
    pub created: Option<Millis>,
    /// The server that the object is, or acts on. Absent where it names another namespace's. Its name is empty if
    /// that cannot be read, and the object then restricts every server of its namespace.
    pub server: Option<ServerId>,
    pub spec: Spec,
    /// What is wrong with the object taken alone.
    pub problems: Problems,
    pub presence: Presence,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Spec {
    Server(Box<ServerSpec>),
    Grant(Box<GrantSpec>),
    /// A session is stored in the compact form in which it is delivered, because there may be very many.
    Session(Session),
    Role(Box<RoleSpec>),
    /// The entries of a `ClusterPlatformRoleBinding` or a `PlatformRoleBinding`. Only the first can set
    /// `all_servers`.
    Bindings(Vec<ClusterHolding>),
    Policy(Box<PolicySpec>),
    Team(Box<TeamSpec>),
}

impl Spec {
    pub(crate) fn as_server(&self) -> Option<&ServerSpec> {
        if let Self::Server(spec) = self { Some(spec) } else { None }
    }

    pub(crate) fn as_session(&self) -> Option<&Session> {
        if let Self::Session(spec) = self { Some(spec) } else { None }
    }

    pub(crate) fn as_role(&self) -> Option<&RoleSpec> {
        if let Self::Role(spec) = self { Some(spec) } else { None }
    }

    pub(crate) fn as_team(&self) -> Option<&TeamSpec> {
        if let Self::Team(spec) = self { Some(spec) } else { None }
    }

    pub(crate) fn as_bindings(&self) -> Option<&[ClusterHolding]> {
        if let Self::Bindings(spec) = self { Some(spec) } else { None }
    }

    pub(crate) fn as_policy(&self) -> Option<&PolicySpec> {
        if let Self::Policy(spec) = self { Some(spec) } else { None }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum ReadFrom {
    File,
    Cluster,
}

/// An object, and whether its spec is as the schema says.
pub struct Reading {
    pub object: Object,
    pub well_formed: bool,
}

impl Object {
    pub fn read(key: Key, created: Option<Millis>, mut spec: Value, origin: ReadFrom) -> Reading {
        let digest = digest(&(&key.namespace, &key.name, created, &spec));
        let mut problems = Problems::default();
        if limit_conditions(&mut spec, 0) > MAX_CONDITIONS {
            problems.error("spec", format_args!("has more than the limit of {MAX_CONDITIONS} conditions"));
        }
        let schema = schema::of_spec(key.kind);
        blanks::check(key.kind, schema, &spec, &mut problems);
        // The schema's check drops nulls, and those tell which restrictions cannot be read.
        let written = problems.has_errors().then(|| spec.clone());
        schema::check(schema, &mut spec, &mut "spec".to_owned(), &mut problems);
        if origin == ReadFrom::Cluster && key.kind.has_a_workload() {
            excuse_new_workload_fields(&mut problems);
        }
        let well_formed = !problems.has_errors();
        let (spec, server) =
            Self::interpret(&key, created, &spec, written.as_ref().unwrap_or(&spec), &mut problems);
        problems.0.shrink_to_fit();
        let object = Self { key, digest, created, server, spec, problems, presence: Presence::Present };
        Reading { object, well_formed }
    }

    fn interpret(
        key: &Key,
        created: Option<Millis>,
        json: &Value,
        written: &Value,
        problems: &mut Problems,
    ) -> (Spec, Option<ServerId>) {
        match key.kind {
            Kind::Server => {
                let spec = parse(json, problems).unwrap_or_else(|| fallback::server(written));
                validate::server(&spec, problems);
                (Spec::Server(Box::new(spec)), Some(ServerId::new(&key.namespace, &key.name)))
            }
            Kind::Grant => {
                let spec = parse(json, problems)
                    .inspect(|spec| validate::grant(spec, problems))
                    .filter(|_| can_be_read(problems))
                    .unwrap_or_else(|| fallback::grant(written));
                let server = target(key, &spec.server_ref, problems);
                (Spec::Grant(Box::new(spec)), server)
            }
            Kind::Session => {
                let spec: SessionSpec = parse(json, problems)
                    .inspect(|spec| validate::session(spec, problems))
                    .filter(|_| can_be_read(problems))
                    .unwrap_or_else(|| fallback::session(written));
                let session = session::compact(&key.name, created, &spec, problems);
                (Spec::Session(session), target(key, &spec.server_ref, problems))
            }
            Kind::Team => {
                let spec = parse(json, problems).inspect(|spec| validate::team(spec, problems));
                (Spec::Team(Box::new(spec.unwrap_or_default())), None)
            }
            Kind::Role => {
                let spec = parse(json, problems).unwrap_or_default();
                validate::role(&spec, problems);
                (Spec::Role(Box::new(spec)), None)
            }
            Kind::ClusterBinding => {
                let ClusterBindingSpec { bindings } = parse(json, problems).unwrap_or_default();
                validate::bindings(&bindings, problems);
                (Spec::Bindings(bindings), None)
            }
            Kind::Binding => {
                let BindingSpec { bindings } = parse(json, problems).unwrap_or_default();
                let on_no_server = |holding| ClusterHolding { holding, all_servers: false };
                let bindings = Vec::from_iter(bindings.into_iter().map(on_no_server));
                validate::bindings(&bindings, problems);
                (Spec::Bindings(bindings), None)
            }
            Kind::Policy => {
                let spec = parse(json, problems)
                    .inspect(|spec| validate::policy(spec, problems))
                    .filter(|_| can_be_read(problems))
                    .unwrap_or_else(|| fallback::policy(written));
                let server = ServerId::new(&key.namespace, &spec.target_ref.name);
                (Spec::Policy(Box::new(spec)), Some(server))
            }
        }
    }

    /// Whether it may permit anything.
    pub fn is_sound(&self) -> bool {
        self.presence == Presence::Present && self.can_be_understood()
    }

    /// Whether it says what its author meant, even if it is being deleted.
    pub(crate) fn can_be_understood(&self) -> bool {
        !self.problems.0.iter().any(Problem::disables_object)
    }
}

/// The API server has pruned what its CRD does not know. So an unknown field outside ours is a newer MCP Runtime's.
fn excuse_new_workload_fields(problems: &mut Problems) {
    const OURS: [&str; 7] = ["auth", "session", "policy", "tools", "prompts", "mcpResources", "limits"];
    for problem in &mut problems.0 {
        let is_ours = problem.field_of_the_spec().is_some_and(|field| OURS.contains(&field));
        if problem.message.starts_with(schema::UNKNOWN_FIELD) && !is_ours {
            problem.kind = ProblemKind::Warning;
        }
    }
}

/// Compiling is slow enough that one object could otherwise hold up the watch of its whole kind.
const MAX_CONDITIONS: usize = 512;

/// Adds the number of conditions in `value` to `count`. Conditions past the limit are emptied, so that they
/// fail without being compiled.
fn limit_conditions(value: &mut Value, count: usize) -> usize {
    match value {
        Value::Array(items) => items.iter_mut().fold(count, |count, item| limit_conditions(item, count)),
        Value::Object(members) => members.iter_mut().fold(count, |count, (name, value)| match value {
            Value::String(source) if name == "when" => {
                if count >= MAX_CONDITIONS {
                    source.clear();
                }
                count + 1
            }
            _ => limit_conditions(value, count),
        }),
        _ => count,
    }
}

/// Whether the spec means what it says. A condition that does not compile leaves the rest of it clear.
fn can_be_read(problems: &Problems) -> bool {
    problems.0.iter().all(|problem| problem.kind != ProblemKind::Invalid)
}

fn parse<T: DeserializeOwned>(json: &Value, problems: &mut Problems) -> Option<T> {
    let parsed = T::deserialize(json);
    if let Err(error) = &parsed
        && !problems.has_errors()
    {
        problems.error("spec", error);
    }
    parsed.ok()
}

fn target(key: &Key, reference: &ServerRef, problems: &mut Problems) -> Option<ServerId> {
    if let Some(other) = non_empty(&reference.namespace).filter(|namespace| **namespace != *key.namespace) {
        let message = format!(
            "`{other}` is another namespace; create this object in the server's namespace, where alone it can act"
        );
        problems.add(ProblemKind::CrossNamespace, "spec.serverRef.namespace", message);
        return None;
    }
    Some(ServerId::new(&key.namespace, &reference.name))
}
