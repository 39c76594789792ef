//! What a person may do with a server, beyond using it.

use schemars::JsonSchema;
use serde::Deserialize;
use toolgate_policy::{Action, Caller, Circumstances, Evaluator, Server, ServerId, Trust};
use toolgate_resources::types::{ServerSpec, TeamRole, TeamSpec, non_empty};

use crate::context::Actor;
use crate::failure::{Failure, Fallible};
use crate::mirror::View;

#[derive(Clone, Deserialize, JsonSchema)]
pub struct Named {
    pub namespace: String,
    pub name: String,
}

impl Named {
    pub fn id(&self) -> ServerId {
        ServerId::new(&self.namespace, &self.name)
    }
}

/// The person's role in a team. Someone with the same ID from another issuer has none.
pub fn role_in(team: &TeamSpec, actor: &Actor) -> Option<TeamRole> {
    team.role_of(&actor.person.id).filter(|_| is_of_the_issuer(team, actor))
}

pub fn is_of_the_issuer(team: &TeamSpec, actor: &Actor) -> bool {
    non_empty(&team.issuer).is_none_or(|issuer| Some(issuer) == actor.person.issuer.as_deref())
}

pub fn may_not_publish() -> Failure {
    Failure::forbidden(
        "Only admins, and the owners of the team that administers this namespace, may open something to everyone.",
    )
}

/// An evaluator that decides as if the caller had consented to everything.
pub fn evaluator<'a>(server: &'a Server, caller: &'a Caller, view: &View<'_>) -> Evaluator<'a> {
    let circumstances = Circumstances {
        now: view.now,
        source: toolgate_policy::Fact::Unknown,
        assume: toolgate_policy::Assume::Best,
        session: None,
    };
    Evaluator::new(server, caller, circumstances).assuming_consent(Trust::High)
}

/// Works out a person's rights on any number of servers.
pub struct Rights<'a> {
    actor: &'a Actor,
    /// The teams that the person owns, and that have namespaces.
    owned: Vec<(&'a str, &'a TeamSpec)>,
}

pub struct Standing {
    /// The person's ID on this server, unless the server does not trust the person's issuer.
    pub human: Option<String>,
    /// Whether the person is an admin, or an owner of the team that administers the server.
    pub may_publish: bool,
    /// Whether the person may publish, or is the server's owner.
    pub may_manage: bool,
}

impl Standing {
    /// Whether the person manages the server, or owns one of its tools.
    pub fn may_share(&self, server: &Server) -> bool {
        self.may_manage
            || self.human.is_some()
                && server.rules().tools.values().any(|tool| tool.exposure.owner == self.human)
    }
}

impl<'a> Rights<'a> {
    pub fn of(actor: &'a Actor, view: &View<'a>) -> Self {
        let is_owned = |(_, team): &(_, &TeamSpec)| {
            !team.namespaces.is_empty() && role_in(team, actor) == Some(TeamRole::Owner)
        };
        Self { actor, owned: view.catalog.teams().filter(is_owned).collect() }
    }

    pub fn on(&self, id: &ServerId, server: &Server, view: &View<'_>) -> Standing {
        let rules = server.rules();
        let human = self.actor.on(server, None, view).and_then(|caller| caller.human);
        let administers = |(team, spec): &(&str, &TeamSpec)| {
            spec.namespaces.iter().any(|namespace| namespace == id.namespace())
                && rules.team.as_deref().is_none_or(|own| own == *team)
        };
        let may_publish = self.actor.person.is_admin || human.is_some() && self.owned.iter().any(administers);
        Standing {
            may_manage: may_publish || human.is_some() && human == rules.exposure.owner,
            may_publish,
            human,
        }
    }
}

/// The server, with the person's standing on it. It fails alike for a server that is missing and for one that the
/// person neither manages, nor owns a tool of, nor could connect to.
pub fn find<'a>(
    actor: &'a Actor,
    id: &ServerId,
    view: &View<'a>,
) -> Fallible<(&'a Server, &'a ServerSpec, Standing)> {
    let (server, spec) = view.server(id).ok_or_else(|| Failure::not_found("server"))?;
    let standing = Rights::of(actor, view).on(id, server, view);
    let may_connect = |caller: Caller| evaluator(server, &caller, view).decide(Action::Connect).allowed;
    if standing.may_share(server) || actor.on(server, None, view).is_some_and(may_connect) {
        Ok((server, spec, standing))
    } else {
        Err(Failure::not_found("server"))
    }
}

/// As [`find`], for a person who must be one of the server's managers.
pub fn managed<'a>(
    actor: &'a Actor,
    id: &ServerId,
    view: &View<'a>,
) -> Fallible<(&'a Server, &'a ServerSpec, Standing)> {
    let (server, spec, standing) = find(actor, id, view)?;
    if !standing.may_manage {
        return Err(Failure::forbidden(
            "Only the server's owner, the owners of the team that administers it, and admins may do this.",
        ));
    }
    Ok((server, spec, standing))
}
