//! Maps a verified token's claims to a caller.
//!
//! A claim that the issuer left out for its size, or whose shape is not understood, is unknown and never empty.
//! A token with no claim for groups or for roles is marked as missing it.

use serde_json::{Map, Value};
use toolgate_policy::auth::{ClaimNames, fits_a_header};
use toolgate_policy::{Caller, Claim, Membership};

type Claims = Map<String, Value>;

/// Stands for the value at a dotted path that runs into something other than an object, or that has two values.
static UNREADABLE: Value = Value::Bool(false);

/// The caller, and the session that the token names.
pub fn read(claims: &Claims, names: &ClaimNames) -> Result<(Caller, Option<String>), &'static str> {
    let mut reader = Reader { claims, withheld: withheld(claims)?, unknown: Vec::new(), missing: Vec::new() };
    let human = reader.id(Claim::Human, &names.human);
    let agent = reader.id(Claim::Agent, &names.agent);
    let mut teams: Vec<_> = reader.id(Claim::Teams, &names.team).map(Membership::of).into_iter().collect();
    for membership in reader.memberships(&names.teams) {
        match teams.first_mut() {
            Some(primary) if primary.id == membership.id && primary.role.is_none() => *primary = membership,
            _ => teams.push(membership),
        }
    }
    let caller = Caller {
        human,
        agent,
        teams,
        token_team: token_team(claims)?,
        groups: reader.names(Claim::Groups, &names.groups),
        roles: reader.names(Claim::Roles, &names.roles),
        scopes: reader.scopes(&names.scopes),
        unknown: reader.unknown,
        missing: reader.missing,
        withheld_claims: reader.withheld,
        ..Caller::default()
    };
    if ![caller.human.as_deref(), caller.agent.as_deref(), caller.team()]
        .into_iter()
        .flatten()
        .all(fits_a_header)
    {
        return Err("An ID in the token has a control character, or white space at an end.");
    }
    Ok((caller, present(claims, &names.session).find_map(text)))
}

/// Reads facts from claims, and records those that it could not read in full.
struct Reader<'a> {
    claims: &'a Claims,
    withheld: Vec<String>,
    unknown: Vec<Claim>,
    missing: Vec<Claim>,
}

impl<'a> Reader<'a> {
    fn mark_unknown(&mut self, fact: Claim) {
        if !self.unknown.contains(&fact) {
            self.unknown.push(fact);
        }
    }

    /// The values of the claims that may hold a fact. If one of those claims was withheld, the fact is unknown.
    fn values<'n>(
        &mut self,
        fact: Claim,
        names: &'n [String],
    ) -> impl Iterator<Item = &'a Value> + use<'a, 'n> {
        let holds = |claim: &String, name: &String| name == claim || path_after(claim, name).is_some();
        if self.withheld.iter().any(|claim| names.iter().any(|name| holds(claim, name))) {
            self.mark_unknown(fact);
        }
        present(self.claims, names)
    }

    fn id(&mut self, fact: Claim, names: &[String]) -> Option<String> {
        // A caller with no agent or team may have a blank claim for it. A blank person is a fault of the issuer.
        let mut values =
            self.values(fact, names).filter(|value| fact == Claim::Human || !is_blank(value)).peekable();
        if values.peek().is_some_and(|first| text(first).is_none()) {
            self.mark_unknown(fact);
        }
        values.find_map(text)
    }

    /// The entries of a list that `read` understands. A single value counts as a list of one.
    fn entries<T>(
        &mut self,
        fact: Claim,
        value: Option<&Value>,
        read: impl Fn(&Value) -> Option<T>,
    ) -> Vec<T> {
        let all = value
            .map_or(&[][..], |value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice));
        let given = all.iter().filter(|entry| !is_blank(entry));
        let understood: Vec<_> = given.clone().filter_map(read).collect();
        if understood.len() < given.count() || value.and_then(Value::as_str).is_some_and(may_be_a_list) {
            self.mark_unknown(fact);
        }
        understood
    }

    /// Groups or roles. RFC 9068 lets each be an object, as in SCIM, whose `value` is the name.
    fn names(&mut self, fact: Claim, names: &[String]) -> Vec<String> {
        let value = self.values(fact, names).find(|value| !is_blank(value));
        if value.is_none() && !self.unknown.contains(&fact) {
            self.missing.push(fact);
        }
        if value.and_then(Value::as_array).is_some_and(|all| !all.is_empty() && all.iter().all(is_blank)) {
            self.mark_unknown(fact);
        }
        self.entries(fact, value, |entry| text(entry.get("value").unwrap_or(entry)))
    }

    fn memberships(&mut self, names: &[String]) -> Vec<Membership> {
        let value = self.values(Claim::Teams, names).next();
        let has_odd_role =
            |entry: &Value| entry.get("role").is_some_and(|role| !is_blank(role) && text(role).is_none());
        if value.is_some_and(|value| {
            has_odd_role(value) || value.as_array().into_iter().flatten().any(has_odd_role)
        }) {
            self.mark_unknown(Claim::Teams);
        }
        self.entries(Claim::Teams, value, |entry| {
            let id = text(entry.get("id").unwrap_or(entry))?;
            Some(Membership { id, role: entry.get("role").and_then(text) })
        })
    }

    fn scopes(&mut self, names: &[String]) -> Vec<String> {
        // An object in `scope` is a restriction, and the scopes are then in the next claim.
        let restriction = self.claims.get("scope").filter(|scope| scope.is_object());
        let value = self.values(Claim::Scopes, names).find(|value| Some(*value) != restriction);
        let texts = self.entries(Claim::Scopes, value, |entry| entry.as_str().map(str::to_owned));
        texts.iter().flat_map(|text| text.split_ascii_whitespace()).map(str::to_owned).collect()
    }
}

