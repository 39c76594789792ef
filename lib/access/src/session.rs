//! Drafts a session that a live permit justifies, with no more trust than that permit gives.

use std::collections::BTreeMap;

use anyhow::bail;
use serde_json::{Value, json};
use toolgate_policy::auth::{Mode, fits_a_header};
use toolgate_policy::rules::Permit;
use toolgate_policy::teams::Teams;
use toolgate_policy::{
    Caller, Circumstances, Evaluator, Millis, Server, ServerId, Session, Sha256, Subject, Trust, session_key,
};
use toolgate_resources::duration::time;
use toolgate_resources::problem::plain;
use toolgate_resources::types::Kind;
use toolgate_resources::yaml;

use crate::who;

pub const DEFAULT_TTL: Millis = 60 * 60_000;
/// If no lifetime is asked for, a session with less left than this, or than half of a new one's lifetime, is not reused.
const WORTH_REUSING: Millis = 5 * 60_000;
/// If one is, a session is reused only if it ends at most this much, or a tenth, before a new one would.
const NEAR_ENOUGH: Millis = 60_000;

#[derive(Clone, Copy)]
pub struct Wanted {
    pub trust: Trust,
    pub ttl: Option<Millis>,
    /// Whether a live session of the same subject will do.
    pub may_reuse: bool,
    pub with_key: bool,
    /// Names no team, so that the session fits whichever team the caller's client sends.
    pub for_any_team: bool,
}

pub struct Draft {
    pub name: String,
    pub trust: Trust,
    pub ends: Option<Millis>,
    /// The permit that justifies the session, in words.
    pub permit: String,
    /// The object to create. There is none if a session is reused.
    pub manifest: Option<Value>,
    pub key: Option<String>,
    pub notes: Vec<String>,
}

/// The team that a session names. It is never one that an `MCPTeam` gave, since a key would otherwise keep its
/// holder in a team that the holder has left.
pub fn own_team(caller: &Caller) -> Option<&str> {
    caller.team().filter(|_| caller.teams.len() > caller.added_teams)
}

/// The team that the session of a key names. If an `MCPTeam` of that ID lists the person, the key gets the team from
/// there, and so loses it when the team is deleted.
fn team_of_a_key<'a>(caller: &'a Caller, server: &Server, teams: &Teams) -> Option<&'a str> {
    let rules = server.rules();
    let bare = Caller { human: caller.human.clone(), ..Caller::default() };
    let member = teams.extend(rules, &bare, rules.auth.only_issuer()).unwrap_or(bare);
    own_team(caller).filter(|team| !member.acts_in(team))
}

/// The caller as the filter would see it with the key of a session.
fn with_the_key(name: &str, subject: Subject<'_>, server: &Server, teams: &Teams) -> Caller {
    let team = if subject.team.is_empty() { Subject::ANY_TEAM } else { subject.team };
    let caller = session_key::caller(server, &Session::new(name, Subject { team, ..subject }, Trust::Low));
    teams.extend(server.rules(), &caller, server.rules().auth.only_issuer()).unwrap_or(caller)
}

pub fn best_permit<'a>(server: &'a Server, caller: &'a Caller, now: Millis) -> Option<&'a Permit> {
    Evaluator::new(server, caller, Circumstances { now, ..Circumstances::default() }).best_permit()
}

