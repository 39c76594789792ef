//! Access follows the objects on the API server, which refuses those that are malformed.

use serde_json::json;
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::manifests::{AS_USER, grant, object, server, session};

use crate::rig::{HUMAN, Rig, SESSION, assert_has, for_human, reports, role_ref};

#[tokio::test]
async fn access_opens_and_closes_with_the_objects_of_the_servers_own_namespace() {
    const NOTES: &str = "toolgate-access/notes";
    let rig = Rig::start(ApiServer::start_or_named().await, &[], &[NOTES]).await;
    let (api, gateway) = (&rig.api, &rig.gateway);
    let notes = server(NOTES, json!({"session": {"required": true}}));
    let reading = grant(NOTES, "reading", json!({}));
    let [first, second] = ["first", "second"].map(|name| session(NOTES, name, json!({})));
    let [in_first, in_second] = ["first", "second"].map(|name| [AS_USER, (SESSION, name)]);
    gateway.comes_to("404 unknown_server", NOTES, &in_first, "read_note").await;

    api.apply_all(&[notes.clone(), reading.clone(), first.clone(), second]).await;
    gateway.comes_to("200", NOTES, &in_first, "read_note").await;
    gateway.answers(&[(NOTES, &in_first, "drop_notes", "403 side_effect_not_allowed")]).await;

    api.patch(&first, json!({"spec": {"revoked": true}})).await;
    gateway.comes_to("401 session_revoked", NOTES, &in_first, "read_note").await;
    gateway.comes_to("200", NOTES, &in_second, "read_note").await;

    let outsider = for_human("user-2@example.test");
    let mut reaching = grant("toolgate-access-other/notes", "reaching", outsider.clone());
    reaching["spec"]["serverRef"]["namespace"] = "toolgate-access".into();
    let namesake = grant("toolgate-access-other/notes", "namesake", outsider.clone());
    rig.apply(&[reaching.clone(), namesake.clone(), session(NOTES, "third", outsider)]).await;
    let as_outsider = [(HUMAN, "user-2@example.test"), (SESSION, "third")];
    gateway.answers(&[(NOTES, &as_outsider, "read_note", "403 no_matching_grant")]).await;
    assert_has(&reports(api, &reaching, "Accepted False CrossNamespace").await, "is another namespace");
    assert_has(&reports(api, &namesake, "Accepted False ServerNotFound").await, "toolgate-access-other");

    api.delete(&reading).await;
    gateway.comes_to("403 no_matching_grant", NOTES, &in_second, "read_note").await;
    api.apply(&reading).await;
    gateway.comes_to("200", NOTES, &in_second, "read_note").await;
    api.delete(&notes).await;
    gateway.comes_to("404 unknown_server", NOTES, &in_second, "read_note").await;
    reports(api, &reading, "Accepted False ServerNotFound").await;
}

#[tokio::test]
async fn the_api_server_refuses_a_malformed_object_and_names_the_fault() {
    const ID: &str = "toolgate-schema/notes";
    let api = ApiServer::start_or_named().await;
    let actions = json!([{"apiGroup": "toolhive.enterprise.stacklok.com", "actions": ["*", "call_tool"]}]);
    let nobody = json!([{"roleRef": role_ref("reader"), "from": [{}]}]);
    for (faulty, named) in [
        (grant(ID, "g", json!({"maxTrust": "total"})), r#"spec.maxTrust: Unsupported value: "total""#),
        (grant(ID, "g", json!({"allowedSideEffects": ["erase"]})), r#"Unsupported value: "erase""#),
        (grant(ID, "g", json!({"toolRule": []})), "toolRule"),
        (grant(ID, "g", json!({"when": "x".repeat(1025)})), "spec.when"),
        (grant(ID, "g", json!({"resourceRules": [{"decision": "deny"}]})), "give either uri or name"),
        (session(ID, "s", json!({"expiresAt": "tomorrow"})), "spec.expiresAt"),
        (server(ID, json!({"policy": {"mode": "off"}})), r#"Unsupported value: "off""#),
        (server(ID, json!({"tools": [{"name": "t"}]})), "sideEffect: Required"),
        (server(ID, json!({"auth": {"jwks": "{}", "jwksURI": "x"}})), "give jwks or jwksURI, not both"),
        (object(Kind::Role, "toolgate-schema", json!({"productActions": actions})), "* must stand alone"),
        (object(Kind::Binding, ID, json!({"bindings": nobody})), "matches nobody"),
        (object(Kind::Policy, ID, json!({"targetRef": {"name": "notes"}})), "needs bindings or deny"),
    ] {
        let Err(kube::Error::Api(status)) = api.try_apply(&faulty).await else { panic!("accepted {faulty}") };
        assert_has(&status.message, named);
    }
}
