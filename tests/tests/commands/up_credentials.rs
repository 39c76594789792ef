//! Credentials for upstreams, under `toolgate up` and in plain Envoy.

use std::collections::HashMap;
use std::path::Path;

use serde_json::{Value, json};
use toolgate_tests::apiserver::documents;
use toolgate_tests::client::{call, send};
use toolgate_tests::manifests::{AS_USER, grant, server, text};
use toolgate_tests::process::Process;
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::{Seen, Upstream, whole};
use toolgate_tests::{envoy, repo, until};

use crate::run::{PAYMENTS, Ran, command, saved};

/// Every secret and token here has this in it, so one search finds any of them.
const MARK: &str = "s3cr3t";

fn policy(ids: &[&str]) -> Vec<Value> {
    ids.iter().flat_map(|id| [server(id, json!({})), grant(id, &id.replace('/', "-"), json!({}))]).collect()
}

fn form(seen: &Seen) -> HashMap<String, String> {
    url::form_urlencoded::parse(&seen.body).into_owned().collect()
}

/// An issuer that knows one client secret, and quotes any other in its refusal.
async fn issuer() -> Upstream {
    let issuer = Upstream::start().await;
    issuer.answer(|seen| {
        let form = form(seen);
        let token = json!({"access_token": "s3cr3t-token", "token_type": "Bearer", "expires_in": 3600});
        if form["client_secret"] == "s3cr3t-client" && form["grant_type"] == "client_credentials" {
            return whole("application/json", token.to_string());
        }
        let mut refusal =
            whole("application/json", json!({"error": "invalid_client", "got": form}).to_string());
        *refusal.status_mut() = http::StatusCode::UNAUTHORIZED;
        refusal
    });
    issuer
}

