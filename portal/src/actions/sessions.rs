//! Sessions that people give themselves.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use toolgate_access::session::{self, Wanted};
use toolgate_policy::rules::Permit;
use toolgate_policy::{Action, Caller, Millis, Server, ServerId, Trust};
use toolgate_resources::object::Key;
use toolgate_resources::types::Kind;
use toolgate_resources::{duration, yaml};

use super::api_keys;
use super::approval::{self, Asking};
use super::held::{self, Held, VOID};
use super::marks::{Mark, is_revoked};
use super::servers::evaluator;
use super::session_name::{self, Name};
use crate::context::{Actor, Via, until_no_conflict};
use crate::failure::{Failure, Fallible, NOT_IN_FORCE};
use crate::mirror::View;
use crate::objects::APPROVED_BY;
use crate::person::is_id;
use crate::quota::{self, Reservation};

pub const MAX_TTL: Millis = 24 * 60 * 60_000;
const MAX_LIVE: usize = 100;
/// Ended sessions wait to be deleted, so a person's sessions have a limit with those counted too.
const MAX_STORED: usize = 1000;

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SessionRequest {
    pub server_name: String,
    /// The server's namespace. It may be left out if you may use only one server of that name.
    pub namespace: Option<String>,
    /// The agent that the session is for.
    #[serde(rename = "agentID")]
    pub agent_id: String,
    /// low (the default), medium or high. It is capped by your best grant or role.
    pub requested_trust: Option<String>,
    /// Such as 30m. Default: 1h. It is capped at 24h, and by the server's maxLifetime and idleTimeout.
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
) -> Fallible<(&'a Server, Caller)> {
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

pub async fn create(actor: Actor, request: SessionRequest) -> Fallible<Issued> {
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
pub async fn issue(actor: Actor, request: SessionRequest, for_any_team: bool) -> Fallible<Issued> {
    let given = |text: &Option<String>| text.clone().filter(|text| !text.is_empty());
    let trust = given(&request.requested_trust).map(|text| text.parse()).transpose();
    let ttl = given(&request.requested_ttl).map(|text| duration::parse(&text)).transpose();
    let trust = trust.map_err(|cause| Failure::invalid(format!("requestedTrust: {cause}.")))?;
    let ttl = ttl.map_err(|cause| Failure::invalid(format!("requestedTTL: {cause}.")))?;
    let wanted = Wanted {
        trust: trust.unwrap_or_default(),
        ttl: ttl.map(|ttl| ttl.min(MAX_TTL)),
        may_reuse: request.renews.is_none(),
        with_key: request.key,
        for_any_team,
    };
    let plan = quota::until_settled(|| carry_out(&actor, &request, wanted)).await?;
    Mark::Forgive.all(&actor, plan.bars).await?;
    Ok(plan.issued)
}

async fn carry_out(actor: &Actor, request: &SessionRequest, mut wanted: Wanted) -> Fallible<SessionPlan> {
    loop {
        let (plan, _reservation) = actor.read(|view| plan(actor, request, wanted, view))?;
        if let Some(manifest) = plan.manifest.clone() {
            plan.store(actor, yaml::checked(manifest).map_err(Failure::invalid)?).await?;
            return Ok(plan);
        }
        if plan.may_be_reused(actor).await? {
            return Ok(plan);
        }
        wanted.may_reuse = false;
    }
}

struct SessionPlan {
    issued: Issued,
    server: ServerId,
    key: Key,
    /// There is none if a session is reused.
    manifest: Option<Value>,
    asking: Asking,
    renews: Option<String>,
    /// Whether the server finds a session by its subject, so that it works before anyone is told of it.
    works_unnamed: bool,
    /// The revocations that this approval answers. Only one in a browser gets past any.
    bars: Vec<Key>,
}

impl SessionPlan {
    async fn may_be_reused(&self, actor: &Actor) -> Fallible<bool> {
        // It would end with an API key that has no part in this approval.
        let api_key = Name::read(&self.key.name).and_then(|name| name.api_key());
        if api_key.is_some_and(|api_key| api_key != session_name::approver(actor.via)) {
            return Ok(false);
        }
        // The mirror may be a moment behind a revocation.
        Ok(actor.get(&self.key).await?.is_some_and(|stored| !is_revoked(&stored)))
    }

    /// Stores the session, and takes it back if a revocation or a limit has got in between.
    async fn store(&self, actor: &Actor, mut manifest: Value) -> Fallible<()> {
        yaml::set(&mut manifest, &["metadata", "labels", APPROVED_BY], session_name::approver(actor.via));
        // A program's request may have crossed a revocation. Its session must allow nothing until that is ruled out.
        let is_held_back = self.works_unnamed && actor.via != Via::Browser;
        let action = if is_held_back { "session.prepare" } else { "session.create" };
        if is_held_back {
            yaml::set(&mut manifest, &["spec", "expiresAt"], duration::time(VOID));
        }
        let outcome = match actor.write(action, &self.key, None, Some(manifest)).await {
            Ok(()) => self.confirm(actor, is_held_back).await,
            Err(failure) if failure.reason == NOT_IN_FORCE => Err(failure),
            Err(failure) => return Err(failure),
        };
        if outcome.is_err() {
            until_no_conflict(|| self.undo(actor)).await?;
        }
        outcome
    }

    async fn confirm(&self, actor: &Actor, is_held_back: bool) -> Fallible<()> {
        actor.portal.mirror.require_nothing_held_back()?;
        if let Via::ApiKey(hash) = actor.via {
            api_keys::owner(&actor.portal, hash).await?;
        }
        actor.read(|view| {
            let own = held::own(actor, held::all(None, view), view);
            let here = on_server(&own, &self.server);
            self.asking.check(actor.via, &here)?;
            for name in self.renews.iter().chain([&self.issued.name]) {
                require_unrevoked(&here, name)?;
            }
            within_limits(&own, 0, view.now).map_err(Failure::crowded_out)
        })?;
        if is_held_back {
            until_no_conflict(|| self.release(actor)).await?;
        }
        Ok(())
    }

    async fn release(&self, actor: &Actor) -> Fallible<()> {
        let stored = actor.get(&self.key).await?.filter(|stored| !is_revoked(stored)).ok_or_else(revoked)?;
        let mut released = stored.clone();
        yaml::set(&mut released, &["spec", "expiresAt"], self.issued.expires_at.clone());
        actor.write("session.create", &self.key, Some(&stored), Some(released)).await
    }

    /// One that has been revoked stays, since it may be what ends its series.
    async fn undo(&self, actor: &Actor) -> Fallible<()> {
        match actor.get(&self.key).await?.filter(|stored| !is_revoked(stored)) {
            Some(stored) => actor.write("session.undo", &self.key, Some(&stored), None).await,
            None => Ok(()),
        }
    }
}

fn on_server<'a>(sessions: &[Held<'a>], id: &ServerId) -> Vec<Held<'a>> {
    sessions.iter().filter(|held| held.server_id == id).copied().collect()
}

