//! Sessions that people give themselves.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use toolgate_access::session::{self, Draft, Wanted};
use toolgate_access::{duration, random, yaml};
use toolgate_policy::rules::Permit;
use toolgate_policy::{Action, Caller, Millis, Server, ServerId, Session, Trust};
use toolgate_resources::object::Key;
use toolgate_resources::types::Kind;

use super::paging::{Page, Paging};
use super::servers::{self, evaluator};
use crate::context::{Actor, until_no_conflict};
use crate::failure::{Failure, Outcome};
use crate::mirror::View;
use crate::person::is_id;

/// The name of every session that the portal makes starts with this.
pub const PREFIX: &str = "portal-";
pub const MAX_TTL: Millis = 24 * 60 * 60_000;
const MAX_LIVE: usize = 100;
/// Ended sessions wait to be deleted, so a person's sessions have a limit with those counted too.
const MAX_STORED: usize = 1000;

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Request {
    pub server_name: String,
    /// The server's namespace. It may be left out if you may use only one server of that name.
    pub namespace: Option<String>,
    /// The agent that the session is for.
    #[serde(rename = "agentID")]
    pub agent_id: String,
    /// low (the default), medium or high. It is capped by your best grant or role.
    pub requested_trust: Option<String>,
    /// Such as 30m. Default: 1h. It is capped at 24h, and by the server's maxLifetime.
    #[serde(rename = "requestedTTL")]
    pub requested_ttl: Option<String>,
    /// Asks for a session key. The server must have auth.sessionKeys.
    #[serde(default)]
    pub key: bool,
    /// The name of the session that this one takes over from. The request is refused if that one was revoked.
    pub renews: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Issued {
    pub name: String,
    pub namespace: String,
    #[serde(rename = "humanID")]
    pub human_id: String,
    #[serde(rename = "agentID")]
    pub agent_id: String,
    #[serde(rename = "teamID")]
    pub team_id: String,
    pub server_name: String,
    pub consented_trust: Trust,
    pub policy_version: String,
    pub expires_at: Option<String>,
    /// Whether a live session was returned in place of a new one.
    pub reused: bool,
    /// The session key. It is never shown again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// The headers with which to use the session, if it has no key.
    pub headers: BTreeMap<String, String>,
    /// The names of all the headers that identify a caller to this server.
    pub identity_headers: Vec<String>,
    /// Where to connect, if that is known.
    pub url: Option<String>,
}

/// It is the same for a server that is missing, hidden, or gives the person nothing.
fn no_permit() -> Failure {
    Failure::new(
        403,
        "no_matching_grant",
        "You have no access to a server of this name through this agent. Check the name, or ask the server's owner.",
    )
}

/// The server and the person's caller on it, if a session could be of use there.
pub fn permitted<'a>(
    actor: &Actor,
    id: &ServerId,
    agent: &str,
    view: &View<'a>,
) -> Outcome<(&'a Server, Caller)> {
    if !agent.is_empty() && !is_id(agent) {
        return Err(Failure::invalid(
            "An agent's ID has up to 256 visible characters, and no space at an end.",
        ));
    }
    let (server, _) = view.server(id).ok_or_else(no_permit)?;
    let caller =
        actor.on(server, Some(agent).filter(|agent| !agent.is_empty()), view).ok_or_else(no_permit)?;
    let may_use = {
        let evaluator = evaluator(server, &caller, view);
        evaluator.decide(Action::Connect).allowed && evaluator.best_permit().is_some()
    };
    if may_use { Ok((server, caller)) } else { Err(no_permit()) }
}

pub async fn create(actor: Actor, request: Request) -> Outcome<Issued> {
    if !is_id(&request.agent_id) {
        return Err(Failure::invalid(
            "agentID has from 1 to 256 visible characters, and no space at an end.",
        ));
    }
    if request.server_name.contains('/') {
        return Err(Failure::invalid("serverName is the name alone. Give the rest as namespace."));
    }
    issue(actor, request, false).await
}

/// An empty `agent_id` makes a session for all the person's agents.
pub async fn issue(actor: Actor, request: Request, for_any_team: bool) -> Outcome<Issued> {
    let given = |text: &Option<String>| text.clone().filter(|text| !text.is_empty());
    let trust = given(&request.requested_trust).map(|text| text.parse()).transpose();
    let ttl = given(&request.requested_ttl).map(|text| duration::parse(&text)).transpose();
    let mut wanted = Wanted {
        trust: trust
            .map_err(|cause| Failure::invalid(format!("requestedTrust: {cause}.")))?
            .unwrap_or_default(),
        ttl: ttl
            .map_err(|cause| Failure::invalid(format!("requestedTTL: {cause}.")))?
            .map(|ttl| ttl.min(MAX_TTL)),
        may_reuse: request.renews.is_none(),
        with_key: request.key,
        for_any_team,
    };
    loop {
        let (mut issued, draft) = actor.read(|view| plan(&actor, &request, wanted, view))?;
        let key = Key::new(Kind::Session, &issued.namespace, &issued.name);
        let Some(manifest) = draft.manifest else {
            // The mirror may be a moment behind a revocation.
            if actor
                .get(&key)
                .await?
                .is_some_and(|stored| stored.pointer("/spec/revoked") != Some(&json!(true)))
            {
                return Ok(issued);
            }
            wanted.may_reuse = false;
            continue;
        };
        actor
            .write("session.create", &key, None, Some(yaml::checked(manifest).map_err(Failure::invalid)?))
            .await?;
        // Another request may have made a session, or revoked the one that this renews, in the meantime.
        let id = ServerId::new(&issued.namespace, &issued.server_name);
        let recheck = |view: &View<'_>| {
            within_limits(&actor, 0, view)?;
            view.server(&id).map_or(Ok(()), |(server, _)| is_unrevoked(server, &issued.name))
        };
        if let Err(failure) = actor.read(recheck) {
            until_no_conflict(|| delete(&actor, &key)).await?;
            return Err(failure);
        }
        issued.key = draft.key;
        return Ok(issued);
    }
}

