//! What ends with a membership, and the memberships that only an admin may end.

use serde_json::{Value, json};
use toolgate_policy::Sha256;
use toolgate_resources::types::Kind;
use toolgate_tests::manifests::{grant, merged, object, server, session};

use crate::local::{Credential, Local, guarded};
use crate::site::{Keeps, Site, editable, oauth, outcome, team, text};

#[tokio::test(flavor = "multi_thread")]
async fn joining_or_being_removed_ends_every_invitation_of_that_person_and_of_no_other() {
    let policy = |issuer: &str| {
        let access = grant("a/notes", "docs", json!({"subject": {"teamID": "docs"}}));
        let docs = team("docs", &["owner", "early"], json!({"visibility": "public"}));
        vec![server("a/notes", json!({"auth": oauth(issuer)})), access, docs]
    };
    let site = Site::start(Keeps::InACluster, policy).await;
    let invite = async |human: &str| {
        let body = json!({"email": format!("{human}@example.test"), "role": "owner"});
        let created = site.must("owner", "POST /teams/docs/invitations", body).await;
        format!("POST /teams/invitations/{}/accept", text(&created["token"]))
    };
    let for_a_bystander = invite("bystander").await;
    for human in ["added", "approved", "invited", "early"] {
        let left_open = invite(human).await;
        match human {
            "added" => _ = site.must("admin", "POST /teams/docs/members", json!({"humanID": human})).await,
            "approved" => {
                site.must(human, "POST /teams/docs/join-requests", Value::Null).await;
                site.must("owner", "PUT /teams/docs/join-requests/approved", json!({"decision": "approve"}))
                    .await;
            }
            "invited" => {
                let by_id =
                    site.must("owner", "POST /teams/docs/invitations", json!({"humanID": human})).await;
                let unverified = site.token(human, json!({"email_verified": false})).await;
                let accept = format!("POST /teams/invitations/{}/accept", text(&by_id["token"]));
                assert_eq!(site.ask_with(&unverified, &accept, &Value::Null).await.status, 200);
            }
            _ => {}
        }
        let token = site.agent_of(human).await;
        site.calls(&token, "a/notes", "read_note", "200").await;
        site.must("owner", &format!("DELETE /teams/docs/members/{human}"), Value::Null).await;
        assert_eq!(outcome(&site.ask(human, &left_open, Value::Null).await), "404 invitation_not_found");
        site.calls(&token, "a/notes", "read_note", "403 no_matching_grant").await;
    }
    site.must("early", &invite("early").await, Value::Null).await;
    site.must("bystander", &for_a_bystander, Value::Null).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_has_a_managed_team_only_while_its_person_does() {
    let local = Local::start(&[]).await;
    let [owner, admin] = ["owner", "admin"].map(Credential::named);
    let made = local.must(&owner, "POST /teams", json!({"name": "Docs"})).await;
    let id = text(&made["id"]);
    let add =
        async || local.must(&admin, &format!("POST /teams/{id}/members"), json!({"humanID": "user-1"})).await;
    add().await;
    let by_hand = |name: &str, subject: Value| {
        session("a/notes", name, json!({"subject": subject, "keyHash": Sha256::of(format!("tgk_{name}"))}))
    };
    let own = json!({"humanID": "user-1", "authenticated": true});
    let policy = [
        guarded("notes", "user-1", json!({"teamID": id})).remove(0),
        grant("a/notes", "own", json!({"subject": own})),
        grant("a/notes", "team", json!({"subject": {"teamID": id}, "allowedSideEffects": ["destructive"]})),
        by_hand("named", json!({"humanID": "user-1", "teamID": id})),
        by_hand("implied", json!({"humanID": "user-1"})),
    ];
    local.edit("main", &policy).await;
    let typed = Credential::named("user-1").with("x-mcp-team-id", id);
    let issued = local.issue(&typed, "notes", "desktop", json!({})).await;
    let keys = [Credential::of(&issued), Credential::bearer("tgk_named"), Credential::bearer("tgk_implied")];
    let expect = async |of_the_team: &str| {
        for key in &keys {
            assert_eq!(local.call(key, "notes", "drop_notes").await, of_the_team, "{key:?}");
            assert_eq!(local.call(key, "notes", "read_note").await, "200", "{key:?}");
            let seen = local.upstream.take().pop().unwrap();
            assert_eq!(seen.header("x-mcp-team-id"), (of_the_team == "200").then_some(id));
        }
    };
    expect("200").await;
    local.must(&owner, &format!("DELETE /teams/{id}/members/user-1"), Value::Null).await;
    expect("403 side_effect_not_allowed").await;
    add().await;
    expect("200").await;
    local.must(&owner, &format!("DELETE /teams/{id}"), Value::Null).await;
    expect("403 side_effect_not_allowed").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_loses_a_team_whose_manifest_is_deleted() {
    let access = grant("a/notes", "team", json!({"subject": {"teamID": "docs"}}));
    let policy = vec![guarded("notes", "user-1", json!({})).remove(0), access];
    let local = Local::start(&[policy.clone(), vec![team("docs", &["user-1"], json!({}))]].concat()).await;
    let typed = Credential::named("user-1").with("x-mcp-team-id", "docs");
    let issued = local.issue(&typed, "notes", "desktop", json!({})).await;
    assert_eq!(local.read_with(&issued).await, "200");
    local.edit("main", &policy).await;
    assert_eq!(local.read_with(&issued).await, "403 no_matching_grant");
}

/// For each team, a server on which being in the team keeps bob from reading. `T` stands for the team.
fn restrictions() -> Vec<(&'static str, Value)> {
    let deny_when =
        |when: &str| json!({"toolRules": [{"name": "read_note", "decision": "deny", "when": when}]});
    let for_the_team = |rule: Value| json!({"subject": {"teamID": "T"}, "toolRules": [rule]});
    vec![
        ("named", for_the_team(json!({"name": "read_note", "decision": "deny"}))),
        ("trust", for_the_team(json!({"name": "read_note", "decision": "allow", "requiredTrust": "high"}))),
        ("listed", deny_when("\"T\" in caller.teams")),
        ("looped", deny_when("caller.teams.exists(team, team.startsWith(\"T\"))")),
        ("negated", json!({"when": "!(\"T\" in caller.teams)"})),
    ]
}

#[tokio::test(flavor = "multi_thread")]
async fn only_an_admin_lifts_a_restriction_by_changing_a_team() {
    let mut policy = Vec::new();
    for (name, spec) in restrictions() {
        let id = format!("a/{name}");
        let spec = spec
            .to_string()
            .replace(r#""T""#, &format!(r#""{name}""#))
            .replace(r#"\"T\""#, &format!(r#"\"{name}\""#));
        let spec = merged(json!({"subject": {"humanID": "bob"}}), spec.parse().unwrap());
        policy.extend([server(&id, json!({})), grant(&id, &format!("{name}-limit"), spec)]);
        policy.extend((name != "negated").then(|| grant(&id, name, json!({"subject": {"humanID": "bob"}}))));
        policy.push(editable(team(name, &["owner", "bob"], json!({}))));
    }
    // Leaving these lifts nothing, although conditions on the servers above read teams.
    let deny = json!([{"name": "read_note", "decision": "deny"}]);
    policy.extend([
        editable(team("free", &["owner", "bob"], json!({}))),
        grant(
            "a/named",
            "another",
            json!({"subject": {"teamID": "free", "humanID": "eve"}, "toolRules": deny}),
        ),
        grant(
            "a/listed",
            "gives",
            json!({"subject": {"humanID": "bob"}, "when": "arguments.team in caller.teams"}),
        ),
        editable(team("waiting", &["owner", "bob"], json!({}))),
        object(
            Kind::Policy,
            "a/early",
            json!({"targetRef": {"name": "absent"}, "deny": [
                {"actions": ["call_tool"], "when": "'waiting' in caller.teams"},
            ]}),
        ),
    ]);
    let local = Local::start(&policy).await;
    let [bob, owner, admin] = ["bob", "owner", "admin"].map(Credential::named);
    local.must(&bob, "DELETE /teams/free/members/bob", Value::Null).await;
    let refusal = "403 would_lift_a_deny";
    assert_eq!(outcome(&local.ask(&bob, "DELETE /teams/waiting/members/bob", Value::Null).await), refusal);
    for (name, _) in restrictions() {
        let remove = format!("DELETE /teams/{name}/members/bob");
        for (who, route) in [(&bob, &remove), (&owner, &remove), (&owner, &format!("DELETE /teams/{name}"))] {
            assert_eq!(outcome(&local.ask(who, route, Value::Null).await), refusal, "{route}");
        }
        assert!(local.call(&bob, name, "read_note").await.starts_with("403"), "{name}");
        local.must(&owner, &format!("PUT /teams/{name}/members/bob"), json!({"role": "owner"})).await;
        local.must(&admin, &remove, Value::Null).await;
        assert_eq!(local.call(&bob, name, "read_note").await, "200", "{name}");
    }
}
