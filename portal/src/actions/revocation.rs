//! Revoking sessions.

use std::collections::BTreeSet;

use serde_json::json;
use toolgate_access::yaml;
use toolgate_policy::Session;
use toolgate_resources::object::Key;
use toolgate_resources::types::Kind;

use super::servers::{Named, Rights};
use super::sessions::with_its_series;
use crate::context::{Actor, until_no_conflict};
use crate::failure::{Failure, Outcome};

/// Revokes a session, and the live ones of its series.
pub async fn revoke(actor: Actor, session: Named) -> Outcome<()> {
    revoke_with(actor, session, false).await.map(drop)
}

/// Also revokes the other live sessions of the same person and agent on that server. Returns whether the agent
/// can still work there, under a session that is for all the person's agents.
pub async fn revoke_agent(actor: Actor, session: Named) -> Outcome<bool> {
    revoke_with(actor, session, true).await
}

async fn revoke_with(actor: Actor, session: Named, whole_agent: bool) -> Outcome<bool> {
    let (names, is_still_covered) = actor.read(|view| {
        let key = Key::new(Kind::Session, &session.namespace, &session.name);
        let id = view.catalog.get(&key).and_then(|object| object.server.as_ref());
        let found = id.and_then(|id| {
            let (server, _) = view.server(id)?;
            let (chosen, standing) =
                (server.sessions.get(&session.name)?, Rights::of(&actor, view).on(id, server, view));
            (standing.may_manage || Some(chosen.subject().human) == standing.human.as_deref())
                .then_some((server, chosen))
        });
        let (server, chosen) = found.ok_or_else(|| Failure::not_found("session"))?;
        let (subject, is_live) =
            (chosen.subject(), |one: &&Session| one.is_live(server.rules().session_lifetime, view.now));
        let of_the_person = || {
            server
                .sessions
                .iter()
                .filter(is_live)
                .filter(|one| !subject.human.is_empty() && one.subject().human == subject.human)
        };
        let of_the_agent = of_the_person().filter(|one| whole_agent && one.subject().agent == subject.agent);
        let others = with_its_series(server, &session.name).filter(is_live).chain(of_the_agent);
        let names: BTreeSet<_> = others.chain([chosen]).map(|one| one.name().to_owned()).collect();
        let is_still_covered =
            of_the_person().any(|one| one.subject().agent.is_empty() && !names.contains(one.name()));
        Ok((names, is_still_covered))
    })?;
    // A session that cannot be revoked here must not keep the rest alive.
    let mut outcome = Ok(is_still_covered);
    for key in names.iter().map(|name| Key::new(Kind::Session, &session.namespace, name)) {
        match until_no_conflict(|| mark_revoked(&actor, &key)).await {
            Err(failure) if failure.status != 503 => outcome = Err(failure),
            marked => marked?,
        }
    }
    outcome
}

async fn mark_revoked(actor: &Actor, key: &Key) -> Outcome<()> {
    let change = || {
        yaml::text(&[yaml::object(Kind::Session, &key.namespace, &key.name, json!({"revoked": true})).into()])
    };
    let stored = actor.get(key).await?.ok_or_else(|| Failure::not_found("session"))?;
    let mut revoked = stored.clone();
    yaml::set(&mut revoked, &["spec", "revoked"], true);
    let written = actor.write("session.revoke", key, Some(&stored), Some(revoked)).await;
    written.map_err(|failure| {
        if failure.reason == "managed_elsewhere" {
            Failure::managed_elsewhere(Some(change()))
        } else {
            failure
        }
    })
}
