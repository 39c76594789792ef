//! Who is asking, and who that person is to each server.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use toolgate_access::who;
use toolgate_identity::read_claims;
use toolgate_policy::auth::Mode;
use toolgate_policy::teams::Teams;
use toolgate_policy::{Caller, Fact, Server, session_key};
use toolgate_resources::problem::is_visible;

use crate::failure::{Failure, Fallible};
use crate::settings::Settings;

pub type Claims = Map<String, Value>;

/// The most bytes of claims that fit into a cookie.
const MAX_CLAIMS: usize = 2300;
const MAX_ID: usize = 256;

#[derive(Clone, Serialize, Deserialize)]
pub struct Person {
    pub id: String,
    /// `None` where people only type a name.
    pub issuer: Option<String>,
    /// An API key has none.
    claims: Option<Claims>,
    pub is_admin: bool,
}

/// Whether a text can serve as the ID of a person, an agent or a team.
pub fn is_id(text: &str) -> bool {
    (1..=MAX_ID).contains(&text.len()) && text.trim() == text && text.chars().all(is_visible)
}

impl Person {
    /// Reads verified claims as the filter does.
    pub fn from_claims(claims: Claims, settings: &Settings) -> Fallible<Self> {
        let refuse = |cause: &str| Failure::new(401, "invalid_token", cause);
        let (caller, _) = read_claims(&claims, &settings.claims).map_err(refuse)?;
        if caller.token_team.is_some() {
            return Err(refuse("A token that is scoped to one team cannot act for its holder here."));
        }
        let id = caller
            .human
            .filter(|id| is_id(id))
            .ok_or_else(|| refuse("There is no ID of a person, of up to 256 visible characters."))?;
        let flags = &settings.flags;
        let is_admin =
            flags.admin.contains(&id) || caller.groups.iter().any(|group| flags.admin_group.contains(group));
        Ok(Self { id, issuer: flags.issuer.clone(), claims: Some(claims), is_admin })
    }

    /// A person whom nobody vouches for, on a portal with no issuer.
    pub fn named(name: &str, team: Option<&str>, settings: &Settings) -> Fallible<Self> {
        let human = settings.claims.human.first().cloned().unwrap_or_default();
        let claims = [(human, json!(name)), ("team_id".to_owned(), json!(team))];
        Self::from_claims(claims.into_iter().collect(), settings)
    }

    pub fn without_admin_rights(&self) -> Self {
        Self { is_admin: false, ..self.clone() }
    }

    pub fn with_only_an_id(id: String, issuer: Option<String>) -> Self {
        Self { id, issuer, claims: None, is_admin: false }
    }

    /// Drops the largest claims until the rest fit into a cookie. They are marked as an issuer marks those that it
    /// leaves out, so what they said becomes unknown, and not empty.
    pub fn fit_for_a_cookie(mut self) -> Self {
        let Some(claims) = &mut self.claims else { return self };
        let size = |value: &Value| value.to_string().len();
        while claims.iter().map(|(name, value)| name.len() + size(value) + 4).sum::<usize>() > MAX_CLAIMS {
            let droppable = claims.iter().filter(|(name, _)| *name != "_claim_names");
            let largest = droppable.max_by_key(|(_, value)| size(value));
            let Some(name) = largest.map(|(name, _)| name.clone()) else {
                return Self { claims: None, ..self };
            };
            claims.remove(&name);
            toolgate_resources::yaml::set(claims.entry("_claim_names").or_insert(Value::Null), &[&name], "");
        }
        self
    }

    /// The IDs that a server is likely to have had for this person, for when the server can no longer be asked.
    pub fn usual_ids(&self) -> Vec<String> {
        let with_issuer = self.issuer.as_ref().map(|issuer| format!("{issuer}#{}", self.id));
        let email = self.verified_email().map(str::to_owned);
        [Some(self.id.clone()), with_issuer, email].into_iter().flatten().collect()
    }

    pub fn verified_email(&self) -> Option<&str> {
        let claims = self.claims.as_ref()?;
        let verified = claims.get("email_verified")?;
        if *verified == true || *verified == "true" { claims.get("email")?.as_str() } else { None }
    }

    /// The caller that this person would be on a server, through an agent or with none. `None` if the server does
    /// not trust the person's issuer, since the same ID would be someone else there.
    pub fn on(
        &self,
        server: &Server,
        agent: Option<&str>,
        teams: &Teams,
        settings: &Settings,
    ) -> Option<Caller> {
        let rules = server.rules();
        let (names, issuer) = match &rules.auth.mode {
            Mode::Header => (&settings.claims, None),
            Mode::OAuth(oauth) => {
                let trusted = oauth.issuers.iter().find(|issuer| Some(&issuer.id) == self.issuer.as_ref())?;
                (&oauth.claims, Some(trusted.id.as_str()))
            }
            Mode::Mtls { .. } => return None,
        };
        let mut caller = match &self.claims {
            Some(claims) => match read_claims(claims, names) {
                Ok((caller, _)) if caller.human.is_some() => caller,
                _ => return None,
            },
            None if names.human == settings.claims.human => {
                session_key::without_claims(Caller { human: Some(self.id.clone()), ..Caller::default() })
            }
            None => return None,
        };
        // This is the agent as it calls with its own credential. What a key in its name gets is worked out later.
        caller.agent = agent.map(str::to_owned);
        caller.agent_is_typed = false;
        if let Some((oauth, issuer)) = rules.auth.oauth().zip(issuer) {
            oauth.qualify(issuer, &mut caller);
            // A link from the filter has the agent's issuer in its name already.
            if let Some(agent) = agent.filter(|agent| oauth.unqualify(agent).is_some()) {
                caller.agent = Some(agent.to_owned());
            }
        }
        // A session, and a header, can name only one team. It should be one that matters on this server.
        if caller.teams.len() > 1 {
            caller.teams.sort_by_cached_key(|team| {
                (Some(&team.id) != rules.team.as_ref(), !rules.named_teams().any(|named| named == team.id))
            });
        }
        if issuer.is_some() {
            // A client gets the scopes that it needs by asking for them.
            caller.scopes = server.scopes().map(str::to_owned).collect();
            if let Some(claims) = self.claims.as_ref().filter(|_| server.has_conditions()) {
                caller.claims = serde_json::to_string(claims).map_or(Fact::Unknown, Fact::Known);
            }
        } else if !caller.by_key {
            caller.teams.truncate(1);
            if let Some(team) = caller.teams.first_mut() {
                team.role = None;
            }
            who::keep_what_arrives(&mut caller, rules);
        }
        Some(teams.extend(rules, &caller, issuer).unwrap_or(caller))
    }
}