/// `None` if no live permit gives the caller anything. `name` is for a new session. `new_key` makes a
/// secret that starts with the given prefix, and is called only for a new session with a key.
pub fn draft(
    id: &ServerId,
    (server, teams): (&Server, &Teams),
    caller: &Caller,
    wanted: Wanted,
    name: String,
    now: Millis,
    new_key: fn(&str) -> anyhow::Result<String>,
) -> anyhow::Result<Option<Draft>> {
    let rules = server.rules();
    let named_team = if wanted.with_key { team_of_a_key(caller, server, teams) } else { own_team(caller) };
    let named_team = named_team.filter(|_| !wanted.for_any_team);
    let [human, agent, team] =
        [caller.human.as_deref(), caller.agent.as_deref(), named_team].map(Option::unwrap_or_default);
    let bearer = wanted.with_key.then(|| with_the_key(&name, Subject { human, agent, team }, server, teams));
    let Some(permit) = best_permit(server, bearer.as_ref().unwrap_or(caller), now) else { return Ok(None) };
    let trust = wanted.trust.min(permit.max_trust);
    let by = who::object(&permit.origin);
    let mut notes = Vec::new();
    let asked = wanted.ttl.unwrap_or(DEFAULT_TTL);
    let ttl = asked.min(rules.session_lifetime.unwrap_or(Millis::MAX));
    if trust < wanted.trust {
        notes.push(format!("trust is capped at {trust} by {by}"));
    }
    if ttl < asked {
        notes.push("the lifetime is capped by the server's maxLifetime or idleTimeout".to_owned());
    }
    if bearer.as_ref().is_some_and(|bearer| !team.is_empty() && !bearer.acts_in(team)) {
        notes.push(format!("the key does not act in {team} while that MCPTeam does not list this person"));
    }

    let end = |session: &Session| session.end(rules.session_lifetime).unwrap_or(Millis::MAX);
    let will_do = |session: &&Session| {
        wanted.may_reuse
            && !wanted.with_key
            && !session.revoked
            && session.key_hash().is_none()
            && session.trust == trust
            && server.subject_of(session) == Subject { human, agent, team }
            && end(session) > now + WORTH_REUSING.min(ttl / 2)
    };
    let new_end = now.saturating_add(ttl);
    let lasts_as_asked = |session: &&Session| {
        wanted.ttl.is_none() || (new_end - NEAR_ENOUGH.min(ttl / 10)..=new_end).contains(&end(session))
    };
    let live = || server.sessions.iter().filter(will_do);
    if let Some(session) = live().filter(lasts_as_asked).max_by_key(|session| end(session)) {
        let name = session.name().to_owned();
        let ends = session.end(rules.session_lifetime);
        return Ok(Some(Draft { name, trust, ends, permit: by, manifest: None, key: None, notes }));
    }
    if let Some(other) = live().max_by_key(|session| end(session)) {
        let ends = other.end(rules.session_lifetime).map_or("never".to_owned(), time);
        notes.push(format!("{} has another lifetime (ends {ends}), and stays live", other.name()));
    }

    let key = wanted.with_key.then(|| new_key(session_key::PREFIX)).transpose()?;
    // A key or a certificate acts as the session's subject, and must not join a team that the server is given later.
    let proves_its_subject = wanted.with_key || rules.auth.mode.names_the_session();
    let any_team = (team.is_empty() && (rules.team.is_some() || proves_its_subject)).then_some(true);
    let spec = json!({
        "serverRef": {"name": id.name()},
        "subject": {"humanID": caller.human, "agentID": caller.agent, "teamID": named_team, "authenticated": any_team},
        "consentedTrust": trust,
        "expiresAt": time(new_end),
        "keyHash": key.as_ref().map(Sha256::of),
    });
    let manifest = Some(yaml::object(Kind::Session, id.namespace(), &name, spec));
    Ok(Some(Draft { name, trust, ends: Some(new_end), permit: by, manifest, key, notes }))
}

/// The headers that name a session and its caller, under the server's own names for them.
pub fn headers(
    id: &ServerId,
    server: &Server,
    caller: &Caller,
    session: &str,
    notes: &mut Vec<String>,
) -> anyhow::Result<BTreeMap<String, String>> {
    let auth = &server.rules().auth;
    let mut headers = Vec::new();
    let names = &auth.headers;
    match &auth.mode {
        Mode::Header => {
            let ids = [caller.human.as_deref(), caller.agent.as_deref(), own_team(caller), Some(session)];
            headers.extend(names.ids().into_iter().zip(ids).filter_map(|(name, id)| Some((name, id?.to_owned()))));
            for (name, list) in [(&names.groups, &caller.groups), (&names.roles, &caller.roles)] {
                if let Some(name) = name && !list.is_empty() {
                    headers.push((name, list.join(",")));
                }
            }
        }
        Mode::OAuth(oauth) => {
            headers.push((&names.session, session.to_owned()));
            notes.push(format!("also send this caller's bearer token in {}", oauth.token_header));
        }
        Mode::Mtls { trust_domain } => notes.push(format!(
            "no header counts here: connect with a certificate for spiffe://{trust_domain}/ns/{}/session/{session}",
            id.namespace()
        )),
    }
    if let Some((name, value)) = headers.iter().find(|(_, value)| !fits_a_header(value)) {
        bail!(
            "`{}` cannot be sent in {name}: it has a control character, or white space at an end",
            plain(value)
        );
    }
    Ok(headers.into_iter().map(|(name, value)| (name.to_owned(), value)).collect())
}
