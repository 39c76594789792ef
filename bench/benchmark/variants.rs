//! The names of the contenders, and for each of toolgate's, its policy and its requests.

use serde_json::{Value, json};
use toolgate_policy::Sha256;
use toolgate_tests::client::request;
use toolgate_tests::manifests::grant;
use toolgate_tests::tokens::{Signer, jwks};

use crate::contenders::{AUDIENCE, ISSUER};
use crate::policy::{self, ONE_SERVER, SCALE, SMALL, Size, call_body, server_id, session_name, user};

pub const BARE: &str = "bare Envoy";
pub const TOOLGATE: &str = "toolgate";
pub const NATIVE: &str = "mcp + rbac";
pub const FLOOR: &str = "floor";
pub const EXT_AUTHZ: &str = "ext_authz";
pub const OAUTH: &str = "toolgate, OAuth";
pub const JWT: &str = "jwt_authn + mcp + rbac";
pub const LEAN: &str = "toolgate, leanest settings";
pub const SPREAD: &str = "toolgate at scale";
pub const PACKED: &str = "toolgate at scale, one server";
pub const OTHER: &str = "toolgate, other module";
pub const BOUND: &str = "toolgate, bound MCP session";
pub const UNBOUND: &str = "toolgate, unbound MCP session";
pub const BOUND_SDK: &str = "toolgate, bound, with Accept-Encoding";
pub const UNBOUND_SDK: &str = "toolgate, unbound, with Accept-Encoding";
pub const BOUND_FLOOR: &str = "floor, bound MCP session";
pub const UNBOUND_FLOOR: &str = "floor, unbound MCP session";
pub const KEY: &str = "toolgate, session key";
pub const FEW_BY_SUBJECT: &str = "toolgate, 100 sessions by subject";
pub const MANY_BY_SUBJECT: &str = "toolgate, 100,000 sessions by subject";
pub const TEAMS: &str = "toolgate, OAuth, 1,000 MCPTeams";
pub const CLAIMED_TEAMS: &str = "toolgate, OAuth, 1,000 claimed teams";
pub const LIMITED: &str = "toolgate, local limit";
pub const LIMITED_FLOOR: &str = "floor, local limit";
pub const LISTING: &str = "toolgate, listing";
pub const LISTING_FLOOR: &str = "floor, listing";

pub const SMALL_CALL: &str = "0.3 KiB";
pub const LARGE_CALL: &str = "64 KiB";
pub const UNGOVERNED: &str = "Ungoverned";
pub const LIST: &str = "List of 500";
pub const LISTED_TOOLS: usize = 500;

/// The optional parts of `floor.wat` that a contender has. `None` if it is not a floor.
pub fn floor_extras(name: &str) -> Option<&'static [&'static str]> {
    match name {
        FLOOR => Some(&[]),
        LIMITED_FLOOR => Some(&["limit"]),
        LISTING_FLOOR => Some(&["replies", "lists"]),
        BOUND_FLOOR => Some(&["replies", "binding"]),
        UNBOUND_FLOOR => Some(&["replies"]),
        _ => None,
    }
}

/// Whether a contender binds the MCP session that its calls are in. `None` if they are in none.
pub fn binds_its_session(name: &str) -> Option<bool> {
    match name {
        BOUND | BOUND_SDK | BOUND_FLOOR => Some(true),
        UNBOUND | UNBOUND_SDK | UNBOUND_FLOOR => Some(false),
        _ => None,
    }
}

pub fn size_of(name: &str) -> Size {
    match name {
        LEAN | LISTING | LISTING_FLOOR => Size { servers: 1, ..SMALL },
        SPREAD => SCALE,
        PACKED => ONE_SERVER,
        FEW_BY_SUBJECT => Size { servers: 1, grants: 100, sessions: 100 },
        MANY_BY_SUBJECT => Size { servers: 1, grants: 100, sessions: 100_000 },
        _ => SMALL,
    }
}

fn key(session: &str) -> String {
    format!("tgk_{}", &Sha256::of(session).hex()[..43])
}

