//! Only an access token is taken, a claim that cannot be read is unknown, and scopes mean what the server says.

use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_tests::client::{self, Reply, call, request};
use toolgate_tests::manifests::{USER, grant, object};
use toolgate_tests::stack::Stack;
use toolgate_tests::tokens::jwks;
use toolgate_tests::until;
use toolgate_tests::upstream::{Upstream, whole};

use crate::bearer::*;

const PLAIN: &str = "a/plain";

fn denied_when(name: &str, auth: Value, when: &str) -> Vec<Value> {
    let deny = json!({"targetRef": {"name": name}, "deny": [{"actions": ["call_tool"], "when": when}]});
    let id = format!("a/{name}");
    [granted(&id, json!({"auth": oauth(auth)})), vec![object(Kind::Policy, &id, deny)]].concat()
}

#[tokio::test]
async fn a_token_is_taken_for_just_what_it_says() {
    let keys = Upstream::start().await;
    keys.answer(|seen| {
        let mut reply = whole("application/jwk-set+json", jwks(&[&KEY]));
        if !seen.header("accept").is_some_and(|types| types.contains("application/jwk-set+json")) {
            *reply.status_mut() = http::StatusCode::NOT_ACCEPTABLE;
        }
        reply
    });
    let scoped = json!({
        "ingressHost": "mcp.example.test",
        "tools": [
            {"name": "read_note", "sideEffect": "read", "scopes": ["notes.read"]},
            {"name": "write_note", "sideEffect": "read", "scopes": ["notes.write"]},
        ],
        "auth": oauth(json!({"scopes": ["notes"], "scopeDefinitions": [
            {"name": "notes", "advertiseAs": "api://app/notes"},
            {"name": "notes.read", "advertiseAs": "api://app/notes.read"},
            {"name": "notes.write", "implies": ["notes.read"]},
            {"name": "notes.admin", "implies": ["notes.write", "notes", "notes.admin"]},
        ]})),
    });
    let for_team =
        json!({"subject": {"teamID": "outsiders"}, "toolRules": [{"name": "read_note", "decision": "deny"}]});
    let objects = [
        granted(PLAIN, json!({"auth": oauth(json!({}))})),
        vec![grant(PLAIN, "outsiders", for_team)],
        denied_when("groups", json!({}), "'contractors' in caller.groups"),
        denied_when("raw", json!({}), "has(caller.claims.groups) && 'contractors' in caller.claims.groups"),
        denied_when("roles", json!({"claims": {"roles": "realm.roles"}}), "'temp' in caller.roles"),
        granted("a/scoped", scoped),
        granted("a/picky", json!({"auth": oauth(json!({"jwks": null, "jwksURI": keys.url("/keys")}))})),
    ];
    let stack = Stack::start_with(&objects.concat(), &["--allow-http-issuers"], |_| ()).await;

    a_token_of_another_kind_is_refused(&stack).await;
    a_claim_that_appears_twice_is_refused(&stack).await;
    a_scope_object_for_the_user_or_for_all_is_no_restriction(&stack).await;
    a_deny_applies_where_a_claim_is_unknown(&stack).await;
    scopes_can_imply_others_and_have_other_names(&stack).await;
    let token = token(json!({}));
    until("the keys are fetched", async || read_note(&stack, "a/picky", &token).await.status == 200).await;
}

