//! Invitations, and changes to a team that meet.

use serde_json::{Value, json};
use toolgate_tests::manifests::{grant, merged, server};
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::visitor::Visitor;

use crate::site::{Keeps, SERVERS, Site, oauth, outcome, team, text};

#[tokio::test(flavor = "multi_thread")]
async fn an_invitation_is_for_one_person_once_and_for_seven_days() {
    let docs = team("docs", &["owner"], json!({}));
    let site = Site::start(Keeps::InACluster, |_| vec![docs.clone()]).await;
    let invite = async |who: Value| {
        let created = site.must("owner", "POST /teams/docs/invitations", who).await;
        let left = text(&created["expiresAt"])
            .parse::<jiff::Timestamp>()
            .unwrap()
            .duration_since(jiff::Timestamp::now());
        assert!((167..=168).contains(&left.as_hours()), "{created}");
        format!("POST /teams/invitations/{}/accept", text(&created["token"]))
    };
    let tries = async |human, route: &str| outcome(&site.ask(human, route, Value::Null).await);

    let by_id = invite(json!({"humanID": "user-1"})).await;
    assert!(!site.api().get(&docs).await.to_string().contains(by_id.rsplit(['.', '/']).nth(1).unwrap()));
    assert_eq!([tries("user-2", &by_id).await, tries("admin", &by_id).await], ["403 wrong_person"; 2]);
    let mut at_once = futures::future::join_all([0, 1, 2].map(|_| tries("user-1", &by_id))).await;
    at_once.sort();
    assert_eq!(at_once, ["200", "404 invitation_not_found", "404 invitation_not_found"]);
    site.must("owner", "DELETE /teams/docs/members/user-1", Value::Null).await;
    assert_eq!(tries("user-1", &by_id).await, "404 invitation_not_found");

    let by_address = invite(json!({"email": "User-2@example.test"})).await;
    let unverified =
        site.token("user-3", json!({"email": "user-2@example.test", "email_verified": false})).await;
    assert_eq!(outcome(&site.ask_with(&unverified, &by_address, &Value::Null).await), "403 wrong_person");
    let mut open = site.api().get(&docs).await["spec"]["invitations"].clone();
    open[0]["expiresAt"] = "2020-01-01T00:00:00Z".into();
    site.api().patch(&docs, json!({"spec": {"invitations": open}})).await;
    assert_eq!(tries("user-2", &by_address).await, "410 invitation_expired");
    assert_eq!(site.api().get(&docs).await["spec"]["members"], docs["spec"]["members"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn changes_at_the_same_time_leave_an_owner_and_lose_nothing_in_silence() {
    let owners =
        json!({"members": [{"humanID": "user-1", "role": "owner"}, {"humanID": "user-2", "role": "owner"}]});
    let teams: Vec<_> = (0..10).map(|n| team(&format!("t{n}"), &[], owners.clone())).collect();
    let site = Site::start(Keeps::InACluster, |_| teams.clone()).await;
    for (n, team) in teams.iter().enumerate() {
        let (here, version) = (
            format!("/teams/t{n}"),
            site.must("user-1", &format!("GET /teams/t{n}"), Value::Null).await["version"].clone(),
        );
        let rename = async |human| {
            site.ask(human, &format!("PATCH {here}"), json!({"name": human, "version": version})).await
        };
        let invite = async |human| {
            site.must("user-1", &format!("POST {here}/invitations"), json!({"humanID": human})).await
        };
        let (first, second, ..) =
            tokio::join!(rename("user-1"), rename("user-2"), invite("user-3"), invite("user-4"));
        let (winner, loser) = if first.status == 200 { ("user-1", second) } else { ("user-2", first) };
        let stored = site.api().get(team).await;
        assert_eq!((text(&stored["spec"]["displayName"]), &*outcome(&loser)), (winner, "409 conflict"));
        assert_eq!(stored["spec"]["invitations"].as_array().unwrap().len(), 2);

        // In every other team they both leave, and in the rest they remove each other.
        let remove = async |human, other| {
            site.ask(
                human,
                &format!("DELETE {here}/members/{}", if n % 2 == 0 { other } else { human }),
                Value::Null,
            )
            .await
        };
        let (first, second) = tokio::join!(remove("user-1", "user-2"), remove("user-2", "user-1"));
        let mut outcomes = [outcome(&first), outcome(&second)];
        outcomes.sort();
        assert_eq!(outcomes, ["204", if n % 2 == 0 { "404 not_found" } else { "409 last_owner" }]);
        let left = site.api().get(team).await["spec"]["members"].clone();
        assert!(left.as_array().unwrap().len() == 1 && left[0]["role"] == "owner", "{left}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn members_count_only_on_the_teams_issuer_and_a_change_sends_only_that_team() {
    let (signer, other) = (Signer::new("ES256", "k"), "https://other.example.test");
    let policy = |issuer: &str| {
        let foreign = merged(oauth(other), json!({"jwks": jwks(&[&signer])}));
        let servers =
            (0..50).map(|n| (format!("s{n}"), oauth(issuer))).chain([("foreign".to_owned(), foreign)]);
        let objects = servers.flat_map(|(name, auth)| {
            let id = format!("a/{name}");
            [server(&id, json!({"auth": auth})), grant(&id, &name, json!({"subject": {"teamID": "docs"}}))]
        });
        objects.chain([team("docs", &["owner", "user-1"], json!({"issuer": issuer}))]).collect()
    };
    let site = Site::start(Keeps::InACluster, policy).await;
    let token = site.agent_of("user-1").await;
    site.calls(&token, "a/s7", "read_note", "200").await;
    let namesake =
        signer.sign(&json!({"iss": other, "sub": "user-1", "aud": SERVERS, "exp": 4_000_000_000_u64}));
    site.calls(&format!("Bearer {namesake}"), "a/foreign", "read_note", "403 no_matching_grant").await;

    let before = site.sync.metric("sent_bytes_total").await;
    site.sync
        .deliver(async || _ = site.must("user-1", "DELETE /teams/docs/members/user-1", Value::Null).await)
        .await;
    let sent = (site.sync.metric("sent_bytes_total").await - before) / toolgate_tests::envoy::VMS;
    assert!(sent < 2000, "{sent} bytes for each worker");
    site.calls(&token, "a/s7", "read_note", "403 no_matching_grant").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_grant_to_a_private_team_shows_its_maker_nothing_of_that_team() {
    let access = |name: &str| grant("a/notes", name, json!({"subject": {"teamID": name}}));
    let secret = team("hidden", &["user-9"], json!({"displayName": "Merger"}));
    let policy = |_: &str| vec![server("a/notes", json!({"owner": "owner"})), access("hidden"), secret];
    let site = Site::start(Keeps::InFiles, policy).await;
    for (human, may_know) in [("owner", false), ("admin", true)] {
        let page = Visitor::signed_in(&site.url, human).await.get("/servers/a/notes").await.body;
        assert_eq!(
            ["team=hidden", "user-9", "Merger"].map(|word| page.contains(word)),
            [true, may_know, may_know],
            "{page}"
        );
    }
}
