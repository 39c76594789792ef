//! The errors and warnings of an object, including those that depend on other objects. Both the object's
//! status and `toolgate check` show them.

mod arguments;
mod conditions;
mod grant;
mod names;
mod overruled;
mod rules;
mod subjects;
mod unread;

pub use overruled::overruled_allows;
use toolgate_policy::{Millis, Session, Subject};

use crate::auth::key_sources;
use crate::catalog::Catalog;
use crate::object::{Key, Object, Spec, effect_of_unread};
use crate::problem::{ProblemKind, Problems, suggestion};
use crate::render::calls_only::{asks_to_judge_only_calls, restricts_more_than_calls};
use crate::render::{auth, roles};
use crate::types::{BUILT_IN_ROLES, Kind, PolicySpec, ServerSpec, Time, non_empty};

/// A name that no item has. Version 0.1.0 of `toolgate suggest` wrote a deny for it in place of `covers`.
pub const NOTHING: &str = "(none)";

pub struct ObjectReport {
    pub problems: Problems,
    /// Why an object that has no error is not in force: `Terminating`, `Disabled`, `Expired` or `Revoked`.
    pub dormant: Option<&'static str>,
    /// When time alone will change the report.
    pub changes_at: Option<Millis>,
}

pub fn of(catalog: &Catalog, object: &Object, now: Millis) -> ObjectReport {
    let mut problems = object.problems.clone();
    let server = object.server.as_ref().and_then(|id| catalog.server_spec(id));
    if let Some(id) = object.server.as_ref().filter(|id| server.is_none() && !id.name().is_empty()) {
        let field =
            if object.spec.as_policy().is_some() { "spec.targetRef.name" } else { "spec.serverRef.name" };
        let neighbours = catalog.all(Kind::Server, Some(id.namespace()));
        let hint = suggestion(id.name(), neighbours.map(|server| &*server.key.name));
        problems.add(
            ProblemKind::ServerNotFound,
            field,
            format_args!("there is no MCPServer `{}` in the namespace `{}`{hint}", id.name(), id.namespace()),
        );
    }
    // A server with an error may have lost its tools, and comparing with it would bury that error in warnings.
    let is_sound = |id| catalog.get(&Key::of_server(id)).is_some_and(Object::is_sound);
    let server = server.filter(|_| object.server.as_ref().is_some_and(is_sound));
    let rules = server.map(|server| rules::of(&object.spec, server)).unwrap_or_default();
    if let Some(server) = server {
        names::check(&rules, server, &mut problems);
        arguments::check(&object.spec, server, &mut problems);
        conditions::check(&object.spec, server, &mut problems);
    }
    let mut off = None;
    let mut end = None;
    match &object.spec {
        Spec::Server(spec) if object.is_sound() => of_server(catalog, object, spec, &mut problems),
        Spec::Grant(grant) => {
            off = grant.disabled.then_some("Disabled");
            end = grant.expires_at.map(Time::millis);
            if let Some(server) = server {
                grant::check(grant, &rules, server, &mut problems);
                subjects::of_grant(catalog, grant, server, &mut problems);
            }
            if end.is_some_and(|end| end <= now) {
                problems.warn("spec.expiresAt", "has passed, so this grant can never allow anything");
            }
        }
        Spec::Session(session) => {
            let lifetime = server.and_then(ServerSpec::session_lifetime);
            let is_revoked = catalog.session(object).is_some_and(|delivered| delivered.revoked);
            off = is_revoked.then_some("Revoked");
            end = session.end(lifetime);
            if let Some(server) = server {
                of_session(object, session, server, &mut problems);
            }
        }
        Spec::Bindings(bindings) => {
            for (at, binding) in bindings.iter().enumerate() {
                if role_exists(catalog, &binding.holding.role_ref.name, at, &mut problems)
                    && binding.all_servers
                {
                    subjects::of_all_servers(catalog, at, binding, &mut problems);
                }
            }
        }
        Spec::Policy(policy) => of_policy(catalog, &object.key, policy, server, &mut problems),
        Spec::Server(_) | Spec::Role(_) | Spec::Team(_) => {}
    }
    if server.is_some_and(asks_to_judge_only_calls) && restricts_more_than_calls(object) {
        problems.warn(
            if object.spec.as_server().is_some() { "spec.policy.enforceOn" } else { "spec" },
            "this object restricts prompts, resources or lists, which enforceOn: call_tool would leave open, so every \
             message to the server is judged; remove enforceOn",
        );
    }
    unread::check(catalog, object, &mut problems);
    let off = object.is_terminating().then_some("Terminating").or(off);
    let expired = end.is_some_and(|end| end <= now);
    ObjectReport {
        problems,
        dormant: off.or(expired.then_some("Expired")),
        changes_at: end.filter(|_| !expired),
    }
}