pub fn objects(name: &str, signer: &Signer) -> Vec<Value> {
    if name == LISTING {
        return policy::half_readable(LISTED_TOOLS);
    }
    let oauth = json!({"mode": "oauth", "issuerURL": ISSUER, "audience": AUDIENCE, "jwks": jwks(&[signer]), "sessionKeys": name == KEY});
    let auth = if [OAUTH, KEY, TEAMS, CLAIMED_TEAMS].contains(&name) { oauth } else { json!({}) };
    let (mut objects, mut sessions) = (Vec::from_iter(size_of(name).objects(&auth)), 0..);
    for object in &mut objects {
        match (name, object["kind"].as_str().unwrap()) {
            (KEY, "MCPAgentSession") => {
                object["spec"]["keyHash"] =
                    Sha256::of(key(&session_name(sessions.next().unwrap()))).hex().into()
            }
            (FEW_BY_SUBJECT | MANY_BY_SUBJECT, "MCPAgentSession") => {
                object["spec"]["subject"]["humanID"] = user(sessions.next().unwrap()).into()
            }
            (FEW_BY_SUBJECT | MANY_BY_SUBJECT, "MCPServer") => {
                object["spec"]["session"]["consent"] = "portal".into()
            }
            (LIMITED, "MCPServer") => {
                object["spec"]["limits"] = json!([{"per": "human", "calls": 1_000_000_000, "every": "1h"}])
            }
            _ => {}
        }
    }
    if [TEAMS, CLAIMED_TEAMS].contains(&name) {
        // A team is delivered only if a server names it.
        let naming = (1..1000).map(|n| {
            grant(
                &server_id(n % 10),
                &format!("for-{n}"),
                json!({"subject": {"teamID": format!("team-{n}")}}),
            )
        });
        objects.extend(policy::teams(if name == TEAMS { 1000 } else { 0 }).chain(naming));
    }
    objects
}

/// The requests that a contender is timed on, or with `tool` set to `drop_notes`, those that it must refuse.
pub fn requests(name: &str, call: &str, tool: &str, signer: &Signer) -> Vec<Vec<u8>> {
    let claims = |n| json!({"iss": ISSUER, "aud": AUDIENCE, "exp": 4_000_000_000_u64, "sub": user(n), "azp": "agent", "team_id": (name != TEAMS).then_some("team"), "scope": "openid notes"});
    let token = |n| if name == KEY { key(&session_name(n)) } else { signer.sign(&claims(n)) };
    let token =
        [OAUTH, JWT, KEY, TEAMS, CLAIMED_TEAMS].contains(&name).then_some(&token as &dyn Fn(usize) -> String);
    if call == LIST && tool != "drop_notes" {
        return vec![SMALL.call(0, &request("tools/list", json!({})).to_string(), None)];
    }
    let (size, body) = (size_of(name), call_body(tool, if call == LARGE_CALL { 64 << 10 } else { 300 }));
    let size = if name == MANY_BY_SUBJECT { size_of(FEW_BY_SUBJECT) } else { size };
    let unsent = match name {
        KEY | FEW_BY_SUBJECT | MANY_BY_SUBJECT => "x-mcp-agent-session",
        _ => "none",
    };
    let adjust = |request: Vec<u8>| {
        let text = String::from_utf8(request).unwrap();
        let text: String = text.split_inclusive("\r\n").filter(|line| !line.starts_with(unsent)).collect();
        // The HTTP clients of the TypeScript, Python and Go SDKs all offer compression.
        let offers_compression = [BOUND_SDK, UNBOUND_SDK].contains(&name);
        let text = match offers_compression {
            true => text.replacen("\r\n", "\r\naccept-encoding: gzip, deflate\r\n", 1),
            false => text,
        };
        let is_ungoverned = call == UNGOVERNED && tool != "drop_notes";
        if is_ungoverned { text.replacen("POST /", "POST /website/", 1) } else { text }.into_bytes()
    };
    size.calls(&body, token).into_iter().map(adjust).collect()
}