fn revoked() -> Failure {
    Failure::new(403, "session_revoked", "That session was revoked, so it is not renewed.")
}

/// `sessions` are the person's own on the server, among which nothing bars the agent.
fn require_unrevoked(sessions: &[Held<'_>], name: &str) -> Fallible<()> {
    match sessions.iter().find(|held| held.session.name() == name) {
        None => Err(Failure::new(404, "session_not_found", "You have no session of that name to renew.")),
        Some(held) if held.session.revoked => Err(Failure { may_ask_anew: true, ..revoked() }),
        Some(_) => Ok(()),
    }
}

fn consent_link(actor: &Actor, id: &ServerId, agent: &str, wanted: Wanted) -> String {
    let query = url::form_urlencoded::Serializer::new(String::new())
        .extend_pairs([("server", id.as_str()), ("agent", agent), ("trust", wanted.trust.as_str())])
        .finish();
    format!("{}/consent?{query}", actor.portal.settings.origin)
}

fn plan(
    actor: &Actor,
    request: &SessionRequest,
    wanted: Wanted,
    view: &View<'_>,
) -> Fallible<(SessionPlan, Option<Reservation>)> {
    let id = &server_of(actor, request, view)?;
    let (server, caller) = permitted(actor, id, &request.agent_id, view)?;
    let own = held::own(actor, held::all(None, view), view);
    let here = on_server(&own, id);
    let agent = caller.agent.as_deref().unwrap_or_default();
    let asking = Asking {
        agent: agent.to_owned(),
        is_known: approval::is_known(&here, agent),
        link: consent_link(actor, id, agent, wanted),
    };
    asking.check(actor.via, &here)?;
    if let Some(name) = &request.renews {
        require_unrevoked(&here, name)?;
    }
    if wanted.with_key {
        may_have_a_key(server, &caller, view)?;
    }
    let name = session_name::for_a_session(request.renews.as_deref(), &actor.person, actor.via)?;
    let draft = session::draft(
        id,
        (server, view.policy.teams()),
        &caller,
        wanted,
        name,
        view.now,
        toolgate_service::random::secret,
    )?
    .ok_or_else(|| {
        Failure::new(
            403,
            "key_has_no_access",
            "Your access here depends on groups or claims, which a session key does not have. Use a token.",
        )
    })?;
    let key = Key::new(Kind::Session, id.namespace(), &draft.name);
    let has_room_for = |more| within_limits(&own, more, view.now);
    let reservation = if draft.manifest.is_some() {
        let owner = session_name::owner(&actor.person);
        Some(actor.portal.reservations.reserve(&key, &owner, view, has_room_for)?)
    } else {
        has_room_for(0)?;
        None
    };
    let rules = server.rules();
    let names = &server.rules().auth.headers;
    let headers = if wanted.with_key {
        BTreeMap::new()
    } else {
        session::headers(id, server, &caller, &draft.name, &mut Vec::new())?
    };
    let id_headers = names.ids().into_iter().map(str::to_owned);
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
        key: draft.key,
        headers,
        identity_headers: id_headers.chain(names.groups.clone()).chain(names.roles.clone()).collect(),
        url: super::catalog::url(actor, id, view),
    };
    let plan = SessionPlan {
        issued,
        server: id.clone(),
        key,
        manifest: draft.manifest,
        asking,
        renews: request.renews.clone(),
        works_unnamed: rules.consent_by_link,
        bars: approval::bars(&here, agent).cloned().collect(),
    };
    Ok((plan, reservation))
}

