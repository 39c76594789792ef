//! Shares a server or one of its tools. That takes two writes: the item's visibility, and one grant for it.
//!
//! The grant permits only while the item has the visibility that it was written for. So after the first write
//! alone, in either order, nobody can do more than before.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use toolgate_policy::auth::Mode;
use toolgate_policy::rules::Rules;
use toolgate_policy::teams::is_generated;
use toolgate_policy::{Server, ServerId, Session, Sha256, SideEffect, Trust, Visibility};
use toolgate_resources::digest;
use toolgate_resources::object::{Key, Object, Spec};
use toolgate_resources::types::{GrantSpec, Kind, ServerSpec, Verdict, non_empty};
use toolgate_resources::yaml::{self, Document};

use super::grants::PREFIX;
use super::servers::{self, Named, Standing, may_not_publish, role_in};
use crate::context::{Actor, until_no_conflict};
use crate::failure::{Failure, Fallible};
use crate::mirror::View;
use crate::objects::{is_editable, is_made_here, spec_of};

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SharingRequest {
    #[serde(flatten)]
    pub server: Named,
    visibility: Visibility,
    /// Shares this tool alone. Without it, the server is shared, with every tool that has no visibility of its own.
    tool: Option<String>,
    /// Default: the tool's, or else read.
    allowed_side_effects: Option<Vec<SideEffect>>,
    /// Default: what the tool requires, or else low.
    max_trust: Option<Trust>,
    /// For a server with no teamID, one of your teams, which becomes the server's.
    team: Option<String>,
    /// The version that you read. The change is refused if the sharing has another by now.
    version: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Sharing {
    pub visibility: Option<Visibility>,
    #[serde(rename = "teamID")]
    pub team_id: Option<String>,
    /// The name of the grant that goes with it.
    pub grant: String,
    pub allowed_side_effects: Vec<SideEffect>,
    pub max_trust: Trust,
    /// Changes whenever any of the other fields does.
    pub version: String,
}

#[derive(Deserialize, JsonSchema)]
pub struct WhichItem {
    #[serde(flatten)]
    pub server: Named,
    pub tool: Option<String>,
}

fn grant_key(id: &ServerId, tool: Option<&str>) -> Key {
    let hash: String = Sha256::of(json!([id.name(), tool]).to_string()).hex().chars().take(24).collect();
    Key::new(Kind::Grant, id.namespace(), &format!("{PREFIX}share-{hash}"))
}

impl Sharing {
    fn of(id: &ServerId, tool: Option<&str>, spec: &ServerSpec, grant: Option<&GrantSpec>) -> Self {
        let of_tool = |name| spec.tools.iter().find(|tool| tool.name == name)?.details.visibility;
        let visibility = tool.map_or(spec.visibility, of_tool);
        let team_id = non_empty(&spec.team_id).map(str::to_owned);
        let grant =
            grant.filter(|grant| grant.shares.as_ref().is_some_and(|shares| shares.is_in_force(spec)));
        let (allowed_side_effects, max_trust) =
            grant.map(|grant| (grant.allowed_side_effects.clone(), grant.max_trust)).unwrap_or_default();
        let version = format!("{:016x}", digest(&(visibility, &team_id, &allowed_side_effects, max_trust)));
        Self {
            visibility,
            team_id,
            grant: grant_key(id, tool).name.to_string(),
            allowed_side_effects,
            max_trust,
            version,
        }
    }

    pub fn in_view(id: &ServerId, tool: Option<&str>, spec: &ServerSpec, view: &View<'_>) -> Self {
        let grant = match view.catalog.get(&grant_key(id, tool)).map(|object| &object.spec) {
            Some(Spec::Grant(grant)) => Some(&**grant),
            _ => None,
        };
        Self::of(id, tool, spec, grant)
    }
}

/// The owner of the item, after checking that the person may decide how it is shared.
fn owner_of<'a>(tool: Option<&str>, rules: &'a Rules, standing: &Standing) -> Fallible<Option<&'a str>> {
    let exposure =
        tool.map_or(Some(&rules.exposure), |name| rules.tools.get(name).map(|tool| &tool.exposure));
    let owner = exposure.and_then(|exposure| exposure.owner.as_deref());
    if !standing.may_publish
        && (owner.is_none() || owner != standing.human.as_deref())
        && (exposure.is_some() || !standing.may_manage)
    {
        return Err(Failure::forbidden(
            "Only the item's owner, the owners of the team that administers it, and admins may do this.",
        ));
    }
    exposure.map(|_| owner).ok_or_else(|| Failure::not_found("tool"))
}