async fn a_token_of_another_kind_is_refused(stack: &Stack) {
    let typed = |typ: Value| {
        KEY.sign_with_header(&json!({"alg": "RS256", "kid": "key-1", "typ": typ}), &claims(json!({})))
    };
    for typ in [
        "logout+jwt",
        "oauth-id-jag+jwt",
        "application/Logout+JWT",
        "dpop+jwt",
        "secevent+jwt",
        "id_token+jwt",
        "new+jwt",
    ] {
        assert_invalid(&read_note(stack, PLAIN, &typed(typ.into())).await, "not an access token");
    }
    assert_invalid(&read_note(stack, PLAIN, &typed(json!(["JWT"]))).await, "not an access token");
    for typ in
        [json!("JWT"), json!("jwt"), json!("at+jwt"), json!("application/AT+JWT"), json!("JOSE"), json!(null)]
    {
        assert_eq!(read_note(stack, PLAIN, &typed(typ.clone())).await.outcome(), "200", "{typ}");
    }
    for (more, cause) in [
        (json!({"typ": "ID"}), "not an access token"),
        (json!({"typ": ["ID"]}), "not an access token"),
        (json!({"typ": "Refresh"}), "not an access token"),
        (json!({"typ": "Offline"}), "not an access token"),
        (json!({"token_use": "id"}), "not an access token"),
        (json!({"tokenName": "id_token"}), "not an access token"),
        (json!({"events": {"http://schemas.openid.net/event/backchannel-logout": {}}}), "security event"),
        (json!({"cnf": {"jkt": "abc"}}), "(cnf)"),
        (json!({"cnf": {"x5t#S256": "abc"}}), "(cnf)"),
    ] {
        assert_invalid(&read_note(stack, PLAIN, &token(more)).await, cause);
    }
    for more in
        [json!({"typ": "Bearer"}), json!({"token_use": "access"}), json!({"type": "employee", "nonce": "n"})]
    {
        assert_eq!(read_note(stack, PLAIN, &token(more.clone())).await.outcome(), "200", "{more}");
    }
}

