//! `toolgate session`, and the other commands reading a cluster, on the real API server.

use insta::assert_snapshot;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::apiserver::{ApiServer, documents};
use toolgate_tests::client::{call, send};
use toolgate_tests::envoy::{Config, Envoy};
use toolgate_tests::manifests::{AS_USER, USER, grant, object, server, session, text};
use toolgate_tests::sync::PolicySync;
use toolgate_tests::upstream::Upstream;

use crate::run::{NOTES, Ran, command, feed, run, saved, transcript};

fn policy() -> Vec<Value> {
    let role = json!({"kind": "ClusterPlatformRole", "name": "developer"});
    let auth = json!({"humanIDHeader": "X-User", "groupsHeader": "X-Groups"});
    let settings = json!({"required": true, "headerName": "X-Consent", "maxLifetime": "2h"});
    let only = |human, more| {
        toolgate_tests::manifests::merged(json!({"subject": {"humanID": human}, "maxTrust": "high"}), more)
    };
    vec![
        server("a/notes", json!({"teamID": "docs", "auth": auth, "session": settings})),
        grant("a/notes", "reader", json!({"maxTrust": "medium"})),
        grant("a/notes", "off", only(USER, json!({"disabled": true}))),
        grant(
            "a/notes",
            "denies",
            only(
                USER,
                json!({"allowedSideEffects": [], "toolRules": [{"name": "drop_notes", "decision": "deny"}]}),
            ),
        ),
        grant("a/notes", "over", only("user-2@example.test", json!({"expiresAt": "2020-01-01T00:00:00Z"}))),
        object(
            Kind::Binding,
            "a/writers",
            json!({"bindings": [{"roleRef": role, "from": [{"groups": ["writers"]}]}]}),
        ),
        object(
            Kind::Policy,
            "a/roles",
            json!({"targetRef": {"name": "notes"}, "bindings": [{"roleRef": role}]}),
        ),
        server("b/wiki", json!({})),
        session("b/wiki", "lasting", json!({"expiresAt": "2099-01-01T00:00:00Z"})),
        session(
            "b/wiki",
            "old",
            json!({"subject": {"agentID": "cron"}, "expiresAt": "2020-01-01T00:00:00Z"}),
        ),
    ]
}

#[tokio::test(flavor = "multi_thread")]
async fn sessions_are_created_reused_listed_and_revoked() {
    let api = ApiServer::start().await;
    api.apply_all(&policy()).await;
    let cluster = format!("--kubeconfig {}", api.kubeconfig("admin"));
    let create = |flags: &str| run(&format!("session create {cluster} -s a/notes {flags}"));
    let asked = format!("--human {USER} --trust high --ttl 24h");

    let before = Timestamp::now();
    let first = create(&format!("{asked} -o json")).exits(0).json();
    let [name, ends] = ["name", "ends"].map(|field| first[field].as_str().unwrap());
    let lifetime = SignedDuration::from_hours(2);
    assert!(
        (before - SignedDuration::from_secs(1)..=Timestamp::now())
            .contains(&(ends.parse::<Timestamp>().unwrap() - lifetime))
    );
    assert_eq!((name.len(), &first["reused"]), ("session-".len() + 32, &json!(false)));
    let stored = async || api.get(&session("a/notes", name, json!({}))).await["spec"].take();
    let subject = json!({"humanID": USER, "teamID": "docs"});
    assert_eq!(
        stored().await,
        json!({"serverRef": {"name": "notes"}, "subject": subject, "consentedTrust": "medium", "expiresAt": ends})
    );
    let explain = || {
        run(&format!(
            "explain {cluster} -n a --human {USER} --team docs --session {name} --tool read_note -o json"
        ))
    };
    explain().exits(0);

    // A server's namespace is where every command looks, and only that server's sessions are revoked.
    run(&format!("session revoke {cluster} -s a/other {name}")).exits(1);
    assert_eq!(stored().await["revoked"], Value::Null);
    let recorded = crate::events::event(json!({}));
    let replayed = feed(&format!("replay - {cluster} -s a/notes -o json"), recorded).json();
    assert_eq!(replayed["breaks"][0]["reason"], "missing_session");

    let lines = [
        &*format!("create -s a/notes {asked}"),
        "create -s a/notes --human user-2@example.test",
        "create -s a/notes --human user-3@example.test --team sales",
        "list -A",
        "list -n b --agent cron -o json",
        "list",
        &format!("revoke -n a {name} absent"),
        "list -s a/notes",
    ];
    let all =
        transcript("session", &lines.map(|line| format!("{line} {cluster}")).each_ref().map(String::as_str));
    let steady = all.replace(name, &format!("session-{}", "x".repeat(32))).replace(ends, "(in two hours)");
    assert_snapshot!("session", steady.replace(&format!(" {cluster}"), ""));
    assert_eq!(stored().await["revoked"], true);
    assert_eq!(explain().exits(1).json()["reason"], "session_revoked");

    run(&format!("session revoke {cluster} -s b/wiki old")).exits(0);

    // Neither a revoked session will do, nor one of another trust or subject.
    let others = [
        asked.clone(),
        format!("{asked} --new"),
        format!("--human {USER}"),
        format!("{asked} --agent coder"),
    ];
    for flags in others {
        assert_eq!(create(&format!("{flags} -o json")).json()["reused"], false, "{flags}");
    }
    let by_role =
        create("--human user-3@example.test --team sales --group writers --trust high -o json").json();
    assert_eq!(
        [&by_role["trust"], &by_role["permit"]],
        ["high", "ToolhiveAuthorizationPolicy/roles (role developer)"]
    );
    assert_eq!(by_role["headers"]["x-groups"], "writers");

    // The cluster gives the answers that its manifests give, in the namespace of the context.
    let mut config = documents(&std::fs::read_to_string(api.kubeconfig("admin")).unwrap()).remove(0);
    let mut context = config["contexts"][0].clone();
    (context["name"], context["context"]["namespace"]) = ("in-a".into(), "a".into());
    config["contexts"].as_array_mut().unwrap().push(context);
    let config = saved(config.to_string());
    let from_cluster = Ran::of(command("who-can --context in-a").env("KUBECONFIG", config.to_string()));
    assert_eq!(from_cluster.exits(0).stdout, feed("who-can -f - -n a", text(&policy())).stdout);
    assert!(
        run(&format!("check {cluster} -A"))
            .exits(0)
            .stdout
            .contains("warning: MCPAccessGrant a/over: spec.expiresAt")
    );
    run(&format!("session list {cluster} --context absent")).fails_with("absent");
}

