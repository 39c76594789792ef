//! How policy-sync finds an issuer's keys, and what it will not fetch.

use std::process::Command;

use serde_json::{Value, json};
use toolgate_tests::manifests::{self, grant, merged, server};
use toolgate_tests::pki::Authority;
use toolgate_tests::process::Process;
use toolgate_tests::stack::Stack;
use toolgate_tests::sync::PolicySync;
use toolgate_tests::tokens::jwks;
use toolgate_tests::{repo, tool, until};

use crate::bearer::*;
use crate::issuer::{Issuer, Page};

/// Each issuer's path, and the one place that has its metadata.
const FOUND: [(&str, &str); 5] = [
    ("", "/.well-known/oauth-authorization-server"),
    ("/rfc/8414", "/.well-known/oauth-authorization-server/rfc/8414"),
    ("/realms/a", "/realms/a/.well-known/openid-configuration"),
    ("/inserted", "/.well-known/openid-configuration/inserted"),
    ("/slash/", "/slash/.well-known/openid-configuration"),
];

async fn accepts(stack: &Stack, server: &str, issuer: String) {
    let token = token(json!({"iss": issuer}));
    until(&format!("{issuer} is accepted"), async || read_note(stack, server, &token).await.status == 200)
        .await;
}

#[tokio::test]
async fn keys_are_found_over_https_within_the_guards() {
    let authority = Authority::new();
    let (issuer, elsewhere) = (Issuer::https(&authority).await, Issuer::https(&authority).await);
    let unusable = [
        json!({"kty": "oct", "kid": "key-1", "k": "AAAA"}),
        json!({"kty": "RSA", "kid": "key-1", "n": "AQAB", "e": "AQAB"}),
        json!({"kty": "AKP", "kid": "future"}),
        json!(null),
        merged(KEY.jwk(), json!({"kid": "encrypts", "use": "enc"})),
    ];
    issuer.put("/keys", Page::Json(json!({"keys": ([&unusable[..], &[KEY.jwk()]].concat())}).to_string()));
    elsewhere.put("/keys", Page::Json(jwks(&[&KEY])));
    issuer.put("/moved", Page::Redirect(issuer.url("/keys")));
    issuer.describe("/mixed-up/.well-known/openid-configuration", "/realms/a");
    let failing = [
        ("away", Page::Redirect(elsewhere.url("/keys")), "redirects to another host"),
        ("loop", Page::Redirect(issuer.url("/loop")), "redirects too often"),
        ("huge", Page::Json(jwks(&[&KEY]) + &" ".repeat(1 << 20)), "limit of 1 MiB"),
        ("hang", Page::Hang, "no answer within 5 s"),
        ("page", Page::Json("<html>".to_owned()), "not JSON"),
    ];

    let mut objects = granted("a/moved", issuer.trusted("/moved", Some("/moved")));
    objects.extend(granted("a/mixed-up", issuer.trusted("/mixed-up", None)));
    for (at, (path, metadata)) in FOUND.into_iter().enumerate() {
        issuer.describe(metadata, path);
        objects.extend(granted(&format!("found/n{at}"), issuer.trusted(path, None)));
    }
    for (name, page, _) in &failing {
        let path = format!("/{name}");
        issuer.put(&path, page.clone());
        objects.extend(granted(&format!("a/{name}"), issuer.trusted(&path, Some(&path))));
    }
    let ca = authority.file();
    let mut stack = Stack::start_with(&objects, &["--issuer-ca", ca.to_str().unwrap()], |config| {
        config.route("/a/prompt", "upstream", Some("a/prompt"));
    })
    .await;

    accepts(&stack, "a/moved", issuer.url("/moved")).await;
    for (at, (path, _)) in FOUND.into_iter().enumerate() {
        accepts(&stack, &format!("found/n{at}"), issuer.url(path)).await;
    }
    assert_eq!(issuer.asked("//"), 0);
    let encrypting = KEY.relabelled("RS256", "encrypts").sign(&claims(json!({"iss": issuer.url("")})));
    assert_invalid(&read_note(&stack, "found/n0", &encrypting).await, "unknown key");

    let causes = failing.iter().map(|(name, _, cause)| (*name, *cause));
    for (name, cause) in causes.chain([("mixed-up", "metadata of another issuer")]) {
        let path = format!("/{name}");
        let trouble = issuer.trouble(&mut stack.sync.process, &path).await;
        assert!(trouble.contains(cause), "{trouble}");
        let reply = read_note(&stack, &format!("a/{name}"), &token(json!({"iss": issuer.url(&path)}))).await;
        assert_eq!(reply.outcome(), "503 policy_unavailable", "{name}");
    }
    assert_eq!(elsewhere.asked("/"), 0);
    slow_issuers_delay_no_other(&stack, &issuer).await;
}

/// Taken in turn, these would need longer than a test waits.
async fn slow_issuers_delay_no_other(stack: &Stack, issuer: &Issuer) {
    let paths: Vec<_> = (0..30).map(|n| format!("/slow/{n}/keys")).collect();
    let mut objects = Vec::new();
    for (at, path) in paths.iter().enumerate() {
        issuer.put(path, Page::Hang);
        objects.push(server(&format!("slow/n{at}"), issuer.trusted(path, Some(path))));
    }
    stack.set_policy(&objects).await;
    until("every slow issuer is asked", async || paths.iter().all(|path| issuer.asked(path) > 0)).await;
    objects.extend(granted("a/prompt", issuer.trusted("/prompt", Some("/keys"))));
    stack.set_policy(&objects).await;
    accepts(stack, "a/prompt", issuer.url("/prompt")).await;
}

