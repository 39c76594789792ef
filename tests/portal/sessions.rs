//! The routes for sessions.

use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::manifests::{grant, merged, object, server, session};
use toolgate_tests::tokens::{Signer, jwks};
use toolgate_tests::until;
use toolgate_tests::visitor::Visitor;

use crate::site::{AGENT, Keeps, SERVERS, Site, oauth, outcome, team, text};

fn policy(issuer: &str) -> Vec<Value> {
    let other =
        merged(oauth("https://other.example.test"), json!({"jwks": jwks(&[&Signer::new("ES256", "k")])}));
    let access = |server, human| {
        grant(
            server,
            &format!("{}-{human}", &server[2..]),
            json!({"subject": {"humanID": human}, "maxTrust": "medium"}),
        )
    };
    vec![
        server(
            "a/notes",
            json!({"auth": oauth(issuer), "owner": "owner", "session": {"consent": "portal", "maxLifetime": "2h"}}),
        ),
        server("a/foreign", json!({"auth": other, "owner": "user-1"})),
        server("a/hidden", json!({"auth": oauth(issuer), "owner": "owner", "visibility": "private"})),
        access("a/notes", "user-1"),
        access("a/notes", "user-2"),
        access("a/foreign", "user-1"),
        access("a/hidden", "user-1"),
        session("a/foreign", "theirs", json!({"subject": {"humanID": "user-1"}})),
    ]
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_is_the_persons_own_and_no_wider_than_the_permit() {
    let site = Site::start(Keeps::InACluster, policy).await;
    let wanted = json!({"requestedTrust": "high", "requestedTTL": "20h", "humanID": "user-2"});
    let issued = site.consent("user-1", "notes", wanted).await.json();
    assert_eq!(
        [&issued["humanID"], &issued["consentedTrust"], &issued["reused"]],
        [&json!("user-1"), &json!("medium"), &json!(false)]
    );
    let left =
        text(&issued["expiresAt"]).parse::<jiff::Timestamp>().unwrap().duration_since(jiff::Timestamp::now());
    assert!((110..=120).contains(&left.as_mins()), "{issued}");
    let (token, revoke) =
        (site.agent_of("user-1").await, format!("DELETE /sessions/a/{}", text(&issued["name"])));
    site.calls(&token, "a/notes", "read_note", "200").await;
    site.calls(&site.agent_of("user-2").await, "a/notes", "read_note", "403 consent_required").await;
    let again = site.consent("user-1", "notes", json!({"requestedTrust": "medium"})).await.json();
    assert_eq!([&again["name"], &again["reused"]], [&issued["name"], &json!(true)]);

    assert_eq!(outcome(&site.ask("user-2", &revoke, Value::Null).await), "404 not_found");
    assert_eq!(
        outcome(&site.consent("user-2", "notes", json!({"renews": issued["name"]})).await),
        "404 session_not_found"
    );
    for (human, total) in [("user-2", 0), ("user-1", 1), ("owner", 1), ("admin", 1)] {
        assert_eq!(
            site.must(human, "GET /sessions?server=a/notes", Value::Null).await["total"],
            total,
            "{human}"
        );
    }

    // The same `sub` from another issuer is someone else.
    let missing = site.consent("user-1", "missing", json!({})).await;
    assert_eq!(outcome(&missing), "403 no_matching_grant");
    for name in ["foreign", "hidden"] {
        assert_eq!(site.consent("user-1", name, json!({})).await.body, missing.body, "{name}");
    }
    assert_eq!(site.must("user-1", "GET /sessions", Value::Null).await["total"], 1);
    for route in ["DELETE /sessions/a/theirs", "GET /servers/a/foreign/grants"] {
        assert_eq!(outcome(&site.ask("user-1", route, Value::Null).await), "404 not_found");
    }

    site.must("owner", &revoke, Value::Null).await;
    site.calls(&token, "a/notes", "read_note", "403 consent_required").await;
    assert_eq!(
        outcome(&site.consent("user-1", "notes", json!({"renews": issued["name"]})).await),
        "403 session_revoked"
    );
    let logged = site.changes().into_iter().find(|change| change["action"] == "session.revoke").unwrap();
    assert_eq!(
        [&logged["who"], &logged["name"], &logged["after"]["revoked"]],
        [&json!("owner"), &issued["name"], &json!(true)]
    );
    assert_ne!(logged["before"]["revoked"], true);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_101st_live_session_is_refused_until_one_is_revoked() {
    let site = Site::start(Keeps::InACluster, policy).await;
    let through =
        async |n: usize| site.consent("user-1", "notes", json!({"agentID": format!("agent-{n}")})).await;
    let first = through(0).await.json();
    for n in 1..100 {
        assert_eq!(outcome(&through(n).await), "200");
    }
    assert_eq!(outcome(&through(100).await), "429 too_many_sessions");
    assert_eq!(outcome(&site.consent("user-2", "notes", json!({})).await), "200");
    site.must("user-1", &format!("DELETE /sessions/a/{}", text(&first["name"])), Value::Null).await;
    until("there is room again", async || through(100).await.status == 200).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn only_ended_sessions_that_the_portal_made_are_deleted() {
    let site = Site::start_with(Keeps::InACluster, None, &["--keep-ended-sessions=1s"], policy).await;
    let by_hand = session("a/notes", "portal-by-hand", json!({"expiresAt": "2020-01-01T00:00:00Z"}));
    site.api().apply(&by_hand).await;
    let issue = async |agent: &str, ttl: &str| {
        let issued =
            site.consent("user-1", "notes", json!({"agentID": agent, "requestedTTL": ttl})).await.json();
        object(Kind::Session, &format!("a/{}", text(&issued["name"])), json!({}))
    };
    let (long, short) = (issue("long", "1h").await, issue("short", "2s").await);
    let is_there =
        async |session| site.api().read(&toolgate_tests::apiserver::path_of(session)).await.is_ok();
    until("the ended session is deleted", async || !is_there(&short).await).await;
    assert!(is_there(&long).await && is_there(&by_hand).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_revoke_button_ends_every_session_of_the_agent_and_tells_of_one_for_any_agent() {
    let site = Site::start(Keeps::InFiles, policy).await;
    let (mut visitor, token) = (Visitor::signed_in(&site.url, "user-1").await, site.agent_of("user-1").await);
    for (blanket, notice, outcome) in [(false, "revoked", "403 consent_required"), (true, "covered", "200")] {
        assert_eq!(visitor.post("/consent", &format!("server=a/notes&agent={AGENT}")).await.status, 200);
        let higher = site.consent("user-1", "notes", json!({"requestedTrust": "medium"})).await.json();
        if blanket {
            assert_eq!(visitor.post("/consent", "server=a/notes").await.status, 200);
        }
        site.calls(&token, "a/notes", "read_note", "200").await;
        let revoked = visitor.post("/agents/revoke", &format!("session=a/{}", text(&higher["name"]))).await;
        assert_eq!(revoked.header("location"), format!("/agents?done={notice}"));
        site.calls(&token, "a/notes", "read_note", outcome).await;
    }
    for slip in [json!({"ttl": "5m"}), json!({"serverName": "a/notes"}), json!({"agentID": " x"})] {
        assert_eq!(site.consent("user-1", "notes", slip).await.status, 400);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_person_of_a_servers_second_issuer_approves_and_revokes_as_that_issuers_person() {
    let policy = |issuer: &str| {
        let issuers = [format!("{issuer}/other"), issuer.to_owned()];
        let auth = json!({"mode": "oauth", "audience": SERVERS, "issuers": issuers});
        vec![
            server("a/notes", json!({"auth": auth, "session": {"consent": "portal"}})),
            grant("a/notes", "ours", json!({"subject": {"teamID": "docs"}})),
            team("docs", &["user-1"], json!({"issuer": issuer})),
            grant("a/notes", "any-issuer", json!({"subject": {"teamID": "open"}})),
            team("open", &["user-2"], json!({})),
            grant("a/notes", "namesake", json!({"subject": {"humanID": "user-2"}})),
        ]
    };
    let site = Site::start(Keeps::InFiles, policy).await;
    assert_eq!(outcome(&site.consent("user-2", "notes", json!({})).await), "403 no_matching_grant");
    let token = site.agent_of("user-1").await;
    let issued = site.consent("user-1", "notes", json!({})).await.json();
    site.calls(&token, "a/notes", "read_note", "200").await;
    site.must("user-1", &format!("DELETE /sessions/a/{}", text(&issued["name"])), Value::Null).await;
    site.calls(&token, "a/notes", "read_note", "403 consent_required").await;
    for agent in [AGENT.to_owned(), format!("{}#{AGENT}", site.issuer)] {
        assert_eq!(
            outcome(&site.consent("user-1", "notes", json!({"agentID": agent})).await),
            "403 session_revoked"
        );
    }
}