#[test]
fn with_manifests_create_prints_a_session_that_they_accept() {
    let manifest = run(&format!("session create -f {NOTES} --human {USER} --trust medium")).exits(0).stdout;
    let name = documents(&manifest)[0]["metadata"]["name"].as_str().unwrap().to_owned();
    assert!(
        manifest.contains(&format!("# x-mcp-agent-session: {name}\n")) && manifest.contains("bearer token")
    );
    let listed = feed(&format!("session list -f {NOTES} -f - -o json"), manifest).json();
    assert_eq!([&listed[1]["name"], &listed[1]["state"], &listed[1]["trust"]], [&name, "live", "medium"]);
}

#[test]
fn a_subject_that_cannot_be_sent_or_stored_is_refused() {
    let create = || command(&format!("session create -f {NOTES}"));
    Ran::of(&mut create()).fails_with("name the session's subject");
    Ran::of(create().args(["--agent", "a\r\nx-mcp-human-id: b"])).fails_with("control character");
    run("session revoke ../mcpservers/notes").fails_with("lower-case");
}

#[tokio::test(flavor = "multi_thread")]
async fn revoke_says_what_would_stop_an_agent_whose_calls_go_on() {
    let by_link = json!({"session": {"consent": "portal"}});
    let cases = [
        ("optional", json!({}), 0, "must set session.required"),
        ("observed", json!({"policy": {"mode": "observe"}}), 1, "must remove policy.mode: observe"),
        ("shared", by_link.clone(), 1, "Still live: for-everyone"),
        ("strict", by_link, 0, "revoked a/strict\n"),
    ];
    let mut objects = vec![session("a/shared", "for-everyone", json!({"subject": {"agentID": "desktop"}}))];
    for (name, spec, ..) in &cases {
        let id = format!("a/{name}");
        let subject = json!({"subject": {"humanID": USER, "agentID": "desktop"}});
        objects.extend([server(&id, spec.clone()), grant(&id, name, json!({})), session(&id, name, subject)]);
    }
    let api = ApiServer::start().await;
    api.apply_all(&objects).await;
    let sync = PolicySync::start([format!("--kubeconfig={}", api.kubeconfig("admin"))]).await;
    let upstream = Upstream::start().await;
    let mut config = Config::shipped(&[sync.address]);
    config.cluster("upstream", upstream.address);
    for (name, ..) in &cases {
        config.route(&format!("/{name}"), "upstream", Some(&format!("a/{name}")));
    }
    let envoy = Envoy::start(config).await;
    for (name, _, code, advice) in cases {
        let mut printed = String::new();
        let line = format!("session revoke --kubeconfig {} -n a {name}", api.kubeconfig("admin"));
        sync.deliver(async || printed = run(&line).exits(code).stdout).await;
        let headers = [AS_USER, ("x-mcp-agent-id", "desktop")];
        let goes_on =
            send(&envoy.url(&format!("/{name}/mcp")), &headers, call("read_note")).await.status == 200;
        assert!(printed.contains(advice) && printed.starts_with("revoked") != goes_on, "{printed}");
    }
}
