//! Lists of sessions: a person's own, and a server's for its managers.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use toolgate_policy::{Millis, ServerId, Trust};
use toolgate_resources::duration;

use super::held::{self, Held};
use super::paging::{Page, Paging};
use super::servers;
use crate::context::Actor;
use crate::failure::{Failure, Fallible};

#[derive(Default, Deserialize, JsonSchema)]
pub struct SessionQuery {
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
pub struct ListedSession {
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

impl ListedSession {
    fn of(held: Held<'_>, now: Millis) -> Self {
        let subject = held.server.map_or(held.subject(), |server| server.subject_of(held.session));
        Self {
            name: held.session.name().to_owned(),
            namespace: held.server_id.namespace().to_owned(),
            server_name: held.server_id.name().to_owned(),
            human_id: subject.human.to_owned(),
            agent_id: subject.agent.to_owned(),
            team_id: subject.team.trim().to_owned(),
            consented_trust: held.session.trust,
            state: if held.session.revoked {
                "revoked"
            } else if held.is_live(now) {
                "live"
            } else {
                "expired"
            },
            has_key: held.session.key_hash().is_some(),
            expires_at: held.session.end(held.lifetime()).map(duration::time),
        }
    }
}

pub async fn list(actor: Actor, query: SessionQuery) -> Fallible<Page<ListedSession>> {
    let wanted = query.server.map(|text| text.parse::<ServerId>()).transpose();
    let wanted = wanted.map_err(|_| Failure::invalid("server must be NAMESPACE/NAME."))?;
    let search = query.paging.search();
    actor.read(|view| {
        let mut all = match &wanted {
            Some(id) if actor.person.is_admin || servers::managed(&actor, id, view).is_ok() => {
                held::on(id, view).collect()
            }
            Some(id) => held::own(&actor, held::on(id, view), view),
            None => held::own(&actor, held::all(None, view), view),
        };
        all.retain(|held| {
            let subject = held.subject();
            !held.is_stop()
                && !held.is_pending()
                && (!query.live || held.is_live(view.now))
                && search.finds([held.server_id.as_str(), held.session.name(), subject.human, subject.agent])
        });
        all.sort_by_key(|held| (!held.is_live(view.now), held.server_id, held.session.name()));
        Ok(query.paging.page(all, |held| ListedSession::of(held, view.now)))
    })
}
