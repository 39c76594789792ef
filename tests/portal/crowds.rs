//! Many requests at once.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use serde_json::{Value, json};
use toolgate_tests::client::Reply;
use toolgate_tests::manifests::grant;

use crate::local::{Credential, Local, guarded};
use crate::site::{Keeps, Site, outcome};

/// As in `50 of 201, 20 of 429 too_many_teams`.
fn tally(replies: &[Reply]) -> String {
    let mut counts = BTreeMap::<_, usize>::new();
    for reply in replies {
        *counts.entry(outcome(reply)).or_default() += 1;
    }
    Vec::from_iter(counts.iter().map(|(outcome, count)| format!("{count} of {outcome}"))).join(", ")
}

#[tokio::test(flavor = "multi_thread")]
async fn fifteen_consents_a_second_all_succeed() {
    let for_all = grant("a/notes", "all", json!({"subject": {"authenticated": true}}));
    let local = Local::start(&[guarded("notes", "ann", json!({})), vec![for_all]].concat()).await;
    let consent = async |number: u32| {
        tokio::time::sleep(Duration::from_secs(1) * number / 15).await;
        local.consent(&Credential::named(&format!("user-{number}")), "notes", "desktop", json!({})).await
    };
    let replies = join_all((0..120).map(consent)).await;
    assert_eq!(tally(&replies), "120 of 200");
    assert_eq!(local.read_with(&replies[119].json()).await, "200");
}

#[tokio::test(flavor = "multi_thread")]
async fn of_teams_and_sessions_that_are_made_at_once_just_those_past_the_limit_fail() {
    let local = Local::start(&guarded("notes", "ann", json!({}))).await;
    let ann = Credential::named("ann");
    let teams = (0..70).map(|_| local.ask(&ann, "POST /teams", json!({"name": "Docs"})));
    assert_eq!(tally(&join_all(teams).await), "50 of 201, 20 of 429 too_many_teams");
    let sessions = (0..120).map(|_| local.consent(&ann, "notes", "desktop", json!({})));
    assert_eq!(tally(&join_all(sessions).await), "100 of 200, 20 of 429 too_many_sessions");
    assert_eq!(local.changes().len(), 150, "nothing was written only to be taken back");
}

#[tokio::test(flavor = "multi_thread")]
async fn two_replicas_together_make_as_many_teams_as_the_limit_allows() {
    let site = Site::start(Keeps::InACluster, |_| Vec::new()).await;
    let token = site.token("ann", json!({})).await;
    let body = json!({"name": "Docs"});
    let teams = (0..70).map(|_| site.ask_with(&token, "POST /teams", &body));
    assert_eq!(tally(&join_all(teams).await), "50 of 201, 20 of 429 too_many_teams");
    let total = async || site.must("ann", "GET /teams", Value::Null).await["total"] == 50;
    toolgate_tests::until("the person has 50 teams", total).await;
}
