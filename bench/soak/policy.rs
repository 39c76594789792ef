//! Writes the rounds of the model to the API server.

use std::sync::atomic::Ordering::SeqCst;

use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::manifests::{grant, held, object, server, session};

use crate::clients::{MARK, STEADY};
use crate::model::{SPARE_SESSIONS, Versions};

pub const NOTES: &str = "team/notes";
/// For how many rounds a finalizer holds a grant that has been deleted.
const HELD_FOR: usize = 4;

fn session_number(n: usize, revoked: bool) -> Value {
    session(NOTES, &format!("s{n}"), json!({"revoked": revoked}))
}

pub fn grant_to(kind: &str, n: usize) -> Value {
    let name = format!("{kind}-{n}");
    grant(NOTES, &name, json!({"subject": {"humanID": name}}))
}

fn is_held(guest: usize) -> bool {
    guest % 2 == 1
}

fn grant_to_guest(n: usize) -> Value {
    if is_held(n) { held(grant_to("guest", n)) } else { grant_to("guest", n) }
}

fn deny_to_barred(n: usize) -> Value {
    let deny = json!([{"actions": ["call_tool"], "when": format!("caller.humanID == 'barred-{n}'")}]);
    object(Kind::Policy, &format!("team/barred-{n}"), json!({"targetRef": {"name": "notes"}, "deny": deny}))
}

pub async fn write_first_version(api: &ApiServer) {
    let tools = json!([{"name": "read_note", "sideEffect": "read"}, {"name": "pay", "sideEffect": "read"}, {"name": MARK, "sideEffect": "destructive"}]);
    let rules = json!([{"name": "read_note", "decision": "allow"}, {"name": "pay", "decision": "allow", "when": "arguments.amount < 100"}]);
    let mut objects = vec![
        server(NOTES, json!({"tools": tools, "session": {"required": true}})),
        grant(NOTES, "g", json!({"toolRules": rules})),
        session(NOTES, STEADY, json!({})),
        session(NOTES, "guests", json!({"subject": {"agentID": "agent"}})),
        grant_to_guest(0),
    ];
    objects.extend((0..SPARE_SESSIONS).map(|n| session_number(n, false)));
    api.apply_all(&objects).await;
}

/// Writes the next round. Kubernetes does not order the changes to two kinds, so a deny and its grant are written
/// only `in_an_outage`, which is when the second could arrive long before the first.
pub async fn write_round(api: &ApiServer, versions: &Versions, in_an_outage: bool) {
    let n = versions.begun.fetch_add(1, SeqCst);
    api.apply(&session_number(n, true)).await;
    api.delete(&grant_to("guest", n)).await;
    if in_an_outage {
        // The deny is deleted at once, and is in force only because a finalizer holds it.
        api.apply(&held(deny_to_barred(n))).await;
        api.delete(&deny_to_barred(n)).await;
        api.apply(&grant_to("barred", n)).await;
    }
    api.apply_all(&[grant_to_guest(n + 1), session_number(n + SPARE_SESSIONS, false)]).await;
    // What is long past is deleted, so that the policy does not grow. The grant goes well before its deny.
    let past = |rounds| n.checked_sub(rounds);
    let old = [
        past(SPARE_SESSIONS).map(|n| session_number(n, true)),
        past(SPARE_SESSIONS).map(|n| grant_to("barred", n)),
    ];
    for object in old.iter().flatten() {
        api.delete_if_there(object).await;
    }
    let released = [past(HELD_FOR).map(grant_to_guest), past(2 * SPARE_SESSIONS).map(deny_to_barred)];
    for object in released.iter().flatten() {
        if api.delete_if_there(object).await {
            api.patch(object, json!({"metadata": {"finalizers": null}})).await;
        }
    }
}
