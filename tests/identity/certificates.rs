//! Identity from the peer's SPIFFE ID: in a certificate, or in Istio's filter state.

use std::net::IpAddr;

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyUsagePurpose};
use reqwest::{Certificate, Client, Identity};
use serde_json::{Value, json};
use toolgate_tests::client::{self, Reply, call};
use toolgate_tests::envoy::Config;
use toolgate_tests::manifests::{AS_USER, USER, grant, merged, session};
use toolgate_tests::pki::Authority;
use toolgate_tests::stack::Stack;

use crate::bearer::granted;
use crate::headers::{FORGED, last_identity_seen};

const SESSION: &str = "spiffe://example.test/ns/a/session/s-1";
const WORKLOAD: &str = "spiffe://example.test/ns/b/sa/agent";
const GATEWAY: &str = "spiffe://example.test/ns/b/sa/gateway";
/// The client's address picks the filter chain. This one is as `docs/concepts/identity.md` gives it.
const STRICT: &str = "127.0.0.1";
/// Verifies certificates, and resumes TLS sessions as Envoy does by default.
const RESUMING: &str = "127.0.0.2";
/// Lets any certificate through.
const LAX: &str = "127.0.0.3";
/// After a reply to this, a client connects again and offers to resume its TLS session.
const CLOSE: (&str, &str) = ("connection", "close");

fn policy(revoked: bool) -> Vec<Value> {
    let auth = json!({"mode": "mtls", "trustDomain": "example.test"});
    let more = vec![
        grant("a/notes", "workload", json!({"subject": {"agentID": WORKLOAD}})),
        session("a/notes", "s-1", json!({"revoked": revoked})),
        session("a/notes", "ended", json!({"expiresAt": "2020-01-01T00:00:00Z"})),
        session("a/calls", "elsewhere", json!({})),
    ];
    [
        granted("a/notes", json!({"auth": auth})),
        granted("a/calls", json!({"auth": auth, "policy": {"enforceOn": "call_tool"}})),
        granted("a/typed", json!({})),
        more,
    ]
    .concat()
}

/// The peer, the server that it calls while it claims to be [`USER`], and the outcome.
const CASES: [(Option<&str>, &str, &str); 15] = [
    (Some(SESSION), "a/notes", "200"),
    (Some(WORKLOAD), "a/notes", "200"),
    (Some(GATEWAY), "a/notes", "403 no_matching_grant"),
    (None, "a/notes", "401 missing_client_certificate"),
    (Some("spiffe://other.test/ns/a/session/s-1"), "a/notes", "401 invalid_spiffe_identity"),
    (Some("spiffe://example.test.other.test/ns/b/sa/agent"), "a/notes", "401 invalid_spiffe_identity"),
    (Some("spiffe://example.test/ns/b/session/s-1"), "a/notes", "401 invalid_spiffe_identity"),
    (Some("spiffe://example.test/ns/b/../a/session/s-1"), "a/notes", "401 invalid_spiffe_identity"),
    (Some("https://example.test/ns/a/session/s-1"), "a/notes", "401 invalid_spiffe_identity"),
    (Some("spiffe://example.test/ns/a/session/unknown"), "a/notes", "401 session_not_found"),
    (Some("spiffe://example.test/ns/a/session/elsewhere"), "a/notes", "401 session_not_found"),
    (Some("spiffe://example.test/ns/a/session/ended"), "a/notes", "401 session_expired"),
    (Some(GATEWAY), "a/typed", "200"),
    (Some(WORKLOAD), "a/typed", "401 untrusted_source"),
    (None, "a/typed", "401 untrusted_source"),
];

fn serve_tls(config: &mut Config, authority: &Authority) {
    // The chains are copies, so they have to name the module before the harness fills in the first.
    let module = authority.file().with_file_name("filter.wasm");
    std::fs::write(&module, policy_sync::MODULE).unwrap();
    config.plugin().unwrap()["vm_config"]["code"]["local"]["filename"] = json!(module);
    let (certificate, key) = authority.issue(&[]);
    let plain = config.listener()["filter_chains"][0].take();
    let chains = [STRICT, RESUMING, LAX].map(|source| {
        let tls = json!({
            "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext",
            "require_client_certificate": false,
            "disable_stateless_session_resumption": source == STRICT,
            "disable_stateful_session_resumption": source == STRICT,
            "common_tls_context": {
                "tls_certificates": [{
                    "certificate_chain": {"inline_string": certificate.pem()},
                    "private_key": {"inline_string": key.serialize_pem()},
                }],
                "validation_context": {
                    "trusted_ca": {"filename": authority.file()},
                    "trust_chain_verification": if source == LAX { "ACCEPT_UNTRUSTED" } else { "VERIFY_TRUST_CHAIN" },
                },
            },
        });
        merged(plain.clone(), json!({
            "filter_chain_match": {"source_prefix_ranges": [{"address_prefix": source, "prefix_len": 32}]},
            "transport_socket": {"name": "envoy.transport_sockets.tls", "typed_config": tls},
        }))
    });
    config.listener()["filter_chains"] = json!(chains);
}

