//! `toolgate grant create`, `session create --key`, and teams in the other commands.

use serde_json::{Value, json};
use toolgate_policy::Sha256;
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::{ApiServer, documents};
use toolgate_tests::client::{call, request};
use toolgate_tests::manifests::{USER, grant, object, server, text};
use toolgate_tests::stack::Stack;

use crate::events::{event, in_team};
use crate::run::{feed, run, saved};

fn notes() -> Value {
    let tools = [("read_note", "read"), ("find_note", "read"), ("drop_notes", "destructive")];
    let tools = tools.map(|(name, effect)| json!({"name": name, "sideEffect": effect}));
    server(
        "a/notes",
        json!({"teamID": "docs", "tools": tools, "prompts": [{"name": "tidy"}], "auth": {"sessionKeys": true}}),
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn lending_one_tool_to_another_team_for_a_day_lends_nothing_else() {
    let api = ApiServer::start().await;
    api.apply(&notes()).await;
    let create = format!(
        "grant create --kubeconfig {} -s a/notes --name loan --team sales --tool",
        api.kubeconfig("admin")
    );
    run(&format!("{create} read_notes")).fails_with("read_note");
    assert!(
        run(&format!("{create} read_note")).exits(0).stdout.starts_with("created loan on a/notes, ends 20")
    );
    let stored = api.get(&object(Kind::Grant, "a/loan", json!({}))).await;
    let ends: jiff::Timestamp = stored["spec"]["expiresAt"].as_str().unwrap().parse().unwrap();
    assert!((23..=24).contains(&ends.duration_since(jiff::Timestamp::now()).as_hours()));

    let stack = Stack::start(&[notes(), object(Kind::Grant, "a/loan", stored["spec"].clone())]).await;
    let cases = [
        ("sales", call("read_note"), 200),
        ("sales", call("find_note"), 403),
        ("sales", request("prompts/get", json!({"name": "tidy"})), 403),
        ("sales", request("resources/read", json!({"uri": "db://notes"})), 403),
        ("docs", call("read_note"), 403),
    ];
    for (team, body, status) in cases {
        assert_eq!(
            stack.send("a/notes", &[("x-mcp-team-id", team)], &body).await.status,
            status,
            "{team}: {body}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_from_session_create_is_shown_once_and_stored_as_a_hash() {
    let (api, mut objects) = (ApiServer::start().await, vec![notes(), grant("a/notes", "user", json!({}))]);
    api.apply_all(&objects).await;
    let line = format!(
        "session create --kubeconfig {} -s a/notes --human {USER} --team docs --key",
        api.kubeconfig("admin")
    );
    let printed = run(&line).exits(0).stdout;
    let key = printed.split_whitespace().find(|word| word.starts_with("tgk_")).unwrap();
    let stored = api.read(&Kind::Session.path(Some("a"))).await.unwrap()["items"][0].take();
    assert!(stored.to_string().contains(&Sha256::of(key).hex()) && !stored.to_string().contains(key));
    objects.push(object(Kind::Session, "a/s", stored["spec"].clone()));
    let stack = Stack::start_with(&objects, &[], |config| _ = config.set("trustedPeers", Value::Null)).await;
    assert_eq!(
        stack
            .send("a/notes", &[("authorization", &format!("Bearer {key}"))], call("read_note"))
            .await
            .outcome(),
        "200"
    );
}

#[test]
fn check_explain_who_can_replay_and_team_init_know_of_teams() {
    let made = run(&format!("team init docs --owner user-2@example.test --member {USER}")).exits(0).stdout;
    let team = documents(&made).into_iter().find(|object| object["kind"] == "MCPTeam").unwrap();
    let shared = [notes(), grant("a/notes", "docs", json!({"subject": {"teamID": "docs"}}))];
    let (with, without) = (saved(text(&[&shared[..], &[team]].concat())), saved(text(&shared)));
    run(&format!("check {with}")).exits(0);
    assert!(run(&format!("who-can -f {with} -s notes")).exits(0).stdout.contains(USER));
    let no_team = event(in_team("", json!({"teams": []})));
    for (policy, code) in [(&with, 0), (&without, 1)] {
        run(&format!("explain -f {policy} -s notes --human {USER} --tool read_note")).exits(code);
        feed(&format!("replay - -f {policy}"), &no_team).exits(code);
    }
}

#[test]
fn an_empty_digest_is_an_error_and_a_limit_that_is_gone_breaks_no_replayed_call() {
    let unset =
        server("a/notes", json!({"tools": [{"name": "read_note", "sideEffect": "read", "digest": ""}]}));
    assert!(feed("check -", unset.to_string()).exits(1).stdout.contains("spec.tools[0].digest"));
    let policy = saved(text(&[notes(), grant("a/notes", "user", json!({}))]));
    let over = crate::events::observed(json!({"reason": "rate_limited"}));
    feed(&format!("replay - -f {policy} --fail-on breaks"), over).exits(0);
}