fn of_server(catalog: &Catalog, object: &Object, spec: &ServerSpec, problems: &mut Problems) {
    if !spec.auth.mode.has_token() {
        return;
    }
    for source in key_sources(&spec.auth).iter().filter(|source| !catalog.options.allows(source)) {
        let message = format_args!(
            "`{}`, or its jwksURI, is not among policy-sync's --allowed-issuers, so its tokens are refused",
            source.issuer
        );
        problems.add(ProblemKind::IssuerNotAllowed, "spec.auth", message);
    }
    let Some(resource) = auth::resource(spec, object, &catalog.options) else {
        if non_empty(&spec.auth.audience).is_none()
            && spec.auth.audiences.is_empty()
            && spec.auth.allowed_client_ids.is_empty()
        {
            return problems.error(
                "spec.auth.audience",
                "mode oauth needs an audience: set audience, resourceURL or ingressHost",
            );
        }
        return problems.warn(
            "spec.auth.resourceURL",
            "without it or ingressHost no OAuth metadata is served, so clients cannot discover the issuer",
        );
    };
    let claim_of = |other: &Object| {
        let theirs = other.spec.as_server()?;
        let is_a_rival = theirs.auth.mode.has_token() && other.is_sound() && other.server != object.server;
        if is_a_rival { auth::resource(theirs, other, &catalog.options) } else { None }
    };
    let mut claims = catalog.all(Kind::Server, None).filter_map(claim_of);
    if claims.any(|claim| claim.host == resource.host && claim.metadata_path == resource.metadata_path) {
        problems.warn(
            "spec.auth.resourceURL",
            format_args!(
                "another MCPServer also claims {}. Route that path to the server that owns it: otherwise only clients \
                 that follow the challenge of a 401 find the metadata",
                resource.metadata_url
            ),
        );
    }
}

fn of_session(object: &Object, session: &Session, server: &ServerSpec, problems: &mut Problems) {
    if session.subject() == Default::default() && non_empty(&server.team_id).is_none() {
        problems
            .warn("spec.subject", "is empty and the server has no teamID, so this session matches nobody");
    }
    if session.key_hash().is_some() && !server.auth.session_keys {
        problems.warn("spec.keyHash", "has no effect until the server sets auth.sessionKeys");
    }
    if session.subject() == (Subject { team: Subject::ANY_TEAM, ..Subject::default() }) {
        problems.warn("spec.subject", "names no person, agent or team, so this session matches nobody");
    }
    if object.created.is_none() && session.end(None).is_none() && server.session_lifetime().is_some() {
        problems.error(
            "spec.expiresAt",
            "is needed, because the server limits how long a session lasts and this one has no \
             metadata.creationTimestamp; until then the session counts as expired",
        );
    }
}

fn of_policy(
    catalog: &Catalog,
    key: &Key,
    policy: &PolicySpec,
    server: Option<&ServerSpec>,
    problems: &mut Problems,
) {
    for (at, binding) in policy.attachments().iter().enumerate() {
        let role = &binding.role_ref.name;
        if role_exists(catalog, role, at, problems)
            && roles::holders(catalog, &key.namespace, role).is_empty()
            && !catalog.is_unread(Kind::ClusterBinding)
        {
            problems.warn(
                format_args!("spec.bindings[{at}].roleRef.name"),
                format_args!("no binding gives anyone `{role}` here, so this can never allow anything"),
            );
        }
    }
    if let Some(server) = server {
        subjects::of_policy(catalog, &key.namespace, policy, server, problems);
    }
}

fn role_exists(catalog: &Catalog, name: &str, binding: usize, problems: &mut Problems) -> bool {
    let exists = roles::find(catalog, name).is_some();
    if !exists {
        let known = catalog.all(Kind::Role, None).map(|role| &*role.key.name).chain(BUILT_IN_ROLES);
        let message = match catalog.get(&Key::new(Kind::Role, "", name)) {
            _ if catalog.is_unread(Kind::Role) => effect_of_unread(Kind::Role),
            Some(role) if role.is_terminating() => {
                format!("the ClusterPlatformRole `{name}` is being deleted")
            }
            Some(_) => format!("the ClusterPlatformRole `{name}` has an error"),
            None => format!("there is no ClusterPlatformRole `{name}`{}", suggestion(name, known)),
        };
        problems.add(
            ProblemKind::RoleNotFound,
            format_args!("spec.bindings[{binding}].roleRef.name"),
            message,
        );
    }
    exists
}