/// The values of those named claims that the token has: by the literal name first, then as a dotted path.
fn present<'a, 'n>(claims: &'a Claims, names: &'n [String]) -> impl Iterator<Item = &'a Value> + use<'a, 'n> {
    let value = move |name: &String| claims.get(name).or_else(|| by_path(claims, name));
    names.iter().filter_map(value).filter(|value| !value.is_null())
}

/// A key may itself have dots, as in `resource_access.notes.example.test.roles`. So every key that the path starts
/// with is followed.
fn by_path<'a>(members: &'a Claims, path: &str) -> Option<&'a Value> {
    let mut found = members.iter().filter(|(_, value)| !value.is_null()).filter_map(|(key, value)| {
        if key == path {
            return Some(value);
        }
        let rest = path_after(key, path)?;
        value.as_object().map_or(Some(&UNREADABLE), |inner| by_path(inner, rest))
    });
    let first = found.next()?;
    Some(if found.all(|other| other == first) { first } else { &UNREADABLE })
}

fn path_after<'a>(key: &str, path: &'a str) -> Option<&'a str> {
    path.strip_prefix(key)?.strip_prefix('.')
}

fn is_blank(value: &Value) -> bool {
    value.is_null() || value.as_str().is_some_and(|text| text.trim().is_empty())
}

fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) if !text.is_empty() => Some(text.clone()),
        Value::Number(number) if !number.is_f64() => Some(number.to_string()),
        _ => None,
    }
}

/// Whether one string may hold several names, as `a,b`, `a;b` and `[a, b]` do. An LDAP name has commas too, but is one name.
fn may_be_a_list(text: &str) -> bool {
    text.starts_with('[') || text.contains([',', ';']) && !text.contains('=')
}

/// The claims that the token says it lacks: in OpenID Connect's `_claim_names`, or in Entra's `hasgroups`.
fn withheld(claims: &Claims) -> Result<Vec<String>, &'static str> {
    let mut names: Vec<_> = match claims.get("_claim_names") {
        None | Some(Value::Null) => Vec::new(),
        Some(Value::Object(sources)) => sources.keys().cloned().collect(),
        Some(_) => return Err("The token's _claim_names is not an object."),
    };
    let has_groups =
        claims.get("hasgroups").is_some_and(|flag| !is_blank(flag) && *flag != false && *flag != "false");
    if has_groups && !names.iter().any(|name| name == "groups") {
        names.push("groups".to_owned());
    }
    Ok(names)
}

/// The team that the token is scoped to. A `scope` object is a restriction, so one that is not understood
/// refuses the token.
fn token_team(claims: &Claims) -> Result<Option<String>, &'static str> {
    const NOT_UNDERSTOOD: &str =
        "The token's scope object is not understood. Its type must be team, user or global.";
    let scope = match claims.get("scope") {
        Some(Value::Object(scope)) => scope,
        Some(Value::Array(entries)) if entries.iter().any(Value::is_object) => return Err(NOT_UNDERSTOOD),
        _ => return Ok(None),
    };
    let target = scope.get("target").filter(|target| !is_blank(target));
    let is_caller = |id: String| {
        ["sub", "user_id"].iter().any(|name| claims.get(*name).and_then(text).as_ref() == Some(&id))
    };
    let restricts_more = scope.iter().any(|(name, value)| {
        let is_empty = is_blank(value)
            || value.as_array().is_some_and(Vec::is_empty)
            || value.as_object().is_some_and(Map::is_empty);
        !is_empty && !matches!(name.as_str(), "type" | "target")
    });
    match scope.get("type").and_then(Value::as_str) {
        Some("team") => {
            target.and_then(text).map(Some).ok_or("The token's scope object names no team as its target.")
        }
        Some("user" | "global") if restricts_more => {
            Err("The token's scope object has a restriction that is not understood.")
        }
        Some("user") if target.and_then(text).is_some_and(is_caller) => Ok(None),
        Some("user") => Err("The token's scope object is for a user who is not its sub or user_id."),
        Some("global") if target.is_none() => Ok(None),
        Some("global") => Err("The token's scope object is global, but has a target."),
        _ => Err(NOT_UNDERSTOOD),
    }
}
