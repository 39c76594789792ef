//! Runs the settings and the sample claims of `docs/tasks/set-up-oauth.md`, with a key of our own inline.

use serde_json::{Value, json};
use toolgate_tests::manifests::{grant, merged, server};
use toolgate_tests::repo;
use toolgate_tests::stack::Stack;
use toolgate_tests::tokens::jwks;

use crate::bearer::*;
use crate::claims::assert_caller;

const ENTRA_TENANT: &str = "11111111-1111-1111-1111-111111111111";

/// For each of the page's sections, the caller that each of its sample tokens stands for.
fn callers() -> [(&'static str, Vec<Value>); 5] {
    let entra = json!({
        "human_id": "44444444-4444-4444-4444-444444444444", "agent_id": "33333333-3333-3333-3333-333333333333",
        "teams": [ENTRA_TENANT], "roles": ["notes-reader"], "scopes": ["notes.read"],
    });
    let keycloak = json!({
        "human_id": "55555555-5555-5555-5555-555555555555", "agent_id": "notes-agent", "groups": ["/engineering"],
        "roles": ["notes-reader"], "scopes": ["openid", "notes.read"],
    });
    let okta = json!({
        "human_id": "user-1@example.test", "agent_id": "0oa1example", "groups": ["engineering"],
        "scopes": ["notes.read"],
    });
    let auth0 = json!({
        "human_id": "auth0|user-1", "agent_id": "exampleClientId", "teams": ["org_example"],
        "roles": ["notes-reader"], "scopes": ["openid", "notes.read"],
    });
    let cognito = json!({
        "human_id": "66666666-6666-6666-6666-666666666666", "agent_id": "exampleclientid",
        "groups": ["engineering"], "scopes": ["notes/read"],
    });
    [
        ("Entra", vec![entra.clone(), entra]),
        ("Keycloak", vec![keycloak]),
        ("Okta", vec![okta]),
        ("Auth0", vec![auth0]),
        ("Cognito", vec![cognito]),
    ]
}

/// The fenced blocks in one language, in the provider's section.
fn blocks(provider: &str, language: &str) -> Vec<Value> {
    let page = std::fs::read_to_string(repo("docs/tasks/set-up-oauth.md")).unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with(provider)).unwrap();
    let blocks = section.split("```").filter_map(|block| block.strip_prefix(language));
    blocks.map(|block| serde_saphyr::from_str(block).unwrap()).collect()
}

fn id(provider: &str) -> String {
    format!("providers/{}", provider.to_lowercase())
}

fn signed(sample: Value, more: Value) -> String {
    KEY.sign(&merged(merged(sample, json!({"exp": seconds() + 3600})), more))
}

pub fn servers() -> Vec<Value> {
    let objects = callers().map(|(provider, callers)| {
        let mut spec = blocks(provider, "yaml").remove(0)["spec"].take();
        spec["auth"]["jwks"] = jwks(&[&KEY]).into();
        let subject = json!({"humanID": callers[0]["human_id"], "agentID": callers[0]["agent_id"]});
        let id = id(provider);
        [server(&id, spec), grant(&id, &provider.to_lowercase(), json!({"subject": subject}))]
    });
    objects.concat()
}

pub async fn each_documented_token_is_its_caller(stack: &Stack) {
    for (provider, callers) in callers() {
        let samples = blocks(provider, "json");
        assert_eq!(samples.len(), callers.len(), "{provider}");
        for (at, (sample, caller)) in samples.into_iter().zip(callers).enumerate() {
            let token = signed(sample, json!({}));
            assert_eq!(read_note(stack, &id(provider), &token).await.outcome(), "200", "{provider}");
            assert_caller(stack, &id(provider), &token, &format!("{provider}-{at}"), &caller).await;
        }
    }
}

pub async fn tokens_meant_for_others_are_refused(stack: &Stack) {
    for (provider, more, cause) in [
        ("Entra", json!({"iss": "https://sts.windows.net/99999999-9999-9999-9999-999999999999/"}), "issuer"),
        ("Keycloak", json!({"aud": "account"}), "audience"),
        ("Okta", json!({"aud": "api://default"}), "audience"),
        ("Auth0", json!({"iss": "https://login.example.test"}), "issuer"),
        ("Cognito", json!({"client_id": "another"}), "allowedClientIDs"),
        ("Cognito", json!({"aud": "exampleclientid", "token_use": "id"}), "audience"),
    ] {
        let token = signed(blocks(provider, "json").remove(0), more);
        assert_invalid(&read_note(stack, &id(provider), &token).await, cause);
    }
    let unlisted = token(json!({"aud": null, "client_id": "exampleclientid"}));
    assert_invalid(&read_note(stack, "a/usual", &unlisted).await, "no audience");
}