pub async fn get(actor: Actor, which: WhichItem) -> Fallible<Sharing> {
    let id = which.server.id();
    let tool = which.tool.as_deref();
    actor.read(|view| {
        let (server, spec, standing) = servers::find(&actor, &id, view)?;
        owner_of(tool, server.rules(), &standing).map(|_| Sharing::in_view(&id, tool, spec, view))
    })
}

struct SharingPlan {
    /// The server that the plan was made for.
    spec: ServerSpec,
    grant: Value,
    /// The team that the server is to get.
    new_team: Option<String>,
}

fn cannot_share(message: &str) -> Failure {
    Failure::new(409, "cannot_share", message)
}

fn plan(actor: &Actor, request: &SharingRequest, view: &View<'_>) -> Fallible<SharingPlan> {
    let id = request.server.id();
    let tool = request.tool.as_deref();
    let visibility = request.visibility;
    let (server, spec, standing) = servers::find(actor, &id, view)?;
    let rules = server.rules();
    let owner = owner_of(tool, rules, &standing)?;
    let new_team = request.team.clone().filter(|team| Some(team) != rules.team.as_ref());
    if let Some(team) = &new_team {
        may_get_a_team(actor, &id, server, &standing, team, view)?;
    }
    let subject = match visibility {
        Visibility::Private => {
            let owner = owner
                .ok_or_else(|| cannot_share("It has no owner to be private to. Set its owner first."))?;
            json!({"humanID": owner, "authenticated": true})
        }
        Visibility::Team => {
            let team = new_team.as_ref().or(rules.team.as_ref());
            let team =
                team.ok_or_else(|| cannot_share("The server belongs to no team. Name one of yours."))?;
            let issuer = view.catalog.team(team).and_then(|team| non_empty(&team.issuer));
            let is_trusted = |issuer| match &rules.auth.mode {
                Mode::OAuth(oauth) => oauth.issuers.iter().any(|trusted| trusted.id == issuer),
                Mode::Header | Mode::Mtls { .. } => false,
            };
            if !issuer.is_none_or(is_trusted) {
                return Err(cannot_share(
                    "The team's members count only on its issuer's tokens, and this server does not take those. An admin can remove the team's spec.issuer.",
                ));
            }
            json!({"teamID": team})
        }
        Visibility::Public if standing.may_publish => json!({"authenticated": true}),
        Visibility::Public => return Err(may_not_publish()),
    };
    let declared = tool.and_then(|name| rules.tools.get(name));
    let usual_effect = declared.map_or(SideEffect::Read, |tool| tool.effect);
    let effects = request.allowed_side_effects.clone().unwrap_or_else(|| vec![usual_effect]);
    let trust = request.max_trust.or(declared.map(|tool| tool.trust)).unwrap_or_default();
    if effects.is_empty()
        || declared.is_some_and(|tool| !effects.contains(&tool.effect) || trust < tool.trust)
    {
        return Err(Failure::invalid(
            "With these side effects and this trust, nobody could use what is shared.",
        ));
    }
    let grant = json!({
        "serverRef": {"name": id.name()},
        "subject": subject,
        "allowedSideEffects": effects.into_iter().collect::<toolgate_policy::Effects>(),
        "maxTrust": trust,
        "covers": tool.map(|_| ["tools"]),
        "toolRules": tool.map(|name| [json!({"name": name, "decision": "allow"})]),
        "shares": {"visibility": visibility, "tool": tool},
    });
    Ok(SharingPlan {
        spec: spec.clone(),
        grant: yaml::object(Kind::Grant, id.namespace(), &grant_key(&id, tool).name, grant),
        new_team,
    })
}

