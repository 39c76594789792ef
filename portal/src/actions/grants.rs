//! A server's grants, for its managers.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use toolgate_access::grant;
use toolgate_policy::teams::is_generated;
use toolgate_policy::{Millis, SideEffect, Trust};
use toolgate_resources::object::{Key, Spec};
use toolgate_resources::types::{Kind, Time, Verdict};
use toolgate_resources::{duration, report, yaml};
use toolgate_service::random;

use super::paging::{Page, Paging};
use super::servers::{self, Named};
use super::teams;
use crate::context::{Actor, until_no_conflict};
use crate::failure::{Failure, Fallible};
use crate::objects::{is_editable, is_made_here};

/// The name of every grant that the portal makes starts with this.
pub const PREFIX: &str = "portal-";
const MAX_FOR_A_SERVER: usize = 500;

#[derive(Deserialize, JsonSchema)]
pub struct GrantQuery {
    #[serde(flatten)]
    pub server: Named,
    #[serde(flatten)]
    pub paging: Paging,
}

/// Every field that is set must match the caller.
#[derive(Default, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Subject {
    #[serde(rename = "humanID")]
    pub human_id: Option<String>,
    #[serde(rename = "agentID")]
    pub agent_id: Option<String>,
    /// Default: the server's team.
    #[serde(rename = "teamID")]
    pub team_id: Option<String>,
    /// Asks for no team. With no other field, the grant is for everyone who is identified.
    pub authenticated: bool,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ListedGrant {
    pub name: String,
    pub subject: Subject,
    /// The tools that its rules allow.
    pub tools: Vec<String>,
    /// The tools that its rules deny.
    pub denied_tools: Vec<String>,
    pub allowed_side_effects: Vec<SideEffect>,
    pub max_trust: Trust,
    pub expires_at: Option<String>,
    /// live, disabled, expired, terminating or invalid.
    pub state: String,
    /// Whether sharing made it.
    pub shares: bool,
}

