//! Sharing takes two writes, and leaves alone what git is in charge of.

use serde_json::{Value, json};
use toolgate_policy::Sha256;
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::documents;
use toolgate_tests::manifests::{grant, merged, object, server};
use toolgate_tests::{client, until};

use crate::site::{Keeps, Site, editable, oauth, outcome, team, text};

const SHARE: &str = "PUT /servers/a/notes/sharing";

fn policy(issuer: &str) -> Vec<Value> {
    let spec = json!({"auth": oauth(issuer), "owner": "owner", "teamID": "docs", "visibility": "private"});
    vec![
        editable(server("a/notes", spec.clone())),
        server("a/in-git", spec),
        team("docs", &["owner", "member"], json!({"namespaces": ["a"]})),
    ]
}

/// Whether the owner, a member and an outsider can each read, and then whether they can each destroy.
async fn access(site: &Site) -> Vec<bool> {
    let mut allowed = Vec::new();
    for tool in ["read_note", "drop_notes"] {
        for human in ["owner", "member", "outsider"] {
            let token = site.agent_of(human).await;
            allowed.push(
                client::send(&site.server_url("a/notes"), &[("authorization", &token)], client::call(tool))
                    .await
                    .status
                    == 200,
            );
        }
    }
    allowed
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_between_the_two_writes_widens_nothing_and_trying_again_completes_the_share() {
    let mut site = Site::start(Keeps::InACluster, policy).await;
    site.calls(&site.agent_of("owner").await, "a/notes", "read_note", "403 no_matching_grant").await;
    let steps = [
        (json!({"visibility": "team"}), "mcpservers", [true, true, false, false, false, false]),
        (json!({"visibility": "public"}), "mcpservers", [true, true, true, false, false, false]),
        (
            json!({"visibility": "private", "allowedSideEffects": ["read", "destructive"]}),
            "mcpaccessgrants",
            [true, false, false, true, false, false],
        ),
        (json!({"visibility": "team"}), "mcpservers", [true, true, false, false, false, false]),
    ];
    for (request, second_write, expected) in steps {
        let before = access(&site).await;
        let writes = async || site.api().command("stats a").await["writes"].as_u64().unwrap();
        let so_far = writes().await;
        site.api().command(&format!("stall a {second_write}")).await;
        tokio::select! {
            reply = site.ask("owner", SHARE, request.clone()) => panic!("{request}: {reply:?}"),
            () = until("the second write has begun", async || writes().await == so_far + 2) => {}
        }
        // Once a later change of each kind has reached the filters, so has the first write.
        let later = format!("after-{so_far}");
        for object in [server("a/in-git", json!({"owner": later})), grant("a/in-git", &later, json!({}))] {
            site.sync.deliver(async || _ = site.api().apply(&object).await).await;
        }
        site.restart_the_portal().await;
        site.api().command("permit a").await;
        let between = access(&site).await;
        assert!(
            between.iter().zip(&before).all(|(now, before)| now <= before),
            "{request}: {before:?} became {between:?}"
        );

        site.must("owner", SHARE, request.clone()).await;
        until(&format!("{request} is in force"), async || access(&site).await == expected).await;
        site.sync.delivered().await;
    }
    assert_eq!(site.must("owner", "GET /servers/a/notes/grants", Value::Null).await["total"], 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_is_not_editable_gets_a_change_to_commit_and_a_stale_edit_is_refused() {
    let site = Site::start(Keeps::InACluster, policy).await;
    let refused = site.ask("owner", "PUT /servers/a/in-git/sharing", json!({"visibility": "team"})).await;
    assert_eq!(outcome(&refused), "409 managed_elsewhere");
    let change = documents(text(&refused.json()["change"]));
    assert_eq!([&change[0]["spec"]["visibility"], &change[1]["spec"]["subject"]["teamID"]], ["team", "docs"]);
    let granted =
        site.ask("owner", "POST /servers/a/in-git/grants", json!({"subject": {"humanID": "member"}})).await;
    assert_eq!(outcome(&granted), "409 managed_elsewhere");
    assert_eq!(site.changes(), Vec::<Value>::new());

    let version = site.must("owner", "GET /servers/a/notes/sharing", Value::Null).await["version"].clone();
    site.must("owner", SHARE, json!({"visibility": "team", "version": version})).await;
    assert_eq!(
        outcome(&site.ask("admin", SHARE, json!({"visibility": "public", "version": version})).await),
        "409 conflict"
    );
    assert_eq!(
        outcome(&site.ask("owner", SHARE, json!({"visibility": "public", "tools": "read_note"})).await),
        "400 invalid_request"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_key_does_not_join_a_team_that_its_server_is_given_later() {
    let site = Site::start(Keeps::InFiles, |issuer| {
        let auth = merged(oauth(issuer), json!({"sessionKeys": true}));
        let spec = json!({"auth": auth, "owner": "owner"});
        let by_hand = json!({
            "serverRef": {"name": "with-old-key"},
            "subject": {"humanID": "outsider"},
            "consentedTrust": "low",
            "keyHash": Sha256::of("tgk_old"),
        });
        vec![
            editable(server("a/notes", spec.clone())),
            grant("a/notes", "everyone", json!({"subject": {"authenticated": true}})),
            editable(server("a/with-old-key", spec)),
            object(Kind::Session, "a/by-hand", by_hand),
        ]
    })
    .await;
    let issued = site.consent("outsider", "notes", json!({"key": true})).await.json();
    let key = format!("Bearer {}", text(&issued["key"]));
    site.calls(&key, "a/notes", "read_note", "200").await;

    let team = site.must("owner", "POST /teams", json!({"name": "Docs"})).await;
    let with_the_team = json!({"visibility": "team", "team": team["id"]});
    site.must("owner", SHARE, with_the_team.clone()).await;
    site.calls(&key, "a/notes", "read_note", "403 not_visible").await;

    let refused = site.ask("owner", "PUT /servers/a/with-old-key/sharing", with_the_team).await;
    assert_eq!(outcome(&refused), "409 cannot_share");
    assert!(text(&refused.json()["message"]).contains("A live session"), "{refused:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_in_a_file_keeps_its_comments_and_outlives_its_team() {
    let spec = |issuer: &str| json!({"auth": oauth(issuer), "owner": "owner", "visibility": "private"});
    let site = Site::start(Keeps::InFiles, |issuer| vec![editable(server("a/notes", spec(issuer)))]).await;
    let file = site.folder.path().join("policy.yaml");
    toolgate_tests::replace_file(
        &file,
        std::fs::read_to_string(&file).unwrap() + "# Reviewed by security.\n",
    );
    for _ in 0..2 {
        let team = site.must("owner", "POST /teams", json!({"name": "Docs"})).await;
        site.must("owner", SHARE, json!({"visibility": "team", "team": team["id"]})).await;
        site.calls(&site.agent_of("owner").await, "a/notes", "read_note", "200").await;
        for grant in [
            json!({"subject": {"teamID": "Docs"}}),
            json!({"subject": {}, "expiresAt": "2020-01-01T00:00:00Z"}),
        ] {
            assert_eq!(
                outcome(&site.ask("owner", "POST /servers/a/notes/grants", grant).await),
                "400 invalid_request"
            );
        }
        site.must("owner", &format!("DELETE /teams/{}", text(&team["id"])), Value::Null).await;
    }
    assert_eq!(std::fs::read_to_string(&file).unwrap().matches("# Reviewed by security.\n").count(), 1);
}
