//! Maps a verified token's claims to a caller.

use serde_json::{Map, Value};
use toolgate_policy::auth::{ClaimNames, fits_a_header};
use toolgate_policy::{Caller, Membership};

type Claims = Map<String, Value>;

/// The caller, and the session that the token names.
pub(super) fn read(claims: &Claims, names: &ClaimNames) -> Result<(Caller, Option<String>), &'static str> {
    let id = |names: &[String]| present(claims, names).find_map(text);
    let list = |names: &[String]| present(claims, names).next().map_or(&[][..], entries);
    let texts = |names: &[String]| list(names).iter().filter_map(text).collect();
    let scopes = present(claims, &names.scopes).find(|value| !value.is_object()).map_or(&[][..], entries);

    let mut teams: Vec<_> = id(&names.team).map(Membership::of).into_iter().collect();
    for membership in list(&names.teams).iter().filter_map(membership) {
        match teams.first_mut() {
            Some(primary) if primary.id == membership.id && primary.role.is_none() => *primary = membership,
            _ => teams.push(membership),
        }
    }
    let caller = Caller {
        human: id(&names.human),
        agent: id(&names.agent),
        teams,
        token_team: token_team(claims)?,
        groups: texts(&names.groups),
        roles: texts(&names.roles),
        scopes: scopes
            .iter()
            .filter_map(Value::as_str)
            .flat_map(str::split_ascii_whitespace)
            .map(str::to_owned)
            .collect(),
        ..Caller::default()
    };
    if ![caller.human.as_deref(), caller.agent.as_deref(), caller.team()]
        .into_iter()
        .flatten()
        .all(fits_a_header)
    {
        return Err("An ID in the token has a control character, or white space at an end.");
    }
    Ok((caller, id(&names.session)))
}

/// The values of those named claims that the token has: by the literal name first, then as a dotted path.
fn present<'a>(claims: &'a Claims, names: &[String]) -> impl Iterator<Item = &'a Value> {
    let by_path = |name: &str| {
        let mut steps = name.split('.');
        let first = claims.get(steps.next()?)?;
        steps.try_fold(first, |value, step| value.get(step))
    };
    names
        .iter()
        .filter_map(move |name| claims.get(name).or_else(|| by_path(name)))
        .filter(|value| !value.is_null())
}

fn entries(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) if !text.is_empty() => Some(text.clone()),
        Value::Number(number) if !number.is_f64() => Some(number.to_string()),
        _ => None,
    }
}

fn membership(entry: &Value) -> Option<Membership> {
    Some(Membership { id: text(entry.get("id").unwrap_or(entry))?, role: entry.get("role").and_then(text) })
}

/// A `scope` object is a restriction, so one that is not understood refuses the token.
fn token_team(claims: &Claims) -> Result<Option<String>, &'static str> {
    let Some(Value::Object(scope)) = claims.get("scope") else { return Ok(None) };
    let target =
        scope.get("target").and_then(text).filter(|_| scope.get("type").is_some_and(|kind| kind == "team"));
    target.map(Some).ok_or("The token's scope object is not of type team with a target.")
}