pub async fn list(actor: Actor, query: GrantQuery) -> Fallible<Page<ListedGrant>> {
    let id = query.server.id();
    let search = query.paging.search();
    actor.read(|view| {
        servers::managed(&actor, &id, view)?;
        let grants = view.catalog.attached(&id).filter_map(|object| {
            if let Spec::Grant(grant) = &object.spec { Some((object, grant)) } else { None }
        });
        let found = grants.filter(|(object, grant)| {
            let ids = [&grant.subject.human_id, &grant.subject.agent_id, &grant.subject.team_id];
            search.finds(ids.into_iter().filter_map(Option::as_deref).chain([&*object.key.name]))
        });
        Ok(query.paging.page(found, |(object, grant)| {
            let report = report::of(view.catalog, object, view.now);
            let state =
                if report.problems.has_errors() { "invalid" } else { report.dormant.unwrap_or("live") };
            let subject = grant.subject.clone();
            let named = |verdict| {
                let rules = grant.tool_rules.iter().flatten().filter(|rule| rule.decision == verdict);
                rules.map(|rule| rule.name.clone()).collect()
            };
            ListedGrant {
                name: object.key.name.to_string(),
                subject: Subject {
                    human_id: subject.human_id,
                    agent_id: subject.agent_id,
                    team_id: subject.team_id,
                    authenticated: subject.authenticated,
                },
                tools: named(Verdict::Allow),
                denied_tools: named(Verdict::Deny),
                allowed_side_effects: grant.allowed_side_effects.clone(),
                max_trust: grant.max_trust,
                expires_at: grant.expires_at.map(|time| time.0.to_string()),
                state: state.to_lowercase(),
                shares: grant.shares.is_some(),
            }
        }))
    })
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NewGrant {
    #[serde(flatten)]
    pub server: Named,
    pub subject: Subject,
    /// The tools to allow. With none, the grant covers every tool, prompt and resource.
    #[serde(default)]
    pub tools: Vec<String>,
    /// Default: those of the tools, or else read.
    #[serde(default)]
    pub allowed_side_effects: Vec<SideEffect>,
    /// Default: the most that the tools require, or else low.
    pub max_trust: Option<Trust>,
    /// When the grant ends. Default: never.
    pub expires_at: Option<Time>,
    /// In place of expiresAt, how long the grant lasts, such as 8h or 7d.
    pub ttl: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Created {
    pub name: String,
    /// What will keep the grant from doing as it seems to.
    pub notes: Vec<String>,
}

pub async fn create(actor: Actor, new: NewGrant) -> Fallible<Created> {
    let id = new.server.id();
    let name = format!("{PREFIX}{}", random::name()?);
    let subject = new.subject;
    let ttl = new.ttl.as_deref().map(duration::parse).transpose();
    let ttl = ttl.map_err(|cause| Failure::invalid(format!("ttl: {cause}.")))?;
    let ends: [Option<Millis>; 2] =
        [new.expires_at.map(Time::millis), ttl.map(|ttl| toolgate_service::now().saturating_add(ttl))];
    let wanted = grant::Wanted {
        human: subject.human_id,
        agent: subject.agent_id,
        team: subject.team_id,
        authenticated: subject.authenticated,
        tools: new.tools,
        effects: new.allowed_side_effects,
        trust: new.max_trust,
        expires: ends.into_iter().flatten().min(),
    };
    let key = Key::new(Kind::Grant, id.namespace(), &name);
    let (object, notes, _reservation) = actor.read(|view| {
        let (server, _, standing) = servers::managed(&actor, &id, view)?;
        if wanted.expires.is_some_and(|end| end <= view.now) {
            return Err(Failure::invalid("expiresAt is in the past."));
        }
        let known = teams::known_from_inside(&actor, view);
        if let Some(team) = &wanted.team
            && !known.contains_key(team)
            && let Some((id, _)) = known.iter().find(|(_, name)| *name == team)
            && is_generated(id)
        {
            return Err(Failure::invalid(format!("That is a team's name. Give its ID, which is {id}.")));
        }
        if wanted.human.is_none() && wanted.team.is_none() && wanted.authenticated && !standing.may_publish {
            return Err(servers::may_not_publish());
        }
        let made = view.catalog.attached(&id).filter(|object| object.key.name.starts_with(PREFIX)).count();
        let reservation = actor.portal.reservations.reserve(&key, id.as_str(), view, |more| {
            if made + more > MAX_FOR_A_SERVER {
                return Err(Failure::too_many(format!(
                    "The portal makes at most {MAX_FOR_A_SERVER} grants for a server. Delete one first."
                )));
            }
            Ok(())
        })?;
        let object = grant::draft(&id, server.rules(), &name, &wanted)
            .map_err(|cause| Failure::invalid(format!("The grant is not valid: {cause}.")))?;
        Ok((object, grant::cautions(server.rules(), &wanted), reservation))
    })?;
    if !actor.get(&Key::of_server(&id)).await?.as_ref().is_some_and(is_editable) {
        return Err(Failure::managed_elsewhere(Some(yaml::text(&[object.into()]))));
    }
    actor.write("grant.create", &key, None, Some(object)).await?;
    actor.portal.mirror.require_nothing_held_back()?;
    Ok(Created { name, notes })
}

#[derive(Deserialize, JsonSchema)]
pub struct WhichGrant {
    #[serde(flatten)]
    pub server: Named,
    /// The grant's name.
    pub grant: String,
}

pub async fn delete(actor: Actor, which: WhichGrant) -> Fallible<()> {
    let id = which.server.id();
    let key = Key::new(Kind::Grant, &which.server.namespace, &which.grant);
    actor.read(|view| {
        servers::managed(&actor, &id, view)?;
        match view.catalog.get(&key) {
            Some(grant) if grant.server.as_ref() == Some(&id) => Ok(()),
            _ => Err(Failure::not_found("grant")),
        }
    })?;
    until_no_conflict(|| async {
        match actor.get(&key).await?.filter(is_made_here) {
            Some(stored) => actor.write("grant.delete", &key, Some(&stored), None).await,
            None => Err(Failure::managed_elsewhere(Some(format!("# Delete the {key}.\n")))),
        }
    })
    .await
}