#[tokio::test]
async fn plain_http_and_an_unknown_authority_are_refused() {
    let authority = Authority::new();
    let (plain, secure) = (Issuer::plain().await, Issuer::https(&authority).await);
    let stranger = Issuer::https(&Authority::new()).await;
    let downgrade = json!({"issuer": secure.url(""), "jwks_uri": plain.url("/keys")});
    secure.put("/.well-known/openid-configuration", Page::Json(downgrade.to_string()));
    let cases =
        [(&plain, "--allow-http-issuers"), (&secure, "--allow-http-issuers"), (&stranger, "certificate")];
    let servers = cases
        .iter()
        .enumerate()
        .map(|(at, (issuer, _))| server(&format!("a/n{at}"), issuer.trusted("", None)));
    let (ca, policy) = (authority.file(), tempfile::NamedTempFile::with_suffix(".yaml").unwrap());
    std::fs::write(&policy, manifests::text(&servers.collect::<Vec<_>>())).unwrap();
    let mut sync = PolicySync::start(["--files".as_ref(), policy.path(), "--issuer-ca".as_ref(), &ca]).await;
    for (issuer, cause) in cases {
        let trouble = issuer.trouble(&mut sync.process, "").await;
        assert!(trouble.contains(cause), "{trouble}");
    }
    assert_eq!((plain.asked("/"), stranger.asked("/")), (0, 0));
}

#[tokio::test]
async fn an_sdk_client_signs_in_at_a_listed_issuer_and_no_other_issuer_counts() {
    let node = |script: &str| {
        let mut command = Command::new(tool("bin/node"));
        command.arg(repo("tests/peers").join(script)).args([
            "--client-id",
            "agent-1",
            "--client-secret",
            "made-up",
        ]);
        command
    };
    let mut provider = Process::spawn(node("oidc-server.mjs").args(["--scope", "notes"]));
    let mut everything =
        Process::spawn(Command::new(tool("bin/node")).arg(repo("tests/peers/everything-server.mjs")));
    let (listed, behind) = (provider.url_after("listening").await, everything.url_after("listening").await);

    let unlisted = Issuer::plain().await;
    unlisted.put("/keys", Page::Json(jwks(&[&KEY])));
    let borrowed = oauth(json!({"issuerURL": listed, "jwks": null, "jwksURI": unlisted.url("/keys")}));
    let mut objects = [
        granted("a/unlisted", unlisted.trusted("", Some("/keys"))),
        granted("a/inline", json!({"auth": oauth(json!({}))})),
        granted("a/borrowed", json!({"auth": borrowed})),
    ]
    .concat();
    let flags = ["--allow-http-issuers", "--allowed-issuers", &listed];
    let stack = Stack::start_with(&objects, &flags, |config| {
        config.cluster("everything", url::Url::parse(&behind).unwrap().socket_addrs(|| None).unwrap()[0]);
        config.route("/a/echo", "everything", Some("a/echo"));
    })
    .await;

    let url = stack.url("a/echo");
    let auth = json!({"mode": "oauth", "issuerURL": listed, "resourceURL": url, "scopes": ["notes"]});
    objects.push(server("a/echo", json!({"auth": auth, "tools": [{"name": "echo", "sideEffect": "read"}]})));
    objects.push(grant("a/echo", "agent", json!({"subject": {"agentID": "agent-1"}})));
    stack.set_policy(&objects).await;
    let unsigned = token(json!({"iss": listed}));
    stack.envoy.everywhere(401, async || read_note(&stack, "a/echo", &unsigned).await.status).await;

    let arguments = [&url, "--tool", "echo", "--arguments", r#"{"message":"hello"}"#];
    let mut client = Process::spawn(node("oauth-client.mjs").args(arguments));
    assert!(client.wait().await.success());
    let report: Value = serde_json::from_str(&client.stdout()).unwrap();
    assert_eq!(report["call"], json!({"is_error": false, "text": "Echo: hello"}), "{report}");
    assert_eq!((&report["claims"]["aud"], &report["claims"]["scope"]), (&json!(url), &json!("notes")));
    let exchanges = report["exchanges"].as_array().unwrap();
    let steps: Vec<_> = exchanges
        .iter()
        .map(|step| (step["url"].as_str().unwrap(), step["status"].as_u64().unwrap()))
        .collect();
    let metadata = stack.envoy.url("/.well-known/oauth-protected-resource/a/echo/mcp");
    assert_eq!(steps[..2], [(&*url, 401), (&metadata, 200)]);
    assert!(steps.contains(&(&format!("{listed}/token"), 200)), "{steps:?}");

    for (server, issuer) in
        [("a/unlisted", &*unlisted.url("")), ("a/inline", ISSUER), ("a/borrowed", &listed)]
    {
        assert_invalid(&read_note(&stack, server, &token(json!({"iss": issuer}))).await, "issuer");
    }
    assert_eq!(unlisted.asked("/"), 0);
    assert_no_token_is_logged(&stack, "a/echo").await;
}