/// A team with a generated ID exists only as its object, so a server is free of it once that is deleted.
pub fn lacks_a_team(team: Option<&str>, view: &View<'_>) -> bool {
    let is_gone = |team| view.catalog.team(team).is_none() && !view.catalog.is_unread(Kind::Team);
    team.is_none_or(|team| is_generated(team) && is_gone(team))
}

/// A subject that names no team takes the server's. So giving a server a team must not change what its other
/// grants and its sessions mean, and must not take it away from a team that administers its namespace.
fn may_get_a_team(
    actor: &Actor,
    id: &ServerId,
    server: &Server,
    standing: &Standing,
    team: &str,
    view: &View<'_>,
) -> Fallible<()> {
    let rules = server.rules();
    if !lacks_a_team(rules.team.as_deref(), view) || !standing.may_manage {
        return Err(cannot_share("Only a server with no team can be given one here, and only by its owner."));
    }
    let spec = view.catalog.team(team).filter(|spec| actor.person.is_admin || role_in(spec, actor).is_some());
    let spec = spec.ok_or_else(|| Failure::not_found("team"))?;
    let administers = |namespaces: &[String]| namespaces.iter().any(|namespace| namespace == id.namespace());
    if !actor.person.is_admin
        && !administers(&spec.namespaces)
        && view.catalog.teams().any(|(_, other)| administers(&other.namespaces))
    {
        return Err(cannot_share("Another team administers this namespace. Ask an admin."));
    }
    let keeps_its_meaning = |grant: &GrantSpec| {
        let mut tool_rules = grant.tool_rules.iter().flatten();
        let only_allows = tool_rules
            .all(|rule| rule.decision == Verdict::Allow && rule.required_trust.is_none())
            && grant.prompt_rules.is_none()
            && grant.resource_rules.is_none();
        let is_own = standing.human.is_some()
            && grant.subject.human_id == standing.human
            && role_in(spec, actor).is_some();
        grant.subject.authenticated
            || non_empty(&grant.subject.team_id).is_some()
            || is_own && only_allows && !rules.default_allow
    };
    let permits = rules.with_bindings_copied().permits;
    let mut principals =
        permits.iter().flat_map(|permit| permit.to.iter().chain(permit.among.iter().flatten()));
    let would_change =
        |object: &Object| matches!(&object.spec, Spec::Grant(grant) if !keeps_its_meaning(grant));
    if view.catalog.attached(id).any(would_change)
        || principals.any(|principal| principal.team_role.is_some())
    {
        return Err(cannot_share(
            "Giving this server a team would change what its other grants or roles mean. Set spec.teamID in its manifest.",
        ));
    }
    let uses_certificates = match rules.auth.mode {
        Mode::Mtls { .. } => true,
        Mode::Header | Mode::OAuth(_) => false,
    };
    let would_join = |session: &Session| {
        (session.key_hash().is_some() || uses_certificates)
            && session.subject().team.is_empty()
            && session.is_live(rules.session_lifetime, view.now)
    };
    if server.sessions.iter().any(would_join) {
        return Err(cannot_share(
            "A live session with a key or a certificate names no team, so its holder would join yours. Revoke it, or wait until it ends.",
        ));
    }
    Ok(())
}

