//! Credentials for upstreams, under `toolgate up` and in plain Envoy.

use std::collections::HashMap;
use std::path::Path;

use serde_json::{Value, json};
use toolgate_policy::Sha256;
use toolgate_tests::apiserver::documents;
use toolgate_tests::client::{self, Reply, call, request, send};
use toolgate_tests::manifests::{AS_USER, grant, server, session, text};
use toolgate_tests::process::Process;
use toolgate_tests::stack::Stack;
use toolgate_tests::upstream::{Seen, Upstream, whole};
use toolgate_tests::{envoy, replace_file, repo, until};

use crate::run::{PAYMENTS, Ran, command, saved, up};

/// Every secret and token here has this in it, so one search finds any of them.
const MARK: &str = "s3cr3t";

fn policy(ids: &[&str]) -> Vec<Value> {
    ids.iter().flat_map(|id| [server(id, json!({})), grant(id, &id.replace('/', "-"), json!({}))]).collect()
}

fn observing(ids: &[&str]) -> Vec<Value> {
    ids.iter().map(|id| server(id, json!({"policy": {"mode": "observe"}}))).collect()
}

/// Whether the one request that has arrived holds a secret.
fn got_a_secret(upstream: &Upstream) -> bool {
    let [seen] = &upstream.take()[..] else { panic!("not one request") };
    format!("{seen:?}").contains(MARK)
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

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux")]
async fn each_upstream_gets_its_own_credential_and_nothing_else_holds_one() {
    check_each_kind_of_credential(None).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(
    any(other_envoy, not(target_os = "linux")),
    ignore = "needs Linux and the pinned Envoy: the oldest cannot ask for a resource"
)]
async fn a_token_is_asked_for_the_resource_that_is_given() {
    check_each_kind_of_credential(Some("https://notes.example.test/mcp")).await;
}

async fn check_each_kind_of_credential(resource: Option<&str>) {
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
    let objects = [observing(&["a/payments", "a/notes"]), policy(&["a/plain"])].concat();
    let stack = Stack::start_with(&objects, &[], |config| {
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
    for server in ["a/payments", "a/notes"] {
        assert_eq!(stack.send(server, &[], call("read_note")).await.outcome(), "200");
        assert!(!got_a_secret(&upstream), "{server}");
    }
    stack.envoy.audited(json!({"server": "plain"})).await;
    let dump = stack.envoy.admin("/config_dump").await;
    assert!(dump.contains("[redacted]"));
    for place in [dump, stack.envoy.process.stdout(), stack.envoy.process.stderr()] {
        assert!(!place.contains(MARK), "{place}");
    }
}

/// The half of `envoy/credentials/envoy-gateway.yaml` that is Envoy's: the route as Envoy Gateway translates it.
#[tokio::test(flavor = "multi_thread")]
async fn the_headers_of_the_route_for_envoy_gateway_keep_the_key_from_an_anonymous_caller() {
    let shipped = documents(&std::fs::read_to_string(repo("envoy/credentials/envoy-gateway.yaml")).unwrap());
    let injection = &shipped[0]["spec"]["credentialInjection"];
    let rule = &shipped[1]["spec"]["rules"][0];
    let set = &rule["filters"][1]["requestHeaderModifier"]["set"][0];
    let removed = &rule["backendRefs"][0]["filters"][0]["requestHeaderModifier"]["remove"];
    let extension = |name: &str| format!("type.googleapis.com/envoy.extensions.{name}");
    let injector = json!({"name": "injector", "typed_config": {
        "@type": extension("filters.http.credential_injector.v3.CredentialInjector"),
        "overwrite": injection["overwrite"],
        "credential": {"name": "key", "typed_config": {
            "@type": extension("http.injected_credentials.generic.v3.Generic"),
            "header": injection["header"],
            "credential": {"name": "key"},
        }},
    }});
    let codec = json!({"name": "codec", "typed_config": {"@type": extension("filters.http.upstream_codec.v3.UpstreamCodec")}});
    let stack = Stack::start_with(&observing(&["a/payments"]), &[], |config| {
        config.json["static_resources"]["secrets"] =
            json!([{"name": "key", "generic_secret": {"secret": {"inline_string": "s3cr3t-key"}}}]);
        config.clusters().last_mut().unwrap()["typed_extension_protocol_options"] =
            json!({"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": {
                "@type": extension("upstreams.http.v3.HttpProtocolOptions"),
                "explicit_http_config": {"http_protocol_options": {}},
                "http_filters": [injector, codec],
            }});
        let route = &mut config.routes()[0];
        route["request_headers_to_add"] = json!([
            {"header": {"key": set["name"], "value": set["value"]}, "append_action": "OVERWRITE_IF_EXISTS_OR_ADD"},
        ]);
        let backend = json!({"name": "upstream", "weight": 1, "request_headers_to_remove": removed});
        route["route"] = json!({"weighted_clusters": {"clusters": [backend]}});
    })
    .await;
    assert_eq!(secrets_sent(&stack.url("a/payments"), &stack.upstream).await, ["x-api-key: s3cr3t-key"]);
    for headers in [&[][..], &[("x-api-key", "own")]] {
        assert_eq!(stack.send("a/payments", headers, call("read_note")).await.outcome(), "200");
        assert_eq!(stack.upstream.take()[0].header("x-api-key"), Some("anonymous"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_is_forwarded_with_no_identity_gets_no_credential() {
    let upstream = Upstream::start().await;
    let watched = json!({"policy": {"mode": "observe"}, "auth": {"sessionKeys": true}});
    let keyed = |name: &str, field: &str, value: Value| {
        session("a/watched", name, json!({"keyHash": Sha256::of(format!("tgk_{name}")), field: value}))
    };
    let policy = saved(text(&[
        server("a/watched", watched),
        keyed("live", "revoked", json!(false)),
        keyed("revoked", "revoked", json!(true)),
        keyed("expired", "expiresAt", json!("2020-01-01T00:00:00Z")),
        server("a/calls", json!({"policy": {"enforceOn": "call_tool"}})),
    ]));
    let key = saved("s3cr3t-key");
    let target = upstream.url("/mcp");
    let flags = ["watched", "calls"]
        .map(|name| format!("--upstream {name}={target} --upstream-secret {name}=file:{key}"));
    let (_process, base) = up(&format!("-f {policy} {}", flags.join(" "))).await;

    let ping = request("ping", json!({}));
    for (name, headers, body, is_identified) in [
        ("watched", &[AS_USER][..], call("drop_notes"), true),
        ("watched", &[("authorization", "Bearer tgk_live")], call("read_note"), true),
        ("watched", &[], call("read_note"), false),
        ("watched", &[], json!("no message"), false),
        ("watched", &[AS_USER, AS_USER], call("read_note"), false),
        ("watched", &[("authorization", "Bearer tgk_unknown")], call("read_note"), false),
        ("watched", &[("authorization", "Bearer tgk_revoked")], call("read_note"), false),
        ("watched", &[("authorization", "Bearer tgk_expired")], call("read_note"), false),
        ("calls", &[AS_USER], ping.clone(), true),
        ("calls", &[], ping, false),
    ] {
        let reply = send(&format!("{base}/{name}/mcp"), headers, &body).await;
        assert_eq!(reply.outcome(), "200", "{name} {headers:?} {body}");
        assert_eq!(got_a_secret(&upstream), is_identified, "{name} {headers:?} {body}");
    }
    for method in [http::Method::GET, http::Method::DELETE, http::Method::PUT, http::Method::OPTIONS] {
        Reply::to(client::http1().request(method.clone(), format!("{base}/watched/mcp"))).await;
        assert!(!got_a_secret(&upstream), "{method}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_secret_with_no_name_serves_neither_of_two_servers() {
    let upstream = Upstream::start().await;
    let policy = saved(text(&policy(&["a/first", "a/second"])));
    let key = saved("s3cr3t-key");
    let (mut process, base) =
        up(&format!("-f {policy} --upstream {} --upstream-secret file:{key}", upstream.url("/mcp"))).await;
    for name in ["first", "second"] {
        let reply = send(&format!("{base}/{name}/mcp"), &[AS_USER], call("read_note")).await;
        assert_eq!(reply.status, 404, "{name}");
        let remark = process.line_with(&format!("a/{name} is not served")).await;
        assert!(remark.ends_with(&format!("give --upstream a/{name}=URL")), "{remark}");
    }
    assert!(upstream.take().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_secret_stays_with_its_server_when_another_joins_or_replaces_it() {
    for (name, later) in [("", "a/second"), ("first=", "b/first")] {
        let upstream = Upstream::start().await;
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("policy.yaml");
        let key = saved("s3cr3t-key");
        let first = policy(&["a/first"]);
        let second = [server(later, json!({"ingressPath": "/later/mcp"})), grant(later, "g", json!({}))];
        replace_file(&file, text(&first));
        let flags = format!("--upstream {name}{} --upstream-secret file:{key}", upstream.url("/mcp"));
        let (mut process, base) = up(&format!("-f {} {flags}", file.display())).await;
        let status = async |path: &str| {
            send(&format!("{base}/{path}/mcp"), &[AS_USER], call("read_note")).await.status
        };

        replace_file(&file, text(&[&first[..], &second].concat()));
        assert!(process.line_with(&format!("{later} is not served")).await.contains("is a/first's"));
        assert_eq!([status("later").await, status("first").await], [404, 200]);
        assert!(got_a_secret(&upstream));

        replace_file(&file, text(&second));
        until("the first server is gone", async || status("first").await == 404).await;
        // The routes are written anew for each change, so a remark on a further one shows that they have been.
        replace_file(&file, text(&[&second[..], &policy(&["c/third"])].concat()));
        process.line_with("c/third is not served").await;
        upstream.take();
        assert_eq!(status("later").await, 404);
        assert!(upstream.take().is_empty() && !process.stderr().contains(&format!("{later} is at")));
    }
}
