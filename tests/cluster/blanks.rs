//! Blank values that a template has left, as a real API server passes them on.

use serde_json::json;
use toolgate_tests::apiserver::ApiServer;
use toolgate_tests::manifests::{AS_USER, grant, server};

use crate::rig::{Rig, assert_has, reports};

const NOTES: &str = "team-a/notes";

#[tokio::test]
async fn a_grant_with_a_blank_allows_nothing_and_its_status_names_the_field() {
    let rig = Rig::start(ApiServer::start().await, &[], &[NOTES]).await;
    let sound = grant(NOTES, "reading", json!({}));
    rig.api.apply(&server(NOTES, json!({}))).await;
    for (blank, message) in [
        (json!({"when": null}), "spec.when: has no value"),
        (json!({"expiresAt": null}), "spec.expiresAt: has no value"),
        (json!({"subject": {"humanID": "", "authenticated": true}}), "spec.subject.humanID: is blank"),
    ] {
        rig.api.apply(&sound).await;
        rig.gateway.comes_to("200", NOTES, &[AS_USER], "read_note").await;
        let blank = grant(NOTES, "reading", blank);
        rig.api.apply(&blank).await;
        assert_has(&reports(&rig.api, &blank, "Accepted False Invalid").await, message);
        rig.gateway.comes_to("403 no_matching_grant", NOTES, &[AS_USER], "read_note").await;
    }
}