async fn delete(actor: &Actor, key: &Key) -> Outcome<()> {
    let Some(stored) = actor.get(key).await? else { return Ok(()) };
    actor.write("session.undo", key, Some(&stored), None).await
}

fn plan(actor: &Actor, request: &Request, wanted: Wanted, view: &View<'_>) -> Outcome<(Issued, Draft)> {
    let id = &server_of(actor, request, view)?;
    let (server, caller) = permitted(actor, id, &request.agent_id, view)?;
    let series = match &request.renews {
        Some(name) => {
            let is_own = |session: &&Session| Some(session.subject().human) == caller.human.as_deref();
            server.sessions.get(name).filter(is_own).ok_or_else(|| {
                Failure::new(404, "session_not_found", "You have no session of that name to renew.")
            })?;
            is_unrevoked(server, name)?;
            series_of(name).map(str::to_owned)
        }
        None => None,
    };
    if wanted.with_key {
        may_have_a_key(server, &caller, view)?;
    }
    let series = series.map_or_else(|| random::name().map(|name| format!("{PREFIX}{name}-")), Ok)?;
    let draft = session::draft(id, server, &caller, wanted, series + &random::name()?, view.now)?.ok_or_else(|| {
        Failure::new(403, "key_has_no_access", "Your access here depends on groups or claims, which a session key does not have. Use a token.")
    })?;
    within_limits(actor, draft.manifest.iter().count(), view)?;
    let (rules, names) = (server.rules(), &server.rules().auth.headers);
    let headers = if wanted.with_key {
        BTreeMap::new()
    } else {
        session::headers(id, server, &caller, &draft.name, &mut Vec::new())?
    };
    let issued = Issued {
        name: draft.name.clone(),
        namespace: id.namespace().to_owned(),
        human_id: caller.human.clone().unwrap_or_default(),
        agent_id: request.agent_id.clone(),
        team_id: session::own_team(&caller).unwrap_or_default().to_owned(),
        server_name: id.name().to_owned(),
        consented_trust: draft.trust,
        policy_version: rules.version.clone().unwrap_or_default(),
        expires_at: draft.ends.map(duration::time),
        reused: draft.manifest.is_none(),
        key: None,
        headers,
        identity_headers: names
            .ids()
            .into_iter()
            .map(str::to_owned)
            .chain(names.groups.clone())
            .chain(names.roles.clone())
            .collect(),
        url: super::catalog::url(actor, id, view),
    };
    Ok((issued, draft))
}

fn server_of(actor: &Actor, request: &Request, view: &View<'_>) -> Outcome<ServerId> {
    if let Some(namespace) = request.namespace.as_ref().filter(|namespace| !namespace.is_empty()) {
        return Ok(ServerId::new(namespace, &request.server_name));
    }
    let is_meant = |id: &&ServerId| {
        id.name() == request.server_name && permitted(actor, id, &request.agent_id, view).is_ok()
    };
    match view.catalog.server_ids().filter(is_meant).collect::<Vec<_>>().as_slice() {
        [] => Err(no_permit()),
        [only] => Ok((*only).clone()),
        _ => Err(Failure::invalid("Several servers have this name. Give the namespace too.")),
    }
}

/// A key acts as whichever agent the person names. So the person must not gain, by that name, what was granted to
/// the agent alone.
fn may_have_a_key(server: &Server, caller: &Caller, view: &View<'_>) -> Outcome<()> {
    if !server.rules().session_keys {
        return Err(Failure::new(
            409,
            "session_keys_off",
            "This server takes no session keys. Its owner can set auth.sessionKeys.",
        ));
    }
    let is_the_agents_own = |permit: &&Permit| {
        permit.is_live(view.now)
            && permit.gives_something()
            && permit.to.iter().any(|to| to.agent.is_some() && to.human.is_none())
    };
    if evaluator(server, caller, view).permits().iter().any(is_the_agents_own) {
        let message = "This agent has access of its own, which a key would hand to you. Name another agent, or use the agent's own credential.";
        return Err(Failure::new(403, "agent_has_own_access", message));
    }
    Ok(())
}