async fn a_claim_that_appears_twice_is_refused(stack: &Stack) {
    let header = r#"{"alg":"RS256","kid":"key-1"}"#;
    let with = |members: &str| claims(json!({})).to_string().replacen('{', &format!("{{{members},"), 1);
    for members in [r#""sub":"other""#, r#""\u0073ub":"other""#, r#""a":[{"roles":[],"roles":["x"]}]"#] {
        assert_invalid(
            &read_note(stack, PLAIN, &KEY.sign_text(header, &with(members))).await,
            "appears twice",
        );
    }
    let twice = KEY.sign_text(r#"{"alg":"RS256","typ":"logout+jwt","typ":"JWT"}"#, &with(r#""a":1"#));
    assert_invalid(&read_note(stack, PLAIN, &twice).await, "appears twice");
    assert_eq!(
        read_note(stack, PLAIN, &KEY.sign_text(header, &with(r#""name":1,"Name":2"#))).await.outcome(),
        "200"
    );
}

async fn a_scope_object_for_the_user_or_for_all_is_no_restriction(stack: &Stack) {
    for (more, outcome) in [
        (json!({"scope": {"type": "global"}}), "200"),
        (json!({"scope": {"type": "user", "target": USER}}), "200"),
        (json!({"scope": {"type": "user", "target": "7"}, "user_id": 7}), "200"),
        (json!({"scope": {"type": "user", "target": "other"}}), "401 invalid_token"),
        (json!({"scope": {"type": "user"}}), "401 invalid_token"),
        (json!({"scope": {"type": "global", "server_id": "x"}}), "401 invalid_token"),
        (json!({"scope": [{"type": "team", "target": "x"}]}), "401 invalid_token"),
    ] {
        assert_eq!(read_note(stack, PLAIN, &token(more.clone())).await.outcome(), outcome, "{more}");
    }
}

async fn a_deny_applies_where_a_claim_is_unknown(stack: &Stack) {
    const SHAPE: Option<&str> = Some("shape cannot be read");
    const MISSING: Option<&str> = Some("has no claim for groups");
    const LEFT_OUT: Option<&str> = Some("left a claim out of the token");
    let overage = json!({"_claim_names": {"groups": "src1"}});
    for (server, more, refusal) in [
        ("a/groups", json!({"groups": []}), None),
        ("a/groups", json!({}), MISSING),
        ("a/groups", json!({"groups": [{"value": "staff", "display": "Staff"}, 7]}), None),
        ("a/groups", json!({"groups": "cn=staff,dc=example"}), None),
        ("a/groups", json!({"groups": [{"value": "contractors"}]}), Some("use another.\"")),
        ("a/groups", json!({"groups": ["staff", {"name": "contractors"}]}), SHAPE),
        ("a/groups", json!({"groups": {"contractors": true}}), SHAPE),
        ("a/groups", json!({"groups": [["contractors"]]}), SHAPE),
        ("a/groups", json!({"groups": "staff,contractors"}), SHAPE),
        ("a/groups", json!({"groups": "staff;contractors"}), SHAPE),
        ("a/groups", overage.clone(), LEFT_OUT),
        ("a/groups", json!({"hasgroups": true}), LEFT_OUT),
        ("a/groups", json!({"groups": [], "_claim_names": {"address": "src1"}}), None),
        ("a/raw", json!({"groups": []}), None),
        ("a/raw", json!({}), MISSING),
        ("a/raw", overage.clone(), LEFT_OUT),
        ("a/roles", json!({"realm": {"roles": []}, "_claim_names": {"groups": "src1"}}), None),
        ("a/roles", json!({"realm": [{"roles": ["temp"]}]}), SHAPE),
        ("a/roles", json!({"_claim_names": {"realm": "src1"}}), LEFT_OUT),
        (PLAIN, overage.clone(), None),
        (PLAIN, json!({"teams": [{"name": "outsiders"}]}), SHAPE),
        (PLAIN, json!({"tid": ["outsiders"]}), SHAPE),
    ] {
        let reply = read_note(stack, server, &token(more.clone())).await;
        assert_eq!(reply.outcome(), refusal.map_or("200", |_| "403 tool_denied"), "{server} {more}");
        assert!(reply.body.contains(refusal.unwrap_or_default()), "{more}: {reply:?}");
    }
    let reply = send(stack, "a/groups", &token(overage.clone()), call("with_overage")).await;
    assert!(reply.body.contains("unknown: groups"), "{reply:?}");
    assert_eq!(
        stack.envoy.audited(json!({"tool_name": "with_overage"})).await["unknown_claims"],
        json!(["groups"])
    );

    let list = json!({"jsonrpc": "2.0", "id": 1, "result": {"tools": [{"name": "read_note"}]}}).to_string();
    stack.upstream.answer(move |_| whole("application/json", list.clone()));
    let listed = send(stack, "a/groups", &token(overage), request("tools/list", json!({}))).await;
    assert_eq!(listed.json()["result"]["tools"], json!([]));
}

async fn scopes_can_imply_others_and_have_other_names(stack: &Stack) {
    for (held, tool, asked_for) in [
        ("notes notes.read", "read_note", None),
        ("notes notes.write", "read_note", None),
        ("notes.admin", "read_note", None),
        ("notes", "read_note", Some("api://app/notes api://app/notes.read")),
        ("notes api://app/notes.read", "read_note", Some("api://app/notes api://app/notes.read")),
        ("openid notes notes.read", "write_note", Some("api://app/notes api://app/notes.read notes.write")),
    ] {
        let reply = send(stack, "a/scoped", &token(json!({"scp": held})), call(tool)).await;
        assert_eq!(reply.outcome(), asked_for.map_or("200", |_| "403 insufficient_scope"), "{held}");
        assert_eq!(challenge(&reply, "scope"), asked_for, "{held}");
    }
    assert_eq!(
        challenge(&stack.send("a/scoped", &[], call("read_note")).await, "scope"),
        Some("api://app/notes")
    );
    let url = stack.envoy.url("/.well-known/oauth-protected-resource/scoped/mcp");
    let metadata = Reply::to(client::http1().get(url).header("host", "mcp.example.test")).await;
    assert_eq!(metadata.json()["scopes_supported"], json!(["api://app/notes"]));
}