fn server_of(actor: &Actor, request: &SessionRequest, view: &View<'_>) -> Fallible<ServerId> {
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

/// A key gets nothing that was granted to its agent alone, since the person only types that name. So for such an
/// agent a key would give less than the approval seems to.
fn may_have_a_key(server: &Server, caller: &Caller, view: &View<'_>) -> Fallible<()> {
    if !server.rules().session_keys {
        let message = "This server takes no session keys. Its owner can set auth.sessionKeys.";
        return Err(Failure::new(409, "session_keys_off", message));
    }
    let is_the_agents_own = |permit: &&Permit| {
        permit.is_live(view.now)
            && permit.gives_something()
            && permit.to.iter().any(|to| to.agent.is_some() && to.human.is_none())
    };
    if evaluator(server, caller, view).permits().iter().any(is_the_agents_own) {
        let message = "This agent has access of its own, which a key cannot have. Name another agent, or use the agent's own credential.";
        return Err(Failure::new(403, "agent_has_own_access", message));
    }
    Ok(())
}

/// Only sessions from the portal count, so that no tenant can use up a person's limit by writing sessions for them.
fn within_limits(own: &[Held<'_>], more: usize, now: Millis) -> Fallible<()> {
    let counted = || own.iter().filter(|held| held.name().is_some() && !approval::is_bar(held));
    let live = counted().filter(|held| held.is_live(now) || held.is_pending()).count();
    let message = if live + more > MAX_LIVE {
        format!("A person may hold {MAX_LIVE} live sessions. Revoke one first.")
    } else if counted().count() + more > MAX_STORED {
        "You have made too many sessions in a short time. Try again in a few minutes.".to_owned()
    } else {
        return Ok(());
    };
    Err(Failure::new(429, "too_many_sessions", message))
}