struct Listener {
    stack: Stack,
    authority: Authority,
}

impl Listener {
    async fn start(peer_identity: &str) -> Self {
        let authority = Authority::new();
        let stack = Stack::start_with(&policy(false), &[], |config| {
            config.set("trustedPeers", json!([GATEWAY])).set("peerIdentity", peer_identity.into());
            serve_tls(config, &authority);
        })
        .await;
        Self { stack, authority }
    }

    fn client(&self, from: &str, certificate: Option<(rcgen::Certificate, rcgen::KeyPair)>) -> Client {
        let mut builder =
            client::builder().local_address(from.parse::<IpAddr>().unwrap()).pool_max_idle_per_host(1);
        if let Some((certificate, key)) = certificate {
            builder = builder
                .identity(Identity::from_pem((certificate.pem() + &key.serialize_pem()).as_bytes()).unwrap());
        }
        builder
            .tls_certs_only([Certificate::from_pem(self.authority.pem().as_bytes()).unwrap()])
            .build()
            .unwrap()
    }

    fn holder(&self, from: &str, uri: Option<&str>) -> Client {
        self.client(from, uri.map(|uri| self.authority.issue(&[uri])))
    }

    fn url(&self, server: &str) -> String {
        self.stack.url(server).replace("http:", "https:")
    }

    async fn call(&self, client: &Client, server: &str, headers: &[(&str, &str)]) -> Reply {
        Reply::to(client::post(client, &self.url(server), headers).json(&call("read_note"))).await
    }

    async fn every_case_holds_on_a_second_connection_too(&self, from: &str) {
        for (uri, server, expected) in CASES {
            let client = self.holder(from, uri);
            for _ in 0..2 {
                assert_eq!(
                    self.call(&client, server, &[AS_USER, CLOSE]).await.outcome(),
                    expected,
                    "{uri:?} at {server}"
                );
            }
        }
        let forger = self.client(from, Some(Authority::new().issue(&[SESSION])));
        assert!(forger.get(self.url("a/notes")).send().await.is_err());
    }

    async fn a_certificate_that_envoy_did_not_verify_counts_for_nothing(&self) {
        for (uri, server, refusal) in [
            (SESSION, "a/notes", "401 missing_client_certificate"),
            (GATEWAY, "a/typed", "401 untrusted_source"),
        ] {
            let (forger, resumer) =
                (self.client(LAX, Some(Authority::new().issue(&[uri]))), self.holder(RESUMING, Some(uri)));
            assert_eq!(self.call(&resumer, server, &[AS_USER, CLOSE]).await.outcome(), "200");
            for client in [&forger, &forger, &resumer] {
                let reply = self.call(client, server, &[AS_USER, CLOSE]).await;
                assert_eq!(reply.outcome(), refusal);
                assert!(reply.body.contains("untrusted, or the TLS session was resumed"), "{reply:?}");
            }
        }
    }

    async fn envoy_is_at_least(&self, minor_version: u32) -> bool {
        let info: Value = serde_json::from_str(&self.stack.envoy.admin("/server_info").await).unwrap();
        info["version"].as_str().unwrap().split('.').nth(1).unwrap().parse::<u32>().unwrap() >= minor_version
    }
}