/// A session and its renewals are one series, and share the start of their names.
fn series_of(name: &str) -> Option<&str> {
    name.get(..PREFIX.len() + 17).filter(|series| series.starts_with(PREFIX) && series.ends_with('-'))
}

pub fn with_its_series<'a>(server: &'a Server, name: &'a str) -> impl Iterator<Item = &'a Session> {
    let human = server.sessions.get(name).map(|session| session.subject().human);
    let is_in =
        move |other: &str| other == name || series_of(name).is_some_and(|series| other.starts_with(series));
    server
        .sessions
        .iter()
        .filter(move |session| is_in(session.name()) && Some(session.subject().human) == human)
}

fn is_unrevoked(server: &Server, name: &str) -> Outcome<()> {
    if with_its_series(server, name).any(|session| session.revoked) {
        return Err(Failure::new(403, "session_revoked", "That session was revoked, so it is not renewed."));
    }
    Ok(())
}

fn own<'a>(actor: &Actor, view: &View<'a>) -> Vec<(&'a ServerId, &'a Server, &'a Session)> {
    let mut all = Vec::new();
    for (id, server) in view.policy.servers().filter(|(_, server)| !server.sessions.buckets().is_empty()) {
        let Some(human) = actor.on(server, None, view).and_then(|caller| caller.human) else { continue };
        all.extend(
            server
                .sessions
                .iter()
                .filter(|session| session.subject().human == human)
                .map(|session| (id, server, session)),
        );
    }
    all
}

/// Only sessions from the portal count, so that no tenant can use up a person's limit by writing sessions for them.
fn within_limits(actor: &Actor, more: usize, view: &View<'_>) -> Outcome<()> {
    let mut all = own(actor, view);
    all.retain(|(.., session)| session.name().starts_with(PREFIX));
    let live = all
        .iter()
        .filter(|(_, server, session)| session.is_live(server.rules().session_lifetime, view.now))
        .count();
    if live + more > MAX_LIVE {
        Err(Failure::new(
            429,
            "too_many_sessions",
            format!("A person may hold {MAX_LIVE} live sessions. Revoke one first."),
        ))
    } else if all.len() + more > MAX_STORED {
        Err(Failure::new(
            429,
            "too_many_sessions",
            "You have made too many sessions in a short time. Try again in a few minutes.",
        ))
    } else {
        Ok(())
    }
}

#[derive(Default, Deserialize, JsonSchema)]
pub struct Query {
    /// NAMESPACE/NAME. The managers of that server get everyone's sessions on it.
    pub server: Option<String>,
    /// Leaves out the sessions that are revoked or over.
    #[serde(default)]
    pub live: bool,
    #[serde(flatten)]
    pub paging: Paging,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Listed {
    pub name: String,
    pub namespace: String,
    pub server_name: String,
    #[serde(rename = "humanID")]
    pub human_id: String,
    #[serde(rename = "agentID")]
    pub agent_id: String,
    #[serde(rename = "teamID")]
    pub team_id: String,
    pub consented_trust: Trust,
    /// live, revoked or expired.
    pub state: &'static str,
    pub has_key: bool,
    pub expires_at: Option<String>,
}

pub async fn list(actor: Actor, query: Query) -> Outcome<Page<Listed>> {
    let wanted: Option<ServerId> = query
        .server
        .map(|text| text.parse())
        .transpose()
        .map_err(|_| Failure::invalid("server must be NAMESPACE/NAME."))?;
    actor.read(|view| {
        let managed = wanted.as_ref().and_then(|id| Some((id, servers::managed(&actor, id, view).ok()?.0)));
        let mut all = match managed {
            Some((id, server)) => server.sessions.iter().map(|session| (id, server, session)).collect(),
            None => own(&actor, view),
        };
        let (search, is_live) = (query.paging.search(), |server: &Server, session: &Session| {
            session.is_live(server.rules().session_lifetime, view.now)
        });
        all.retain(|(id, server, session)| {
            wanted.as_ref().is_none_or(|wanted| wanted == *id)
                && (!query.live || is_live(server, session))
                && search.finds([
                    id.as_str(),
                    session.name(),
                    session.subject().human,
                    session.subject().agent,
                ])
        });
        all.sort_by_key(|(id, server, session)| (!is_live(server, session), *id, session.name()));
        Ok(query.paging.page(all, |(id, server, session)| {
            let subject = server.subject_of(session);
            Listed {
                name: session.name().to_owned(),
                namespace: id.namespace().to_owned(),
                server_name: id.name().to_owned(),
                human_id: subject.human.to_owned(),
                agent_id: subject.agent.to_owned(),
                team_id: subject.team.to_owned(),
                consented_trust: session.trust,
                state: if session.revoked {
                    "revoked"
                } else if is_live(server, session) {
                    "live"
                } else {
                    "expired"
                },
                has_key: session.key_hash().is_some(),
                expires_at: session.end(server.rules().session_lifetime).map(duration::time),
            }
        }))
    })
}