/// Makes an allowed call with credentials of the client's own. Gives the headers with a secret that arrived.
async fn secrets_sent(url: &str, upstream: &Upstream) -> Vec<String> {
    let reply =
        send(url, &[AS_USER, ("authorization", "own"), ("x-api-key", "own")], call("read_note")).await;
    assert_eq!(reply.outcome(), "200", "{url}");
    assert!(!format!("{reply:?}").contains(MARK));
    let [seen] = &upstream.take()[..] else { panic!("not one request") };
    let secret = seen.headers.iter().filter(|(_, value)| value.to_str().unwrap().contains(MARK));
    let whole_header = |(name, _): (&http::HeaderName, _)| {
        let values: Vec<_> = seen.headers.get_all(name).iter().map(|value| value.to_str().unwrap()).collect();
        format!("{name}: {}", values.join(","))
    };
    secret.map(whole_header).collect()
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn each_upstream_gets_its_own_credential_and_nothing_else_holds_one() {
    let (upstream, issuer, scratch) = (Upstream::start().await, issuer().await, tempfile::tempdir().unwrap());
    let names = ["bearer", "basic", "key", "oauth", "wrong", "plain"];
    let ids = names.map(|name| format!("a/{name}"));
    let policy = saved(text(&policy(&ids.each_ref().map(String::as_str))));
    let (key, audit) = (saved("s3cr3t-key\r\n"), scratch.path().join("audit.log"));
    // They all share one address, so only their names keep them apart.
    let upstreams = names.map(|name| format!("--upstream {name}={}", upstream.url("/mcp"))).join(" ");
    let token_url = issuer.url("/token");
    let mut command = command(&format!(
        "up --listen 0 -f {policy} -n a --audit {} {upstreams}
         --upstream-secret bearer=env:BEARER --upstream-secret basic=env:BASIC
         --upstream-secret a/key=file:{key} --upstream-secret-header key=X-Api-Key
         --upstream-secret oauth=env:CLIENT --upstream-token-url oauth={token_url} --upstream-client-id oauth=gate
         --upstream-secret wrong=env:WRONG --upstream-token-url wrong={token_url} --upstream-client-id wrong=other",
        audit.display()
    ));
    command.args(["--upstream-scope", "oauth=notes.read notes.write"]);
    // The oldest Envoy cannot send a resource.
    let resource = std::env::var_os("TOOLGATE_ENVOY").is_none().then_some("https://notes.example.test/mcp");
    command.args(resource.map(|url| format!("--upstream-resource=oauth={url}")));
    command.envs([
        ("BEARER", "s3cr3t-bearer"),
        ("BASIC", "Basic s3cr3t"),
        ("CLIENT", "s3cr3t-client"),
        ("WRONG", "s3cr3t-wrong"),
    ]);
    let mut process =
        Process::spawn(command.env("TOOLGATE_ENVOY", envoy::binary()).env("TMPDIR", scratch.path()));
    let base = process.url_after("ready").await;
    let url = |name: &str| format!("{base}/{name}/mcp");

    for (name, expected) in [
        ("oauth", Some("authorization: Bearer s3cr3t-token")),
        ("bearer", Some("authorization: Bearer s3cr3t-bearer")),
        ("basic", Some("authorization: Basic s3cr3t")),
        ("key", Some("x-api-key: s3cr3t-key")),
        ("plain", None),
    ] {
        assert_eq!(secrets_sent(&url(name), &upstream).await, expected.as_slice(), "{name}");
        assert_eq!(send(&url(name), &[AS_USER], call("drop_notes")).await.status, 403);
    }
    let asked = issuer.take().iter().map(form).find(|form| form["client_id"] == "gate").unwrap();
    assert_eq!(
        (&*asked["scope"], asked.get("resource").map(String::as_str)),
        ("notes.read notes.write", resource)
    );

    let no_token = send(&url("wrong"), &[AS_USER], call("read_note")).await;
    assert!(no_token.status == 503 && no_token.body.contains("no OAuth token"), "{no_token:?}");
    process.line_with("the issuer refused").await;
    assert_eq!(send(&format!("{}/admin", url("key")), &[AS_USER], call("read_note")).await.status, 404);
    assert!(upstream.take().is_empty());

    let mut places = written_by(&process, scratch.path());
    process.terminate().await;
    places.extend([process.stdout(), process.stderr(), std::fs::read_to_string(audit).unwrap()]);
    for place in places {
        assert!(!place.is_empty() && !place.contains(MARK), "{place}");
    }
}

/// The arguments of `up` and of its Envoy, the files that they run on, and Envoy's dump of its configuration.
#[cfg(target_os = "linux")]
fn written_by(process: &Process, scratch: &Path) -> Vec<String> {
    let read = |path: &Path| String::from_utf8_lossy(&std::fs::read(path).unwrap()).into_owned();
    let entries = |folder: &Path| std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let folder = entries(scratch).find(|path| path.is_dir()).unwrap();
    let mut places: Vec<_> = entries(&folder).filter(|path| path.is_file()).map(|path| read(&path)).collect();

    let mut admin = std::os::unix::net::UnixStream::connect(folder.join("admin")).unwrap();
    let request = b"GET /config_dump HTTP/1.1\r\nhost: admin\r\nconnection: close\r\n\r\n";
    std::io::Write::write_all(&mut admin, request).unwrap();
    let dump = std::io::read_to_string(admin).unwrap();
    assert!(dump.contains("TOOLGATE_UPSTREAM_SECRET_0"));
    places.push(dump);

    let commands = entries(Path::new("/proc"))
        .filter_map(|process| std::fs::read_to_string(process.join("cmdline")).ok());
    places.push(commands.into_iter().find(|line| line.contains(folder.to_str().unwrap())).unwrap());
    places.push(read(Path::new(&format!("/proc/{}/cmdline", process.id()))));
    places
}

#[test]
fn a_credential_that_cannot_work_stops_the_start_and_is_not_quoted() {
    let (two_lines, blank) = (saved("s3cr3t\r\nx-more: 1"), saved("\n"));
    let oauth = "--upstream-secret env:KEY --upstream-token-url";
    for (flags, words) in [
        ("--upstream-secret s3cr3t".to_owned(), "never the secret itself"),
        ("--upstream-secret s3cr3t==".to_owned(), "no --upstream has the NAME"),
        ("--upstream-secret env:s3cr3t".to_owned(), "the variable is not set"),
        ("--upstream-secret file:s3cr3t".to_owned(), "the file cannot be read"),
        (format!("--upstream-secret file:{two_lines}"), "one line"),
        (format!("--upstream-secret file:{blank}"), "the secret is empty"),
        ("--upstream-secret file:/dev/zero".to_owned(), "longer than"),
        ("--upstream-secret env:KEY --upstream-secret payments=env:KEY".to_owned(), "given twice"),
        ("--upstream-secret env:KEY --upstream http://127.0.0.1:1/".to_owned(), "several upstreams"),
        ("--upstream-secret-header X-Api-Key".to_owned(), "needs --upstream-secret"),
        (format!("{oauth} https://idp.example.test/token"), "--upstream-client-id"),
        (format!("{oauth} http://idp.example.test/token --upstream-client-id a"), "must be an https URL"),
    ] {
        let mut command =
            command(&format!("up --listen 0 -f {PAYMENTS} --upstream payments=http://127.0.0.1:1/ {flags}"));
        // With no Envoy to run, a check that is missing cannot lead to a connection.
        let ran = Ran::of(command.env("KEY", MARK).env("TOOLGATE_ENVOY", "/nonexistent"));
        assert!(!ran.stderr.contains(MARK), "{ran}");
        ran.fails_with(words);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_shipped_clusters_for_plain_envoy_send_each_credential_to_its_own_server() {
    let (upstream, issuer, folder) = (Upstream::start().await, issuer().await, tempfile::tempdir().unwrap());
    let at = |name: &str| folder.path().join(name);
    let shipped = |name: &str| std::fs::read_to_string(repo("envoy/credentials").join(name)).unwrap();
    for (name, secret) in [("payments", "s3cr3t-key"), ("notes", "s3cr3t-client")] {
        let content = shipped("secret.yaml").replace("NAME", name).replace("SECRET", secret);
        std::fs::write(at(&format!("{name}.yaml")), content).unwrap();
    }
    let file = shipped("envoy.yaml").replace("/etc/toolgate/credentials", folder.path().to_str().unwrap());
    let mut file = documents(&file).remove(0);
    for cluster in file["resources"].as_array_mut().unwrap() {
        let address = if cluster["name"] == "issuer" { issuer.address } else { upstream.address };
        cluster["load_assignment"]["endpoints"][0]["lb_endpoints"][0]["endpoint"]["address"] =
            envoy::socket_address(address);
        // Envoy still loads the issuer's TLS settings, but no endpoint uses them.
        if let Some(tls) = cluster.as_object_mut().unwrap().remove("transport_socket") {
            cluster["transport_socket_matches"] =
                json!([{"name": "unused", "match": {"unused": true}, "transport_socket": tls}]);
        }
    }
    std::fs::write(at("clusters.json"), file.to_string()).unwrap();
    let stack = Stack::start_with(&policy(&["a/payments", "a/notes", "a/plain"]), &[], |config| {
        config.json["node"] = json!({"id": "toolgate", "cluster": "toolgate"});
        config.json["dynamic_resources"] =
            json!({"cds_config": {"path_config_source": {"path": at("clusters.json")}}});
        config.manager()["route_config"]["validate_clusters"] = false.into();
        config.cluster("upstream", upstream.address);
        for (route, cluster) in config.routes().iter_mut().zip(["payments", "notes"]) {
            route["route"]["cluster"] = cluster.into();
        }
    })
    .await;
    until("Envoy has a token", async || stack.envoy.admin("/stats").await.contains("token_fetched: 1")).await;

    assert_eq!(secrets_sent(&stack.url("a/payments"), &upstream).await, ["x-api-key: s3cr3t-key"]);
    assert_eq!(secrets_sent(&stack.url("a/notes"), &upstream).await, ["authorization: Bearer s3cr3t-token"]);
    assert_eq!(secrets_sent(&stack.url("a/plain"), &upstream).await, [""; 0]);
    stack.envoy.audited(json!({"server": "plain"})).await;
    let dump = stack.envoy.admin("/config_dump").await;
    assert!(dump.contains("[redacted]"));
    for place in [dump, stack.envoy.process.stdout(), stack.envoy.process.stderr()] {
        assert!(!place.contains(MARK), "{place}");
    }
}
