//! The status that an object should have, as data.

use serde_json::{Map, Value, json};
use toolgate_policy::Millis;
use toolgate_resources::object::{Object, Spec};
use toolgate_resources::render::auth::fetched_sources;
use toolgate_resources::render::quota::MAX_TEAM_BYTES;
use toolgate_resources::report;

use crate::store::LockedStore;

/// Well inside the 32,768 that a condition's message may have.
const MAX_MESSAGE: usize = 4096;

#[derive(Debug, PartialEq)]
pub struct Desired {
    pub holds: bool,
    pub reason: &'static str,
    pub message: String,
    pub counts: Map<String, Value>,
    /// When time alone will change it.
    pub changes_at: Option<Millis>,
}

/// `None` while the first fetch of a server's keys is under way, since there is nothing to say yet.
pub fn of(state: &LockedStore<'_>, object: &Object, now: Millis) -> Option<Desired> {
    let report = report::of(&state.catalog, object, now);
    let (errors, warnings): (Vec<_>, Vec<_>) =
        report.problems.0.iter().filter(|problem| !problem.is_note()).partition(|problem| problem.is_error());
    let mut notes: Vec<_> = errors.iter().map(ToString::to_string).collect();
    let mut failure = errors.first().map(|error| error.kind.as_str()).or(report.dormant);
    if let Some(dormant) = report.dormant.filter(|_| errors.is_empty()) {
        notes.push(format!("it is {}", dormant.to_lowercase()));
    }
    if let (Spec::Server(spec), Some(id), true) = (&object.spec, &object.server, object.is_sound()) {
        if let Some(limit) = state.passed_limit(id) {
            failure = Some("TooLarge");
            notes.push(format!("the server is closed: {limit}"));
        }
        if let Some(feature) = state.unreadable_feature(id) {
            failure = failure.or(Some("FilterTooOld"));
            notes.push(format!(
                "the server is closed on proxies whose filter is too old to read {}; `toolgate status` lists them",
                feature.name
            ));
        }
        for keys in
            fetched_sources(&spec.auth, &state.catalog.options).iter().filter_map(|source| state.keys(source))
        {
            match (keys.set.as_ref().map(|set| set.keys.len()), &keys.trouble) {
                (None, None) => return None,
                (Some(1..), Some(trouble)) => {
                    notes.push(format!("warning: using the last good keys: {trouble}"))
                }
                (_, Some(trouble)) => {
                    failure = failure.or(Some("KeysUnavailable"));
                    notes.push(format!("no keys: {trouble}"));
                }
                (Some(_), None) => {}
            }
        }
    }
    if matches!(object.spec, Spec::Team(_)) && state.is_team_oversized(&object.key.name) {
        failure = failure.or(Some("TooLarge"));
        notes.push(format!(
            "its members do not count: it is among the largest teams, and all together pass {} MiB",
            MAX_TEAM_BYTES >> 20
        ));
    }
    notes.extend(warnings.iter().map(|warning| format!("warning: {warning}")));
    let mut message = notes.join("; ");
    message.truncate(message.floor_char_boundary(MAX_MESSAGE));
    let counts = match &object.spec {
        Spec::Bindings(bindings) => vec![("roleCount", bindings.len())],
        Spec::Team(team) => vec![("memberCount", team.members.len())],
        Spec::Policy(policy) => {
            vec![("bindingCount", policy.attachments().len()), ("denyCount", policy.deny.len())]
        }
        _ => Vec::new(),
    };
    Some(Desired {
        holds: failure.is_none(),
        reason: failure.unwrap_or(object.key.kind.condition_type()),
        message,
        counts: counts.into_iter().map(|(name, count)| (name.to_owned(), json!(count))).collect(),
        changes_at: report.changes_at,
    })
}
