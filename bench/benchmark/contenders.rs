//! The other ways to do the job in Envoy. Each lets the same callers, in their sessions, call the same
//! tool, and writes an audit line with the same fields.

use std::net::SocketAddr;

use serde_json::{Value, json};
use toolgate_tests::envoy::Config;

use crate::policy::{SMALL, session_name, user};

pub const ISSUER: &str = "https://idp.example.test";
pub const AUDIENCE: &str = "https://mcp.example.test/mcp";
const MCP: &str = "envoy.filters.http.mcp";

/// No filter but the router.
pub fn bare(mut config: Config) -> Config {
    config.filters().retain(|filter| filter["name"] == "envoy.filters.http.router");
    let header = |name: &str| format!("%REQ(x-mcp-{name})%");
    let line = json!({
        "time": "%START_TIME%", "request_id": "%REQ(x-request-id)%", "server": "notes", "namespace": "team-0", "team_id": "team",
        "human_id": header("human-id"), "agent_id": header("agent-id"), "subject_team_id": header("team-id"), "session_id": header("agent-session"),
        "teams": ["team"], "groups": [], "roles": [], "scopes": [],
        "rpc_method": format!("%DYNAMIC_METADATA({MCP}:method)%"), "tool_name": format!("%DYNAMIC_METADATA({MCP}:params:name)%"),
        "decision": "%RESPONSE_CODE%", "reason": "%RESPONSE_CODE_DETAILS%", "enforced": true, "matched_grant": "grant-0", "matched_session": session_name(0),
        "required_side_effect": "read", "risk_level": "", "required_trust": "low", "admin_trust": "medium", "consented_trust": "medium",
        "effective_trust": "medium", "policy_version": "", "upstream_status": "%RESPONSE_CODE%", "duration_ms": "%DURATION%",
    });
    config.manager()["access_log"][0]["typed_config"]["log_format"]["text_format_source"]["inline_string"] =
        format!("{line}\n").into();
    config
}

fn with(mut config: Config, name: &str, message: &str, mut settings: Value) -> Config {
    settings["@type"] =
        format!("type.googleapis.com/envoy.extensions.filters.http.{name}.v3.{message}").into();
    let router = config.filters().len() - 1;
    config
        .filters()
        .insert(router, json!({"name": format!("envoy.filters.http.{name}"), "typed_config": settings}));
    config
}

/// One RBAC policy for all the callers, which is the cheapest way to write it.
pub fn mcp_and_rbac(config: Config) -> Config {
    let said = |path: &[&str], value: &str| {
        let path: Vec<_> = path.iter().map(|key| json!({"key": key})).collect();
        json!({"sourced_metadata": {"metadata_matcher": {"filter": MCP, "path": path, "value": {"string_match": {"exact": value}}}}})
    };
    let header = |name: &str, value: &str| json!({"header": {"name": format!("x-mcp-{name}"), "string_match": {"exact": value}}});
    let caller = |n| json!({"and_ids": {"ids": [{"direct_remote_ip": {"address_prefix": "127.0.0.0", "prefix_len": 8}}, header("human-id", &user(n)), header("agent-id", "agent"), header("team-id", "team"), header("agent-session", &session_name(n))]}});
    let policy = json!({
        "permissions": [{"and_rules": {"rules": [said(&["method"], "tools/call"), said(&["params", "name"], "read_note")]}}],
        "principals": (0..SMALL.sessions).map(caller).collect::<Vec<_>>(),
    });
    let config = with(
        config,
        "mcp",
        "Mcp",
        json!({"traffic_mode": "REJECT_NO_MCP", "max_request_body_size": 4 << 20}),
    );
    with(config, "rbac", "RBAC", json!({"rules": {"action": "ALLOW", "policies": {"grants": policy}}}))
}

/// With its cache of verified tokens on. Like toolgate, it drops the token and sets the identity headers.
pub fn jwt_authn(config: Config, jwks: &str) -> Config {
    let headers = [("human-id", "sub"), ("agent-id", "azp"), ("team-id", "team_id")]
        .map(|(name, claim)| json!({"header_name": format!("x-mcp-{name}"), "claim_name": claim}));
    let provider = json!({"issuer": ISSUER, "audiences": [AUDIENCE], "local_jwks": {"inline_string": jwks}, "jwt_cache_config": {"jwt_cache_size": 1000}, "claim_to_headers": headers});
    with(
        config,
        "jwt_authn",
        "JwtAuthentication",
        json!({"providers": {"idp": provider}, "rules": [{"match": {"prefix": "/"}, "requires": {"provider_name": "idp"}}]}),
    )
}

/// The service's own CPU time is not counted.
pub fn ext_authz(mut config: Config, service: SocketAddr) -> Config {
    config.cluster("authz", service);
    let settings = json!({
        "http_service": {"server_uri": {"uri": format!("http://{service}"), "cluster": "authz", "timeout": "10s"}},
        "allowed_headers": {"patterns": [{"prefix": "x-mcp-"}]},
        "with_request_body": {"max_request_bytes": 4 << 20, "pack_as_bytes": true},
    });
    with(config, "ext_authz", "ExtAuthz", settings)
}

/// The shipped set-up with `floor.wat` in place of the filter. It allows everything. `extras` are the words of the
/// optional lines to keep.
pub fn floor(mut config: Config, extras: &[&str]) -> Config {
    let is_kept = |line: &&str| line.split_once(";; ").is_none_or(|(_, word)| extras.contains(&word));
    let lines = include_str!("floor.wat").lines().filter(is_kept);
    config.module = wat::parse_str(Vec::from_iter(lines).join("\n")).unwrap().leak();
    config
}