#[tokio::test]
async fn a_verified_certificate_is_its_session_or_its_workload() {
    let listener = Listener::start("certificate").await;
    listener.every_case_holds_on_a_second_connection_too(STRICT).await;
    if listener.envoy_is_at_least(40).await {
        listener.a_certificate_that_envoy_did_not_verify_counts_for_nothing().await;
    }
    for certificate in [None, Some(listener.authority.issue(&[]))] {
        let bodiless = Reply::to(listener.client(STRICT, certificate).get(listener.url("a/calls"))).await;
        assert_eq!(bodiless.outcome(), "401 missing_client_certificate");
    }

    let [of_session, of_workload] = [SESSION, WORKLOAD].map(|uri| listener.holder(STRICT, Some(uri)));
    assert_eq!(listener.call(&of_session, "a/notes", &FORGED).await.outcome(), "200");
    assert_eq!(
        last_identity_seen(&listener.stack),
        ["x-mcp-agent-session: s-1", &format!("x-mcp-human-id: {USER}")]
    );
    assert_eq!(listener.call(&of_workload, "a/notes", &FORGED).await.outcome(), "200");
    assert_eq!(last_identity_seen(&listener.stack), [format!("x-mcp-agent-id: {WORKLOAD}")]);

    // The connections stay open.
    listener.stack.set_policy(&policy(true)).await;
    for headers in [&[][..], &FORGED] {
        assert_eq!(listener.call(&of_session, "a/notes", headers).await.outcome(), "401 session_revoked");
    }
    assert_eq!(listener.call(&of_workload, "a/notes", &[]).await.outcome(), "200");
}

#[tokio::test]
async fn a_listener_that_is_relied_on_may_resume_sessions() {
    Listener::start("listener").await.every_case_holds_on_a_second_connection_too(RESUMING).await;
}

#[tokio::test]
async fn a_certificate_with_two_uris_or_that_may_sign_others_names_nobody() {
    use KeyUsagePurpose::{CrlSign, DigitalSignature, KeyCertSign, KeyEncipherment};
    let listener = Listener::start("listener").await;
    // An older Envoy shows the filter only the first URI.
    let sees_all = listener.envoy_is_at_least(40).await;
    let kinds = [
        (None, IsCa::ExplicitNoCa, vec![DigitalSignature, KeyEncipherment], None),
        (Some(SESSION), IsCa::NoCa, vec![], Some("more than one URI")),
        (Some("https://example.test/"), IsCa::NoCa, vec![], Some("more than one URI")),
        (None, IsCa::Ca(BasicConstraints::Unconstrained), vec![], Some("is a CA's")),
        (None, IsCa::Ca(BasicConstraints::Constrained(0)), vec![DigitalSignature], Some("is a CA's")),
        (None, IsCa::ExplicitNoCa, vec![DigitalSignature, KeyCertSign], Some("may sign")),
        (None, IsCa::ExplicitNoCa, vec![DigitalSignature, CrlSign], Some("may sign")),
    ];
    for (second_uri, is_ca, key_usages, cause) in kinds {
        for (uri, server, refusal) in [
            (WORKLOAD, "a/notes", "401 invalid_spiffe_identity"),
            (GATEWAY, "a/typed", "401 untrusted_source"),
        ] {
            let mut parameters = CertificateParams::new(["agent.example.test".to_owned()]).unwrap();
            parameters.is_ca = is_ca;
            parameters.key_usages = key_usages.clone();
            let uris = Vec::from_iter([uri].into_iter().chain(second_uri));
            let client = listener.client(RESUMING, Some(listener.authority.issue_with(parameters, &uris)));
            // The second call is on a resumed TLS session.
            for _ in 0..2 {
                let reply = listener.call(&client, server, &[AS_USER, CLOSE]).await;
                let outcome = (reply.outcome(), listener.stack.upstream.take().len());
                match cause.filter(|_| sees_all) {
                    Some(cause) => {
                        assert_eq!(outcome, (refusal.to_owned(), 0), "{uris:?} {is_ca:?} {key_usages:?}");
                        assert!(reply.body.contains(cause), "{reply:?}");
                    }
                    None => assert_eq!(outcome, ("200".to_owned(), 1), "{reply:?}"),
                }
            }
        }
    }
}

#[tokio::test]
async fn on_a_waypoint_the_peer_comes_from_istios_filter_state() {
    // Stands in for Istio, which sets this from the tunnel's certificate.
    let istio = json!({"name": "peer", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config",
        "on_request_headers": [{
            "object_key": "io.istio.peer_principal",
            "factory_key": "envoy.string",
            "format_string": {"omit_empty_values": true, "text_format_source": {"inline_string": "%REQ(x-peer)%"}},
            "skip_if_empty": true,
        }],
    }});
    let stack = Stack::start_with(&policy(false), &[], |config| {
        config.set("peerIdentity", "istio".into()).set("trustedPeers", json!([GATEWAY]));
        config.without_buffer().filters().insert(0, istio);
    })
    .await;
    for (uri, server, expected) in CASES {
        let headers: Vec<_> = uri.map(|uri| ("x-peer", uri)).into_iter().chain([AS_USER]).collect();
        assert_eq!(
            stack.send(server, &headers, call("read_note")).await.outcome(),
            expected,
            "{uri:?} at {server}"
        );
    }
}
