//! The secret in the URL of `toolgate adapter proxy`.

use std::os::unix::fs::PermissionsExt;

use serde_json::json;
use toolgate_tests::client::{call, send};
use toolgate_tests::manifests::{USER, grant, server, text};
use toolgate_tests::process::Process;
use toolgate_tests::upstream::Upstream;
use url::Url;

use crate::run::{Ran, command, saved, up};

#[tokio::test(flavor = "multi_thread")]
async fn the_proxy_serves_only_its_secret_url_which_outlasts_restarts_and_logins() {
    let upstream = Upstream::start().await;
    let home = tempfile::tempdir().unwrap();
    let policy = saved(text(&[server("a/notes", json!({})), grant("a/notes", "g", json!({}))]));
    let state = home.path().join("state");
    let flags =
        format!("-f {policy} --upstream {} --portal 0 --state {}", upstream.url("/mcp"), state.display());
    let (mut gateway, _) = up(&flags).await;
    let portal = gateway.url_after("portal").await;
    let at_home = |line: &str| {
        let mut command = command(line);
        command.env("XDG_CONFIG_HOME", home.path());
        command
    };
    let proxy =
        |agent: &str| at_home(&format!("adapter proxy -s a/notes --agent {agent} --listen 127.0.0.1:0"));
    let start = async |agent: &str| {
        Ran::of(&mut at_home(&format!("login --portal {portal} --human {USER}"))).exits(0);
        let mut process = Process::spawn(&mut proxy(agent));
        let url: Url = process.url_after("ready").await.parse().unwrap();
        (process, url)
    };

    let (first, url) = start("editor").await;
    let (_other, other_url) = start("desktop").await;
    for path in ["/", "/mcp", "/guess/mcp", other_url.path()] {
        let reply = send(url.join(path).unwrap().as_str(), &[], call("read_note")).await;
        assert!(
            reply.status == 403 && reply.body.contains("lacks the adapter's secret"),
            "{path}: {reply:?}"
        );
    }
    assert!(upstream.take().is_empty());
    assert_eq!(send(url.as_str(), &[], call("read_note")).await.outcome(), "200");
    let [seen] = &upstream.take()[..] else { panic!("not one request") };
    assert_eq!((&*seen.path, seen.header("x-mcp-human-id")), ("/mcp", Some(USER)));

    drop(first);
    assert_eq!(start("editor").await.1.path(), url.path());
    let file = home.path().join("toolgate/adapter.secret");
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    std::fs::write(&file, "").unwrap();
    Ran::of(&mut proxy("editor")).fails_with("adapter.secret is too short");
    std::fs::remove_file(&file).unwrap();
    assert_ne!(start("editor").await.1.path(), url.path());
}