pub async fn set_sharing(actor: Actor, request: SharingRequest) -> Fallible<Sharing> {
    let first_read = std::sync::OnceLock::new();
    let attempt = || async {
        let id = request.server.id();
        let tool = request.tool.as_deref();
        let server_key = Key::of_server(&id);
        let grant_key = grant_key(&id, tool);
        let plan = actor.read(|view| plan(&actor, &request, view))?;
        let server = actor.get(&server_key).await?;
        let grant = actor.get(&grant_key).await?;
        let Some(server) = server.filter(|server| is_editable(server) && grant.iter().all(is_made_here))
        else {
            return Err(Failure::managed_elsewhere(Some(change_to_commit(&request, plan))));
        };
        // The person's rights were read from the mirror, which may be a moment behind.
        if spec_of(&server).as_ref() != Some(&plan.spec) {
            return Err(Failure::conflict());
        }
        let old: Option<GrantSpec> = grant.as_ref().and_then(spec_of);
        let current = Sharing::of(&id, tool, &plan.spec, old.as_ref());
        let expected =
            first_read.get_or_init(|| request.version.clone().unwrap_or_else(|| current.version.clone()));
        if *expected != current.version {
            return Err(Failure::outdated());
        }

        let mut new_grant = grant.clone().unwrap_or_else(|| plan.grant.clone());
        yaml::set(&mut new_grant, &["spec"], plan.grant.get("spec").cloned());
        let new_server = shared(server.clone(), &request, plan.new_team.as_deref());
        let result =
            spec_of(&new_server).map(|spec| Sharing::of(&id, tool, &spec, spec_of(&new_grant).as_ref()));
        let mut writes = [
            Write { key: &grant_key, before: grant, after: new_grant },
            Write { key: &server_key, before: Some(server), after: new_server },
        ];
        // On a server that allows by default, a grant in force also holds its subject back. So it must not be
        // taken from anyone who can still see the item.
        if !current.allowed_side_effects.is_empty() && current.visibility > Some(request.visibility) {
            writes.reverse();
        }
        write_both(&actor, writes).await?;
        actor.portal.mirror.require_nothing_held_back()?;
        result.ok_or_else(Failure::outdated)
    };
    until_no_conflict(attempt).await
}

struct Write<'a> {
    key: &'a Key,
    before: Option<Value>,
    after: Value,
}

impl Write<'_> {
    async fn make(&self, actor: &Actor) -> Fallible<()> {
        actor.write("sharing.set", self.key, self.before.as_ref(), Some(self.after.clone())).await
    }

    /// Does nothing if someone has changed the object since.
    async fn undo(&self, actor: &Actor) -> Fallible<()> {
        let is_as_written = |stored: &Value| stored.get("spec") == self.after.get("spec");
        let Some(stored) = actor.get(self.key).await?.filter(is_as_written) else { return Ok(()) };
        let restored = self.before.as_ref().map(|before| {
            let mut restored = stored.clone();
            yaml::set(&mut restored, &["spec"], before.get("spec").cloned());
            restored
        });
        actor.write("sharing.undo", self.key, Some(&stored), restored).await
    }
}

/// If the second write fails, the first is taken back where that is possible.
async fn write_both(actor: &Actor, [first, second]: [Write<'_>; 2]) -> Fallible<()> {
    first.make(actor).await?;
    let Err(failure) = second.make(actor).await else { return Ok(()) };
    // With no answer, the second write may have been made.
    if failure.status != 503 {
        until_no_conflict(|| first.undo(actor)).await?;
    }
    Err(failure)
}

fn shared(mut server: Value, request: &SharingRequest, new_team: Option<&str>) -> Value {
    if let Some(team) = new_team {
        yaml::set(&mut server, &["spec", "teamID"], team);
    }
    let item = match &request.tool {
        Some(name) => {
            let tools = server.pointer_mut("/spec/tools").and_then(Value::as_array_mut);
            tools.into_iter().flatten().find(|tool| tool.get("name").is_some_and(|found| found == name))
        }
        None => server.get_mut("spec"),
    };
    if let Some(item) = item {
        yaml::set(item, &["visibility"], request.visibility.as_str());
    }
    server
}

fn change_to_commit(request: &SharingRequest, plan: SharingPlan) -> String {
    let tools = request.tool.as_ref().map(|name| [json!({"name": name})]);
    let fields =
        yaml::object(Kind::Server, &request.server.namespace, &request.server.name, json!({"tools": tools}));
    let comments = vec!["Set these fields in the server's manifest, and add the grant.".to_owned()];
    yaml::text(&[
        Document { comments, object: shared(fields, request, plan.new_team.as_deref()) },
        plan.grant.into(),
    ])
}
