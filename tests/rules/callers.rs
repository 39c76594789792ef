//! Denies on callers whose claims are missing, run together, from another issuer, or only typed.

use serde_json::{Value, json};
use toolgate_policy::Sha256;
use toolgate_resources::types::Kind;
use toolgate_tests::client::{Reply, call};
use toolgate_tests::manifests::{AS_USER, USER, grant, object, server, session};
use toolgate_tests::stack::Stack;

use crate::bearer::{oauth, token};
use crate::run::run;
use crate::{binding, expect, policy, role_ref};

const SECOND: &str = "https://other.example.test";
const LDAP_NAME: &str = "CN=temps,OU=groups,DC=example";

/// A server on which everyone may read, but for those for whom `when` holds.
fn denying(id: &str, auth: Value, when: &str) -> [Value; 3] {
    [
        server(id, json!({"auth": auth})),
        grant(id, "all", json!({"subject": {"authenticated": true}})),
        policy(id, json!({"deny": [{"actions": ["call_tool"], "when": when}]})),
    ]
}

/// A server on which only the holders of a role may read.
fn with_a_role(id: &str, auth: Value, holders: Value, when: &str) -> [Value; 3] {
    [
        server(id, json!({"auth": auth})),
        binding(id, "reader", holders),
        policy(id, json!({"bindings": [{"roleRef": role_ref("reader"), "when": when}]})),
    ]
}

async fn with_claims(stack: &Stack, server: &str, claims: Value, outcome: &str) -> Reply {
    let bearer = format!("Bearer {}", token(claims));
    expect(stack, server, &[("authorization", &bearer)], call("read_note"), outcome).await
}

#[tokio::test]
async fn a_deny_on_groups_or_roles_holds_however_they_arrive() {
    let temps = "'temps' in caller.groups";
    let by_header = json!({"groupsHeader": "x-groups"});
    let dotted = |path: &str| oauth(json!({"claims": {"roles": path}}));
    let objects = [
        denying("groups/notes", oauth(json!({})), temps),
        denying("roles/notes", oauth(json!({})), "'temps' in caller.roles"),
        denying(
            "raw/notes",
            oauth(json!({})),
            "has(caller.claims.groups) && 'temps' in caller.claims.groups",
        ),
        denying("phrase/notes", oauth(json!({})), "'Temp Workers' in caller.groups"),
        denying("omits/notes", oauth(json!({"omitsEmpty": ["groups"]})), temps),
        denying("no-header/notes", json!({"mode": "header"}), temps),
        denying("header/notes", by_header.clone(), temps),
        denying("ldap/notes", by_header, &format!("'{LDAP_NAME}' in caller.groups")),
        denying(
            "keycloak/notes",
            dotted("resource_access.notes.example.test.roles"),
            "'temps' in caller.roles",
        ),
        denying("kubernetes/notes", dotted("kubernetes.io.namespace"), "'temps' in caller.roles"),
        with_a_role("bound/notes", oauth(json!({})), json!({"groups": ["eng"]}), "true"),
        with_a_role("unless/notes", oauth(json!({})), json!({"authenticated": true}), &format!("!({temps})")),
    ];
    let stack = Stack::start(objects.as_flattened()).await;

    a_missing_claim_is_unknown(&stack).await;
    names_that_are_run_together_meet_the_deny_and_no_permit(&stack).await;
    a_key_in_a_path_may_have_dots(&stack).await;
}

async fn a_missing_claim_is_unknown(stack: &Stack) {
    for (server, claim) in [("groups/notes", "groups"), ("roles/notes", "roles"), ("raw/notes", "groups")] {
        let reply = with_claims(stack, server, json!({"sub": server}), "403 tool_denied").await;
        assert!(reply.body.contains(&format!("auth.omitsEmpty: [{claim}]")), "{reply:?}");
        stack
            .envoy
            .audited(
                json!({"human_id": server, "unknown_claims": [claim], "missing_claims": ["groups", "roles"]}),
            )
            .await;
        with_claims(stack, server, json!({claim: []}), "200").await;
        with_claims(stack, server, json!({claim: ["eng"]}), "200").await;
    }
    with_claims(stack, "unless/notes", json!({}), "403 condition_failed").await;
    with_claims(stack, "omits/notes", json!({}), "200").await;
    with_claims(stack, "omits/notes", json!({"groups": ["temps"]}), "403 tool_denied").await;
    let reply = expect(stack, "no-header/notes", &[AS_USER], call("read_note"), "403 tool_denied").await;
    assert!(reply.body.contains("auth.groupsHeader"), "{reply:?}");
    expect(stack, "header/notes", &[AS_USER], call("read_note"), "200").await;
}

async fn names_that_are_run_together_meet_the_deny_and_no_permit(stack: &Stack) {
    for groups in [
        json!("eng|temps"),
        json!("eng temps"),
        json!(["eng;temps"]),
        json!(["staff", "eng|temps"]),
        json!("(eng temps)"),
        json!("eng\u{a0}temps"),
    ] {
        let claims = json!({"groups": groups});
        with_claims(stack, "groups/notes", claims.clone(), "403 tool_denied").await;
        with_claims(stack, "unless/notes", claims.clone(), "403 condition_failed").await;
        with_claims(stack, "bound/notes", claims, "403 no_matching_grant").await;
    }
    with_claims(stack, "phrase/notes", json!({"groups": "eng Temp Workers"}), "403 tool_denied").await;
    for groups in [json!("Domain Users"), json!(["eng", "former temps"])] {
        with_claims(stack, "groups/notes", json!({"groups": groups}), "200").await;
    }
    let spellings = [
        "eng|temps",
        "eng temps",
        "eng;temps",
        "{eng,temps}",
        r#""eng","temps""#,
        r#"["eng","temps"]"#,
        r#"["\u0074emps"]"#,
        LDAP_NAME,
    ];
    for groups in spellings {
        expect(stack, "header/notes", &[AS_USER, ("x-groups", groups)], call("read_note"), "403 tool_denied")
            .await;
    }
    expect(stack, "ldap/notes", &[AS_USER, ("x-groups", LDAP_NAME)], call("read_note"), "403 tool_denied")
        .await;
    expect(stack, "header/notes", &[AS_USER, ("x-groups", "eng, Domain Users")], call("read_note"), "200")
        .await;
}

async fn a_key_in_a_path_may_have_dots(stack: &Stack) {
    for (name, outcome) in [("temps", "403 tool_denied"), ("eng", "200")] {
        let of_the_client =
            json!({"resource_access": {"notes.example.test": {"roles": [name]}, "notes": {"roles": []}}});
        with_claims(stack, "keycloak/notes", of_the_client, outcome).await;
        with_claims(stack, "kubernetes/notes", json!({"kubernetes.io": {"namespace": name}}), outcome).await;
    }
}

#[tokio::test]
async fn a_name_counts_only_from_whoever_vouches_for_it() {
    let two_issuers = oauth(json!({"issuers": [SECOND]}));
    let keys = json!({"sessionKeys": true});
    let deny = json!([{"name": "read_note", "decision": "deny"}]);
    let members = json!([{"humanID": "member", "role": "owner"}]);
    let mut objects = vec![
        server("two/notes", json!({"auth": two_issuers})),
        grant("two/notes", "first", json!({})),
        grant("two/notes", "second", json!({"subject": {"humanID": format!("{SECOND}#guest")}})),
        grant("two/notes", "agent", json!({"subject": {"agentID": "indexer"}})),
        grant("two/notes", "ours", json!({"subject": {"teamID": "ours"}})),
        grant("two/notes", "theirs", json!({"subject": {"teamID": "theirs"}})),
        object(Kind::Team, "ours", json!({"members": members})),
        object(
            Kind::Team,
            "theirs",
            json!({"issuer": SECOND, "members": [{"humanID": "partner", "role": "owner"}]}),
        ),
        server("shared/notes", json!({"auth": oauth(json!({"issuers": [SECOND], "sharedSubjects": true}))})),
        grant("shared/notes", "first", json!({})),
        grant("either/notes", "plain", json!({"allowedSideEffects": [], "toolRules": deny})),
        server("typed/notes", json!({"auth": keys})),
        grant("typed/notes", "agent", json!({"subject": {"agentID": "deploy-bot"}})),
        grant("typed/notes", "both", json!({"subject": {"humanID": USER, "agentID": "desktop"}})),
        grant(
            "typed-deny/notes",
            "rogue",
            json!({"subject": {"agentID": "rogue"}, "allowedSideEffects": [], "toolRules": deny}),
        ),
    ];
    objects.extend(denying("either/notes", two_issuers.clone(), "caller.humanID == 'leaver'"));
    objects.extend(with_a_role("two-groups/notes", two_issuers, json!({"groups": ["eng"]}), "true"));
    objects.extend(with_a_role(
        "typed-role/notes",
        keys.clone(),
        json!({"authenticated": true}),
        "caller.agentID == 'deploy-bot'",
    ));
    objects.extend(denying("typed-deny/notes", keys, "tool == 'drop_notes'"));
    for server in ["typed/notes", "typed-role/notes", "typed-deny/notes"] {
        for (name, agent) in
            [("portal-1", "deploy-bot"), ("portal-2", "desktop"), ("by-an-admin", "deploy-bot")]
        {
            let hash = format!("sha256:{}", Sha256::of(format!("tgk_{name}")).hex());
            objects.push(session(
                server,
                name,
                json!({"subject": {"humanID": USER, "agentID": agent}, "keyHash": hash}),
            ));
        }
    }
    let stack = Stack::start(&objects).await;

    the_same_id_from_a_second_issuer_is_someone_else(&stack).await;
    a_typed_name_gains_nothing(&stack).await;
}

async fn the_same_id_from_a_second_issuer_is_someone_else(stack: &Stack) {
    let refused = "403 no_matching_grant";
    for (server, mut claims) in [
        ("two/notes", json!({})),
        ("two/notes", json!({"sub": "other", "azp": "indexer"})),
        ("two/notes", json!({"sub": "other", "team_id": "ours"})),
        ("two/notes", json!({"sub": "member"})),
        ("two-groups/notes", json!({"groups": ["eng"]})),
    ] {
        with_claims(stack, server, claims.clone(), "200").await;
        claims["iss"] = SECOND.into();
        with_claims(stack, server, claims, refused).await;
    }
    with_claims(stack, "shared/notes", json!({"iss": SECOND}), "200").await;
    with_claims(stack, "two/notes", json!({"iss": SECOND, "sub": "partner"}), "200").await;
    with_claims(stack, "two/notes", json!({"sub": format!("{SECOND}#guest"), "azp": "any"}), refused).await;
    for person in [USER, "leaver"] {
        with_claims(stack, "either/notes", json!({"iss": SECOND, "sub": person}), "403 tool_denied").await;
    }
    with_claims(stack, "either/notes", json!({"iss": SECOND, "sub": "other"}), "200").await;

    let guest = format!("Bearer {}", token(json!({"iss": SECOND, "sub": "guest"})));
    assert_eq!(
        stack.send("two/notes", &[("authorization", &guest)], call("read_note")).await.outcome(),
        "200"
    );
    assert_eq!(stack.upstream.take()[0].header("x-mcp-human-id"), Some(&*format!("{SECOND}#guest")));
}

async fn a_typed_name_gains_nothing(stack: &Stack) {
    for (server, session, outcome) in [
        ("typed/notes", "portal-1", "403 no_matching_grant"),
        ("typed/notes", "portal-2", "200"),
        ("typed/notes", "by-an-admin", "200"),
        ("typed-role/notes", "portal-1", "403 condition_failed"),
        ("typed-role/notes", "by-an-admin", "200"),
        ("typed-deny/notes", "portal-2", "403 tool_denied"),
        ("typed-deny/notes", "by-an-admin", "200"),
    ] {
        let key = format!("Bearer tgk_{session}");
        expect(stack, server, &[("authorization", &key)], call("read_note"), outcome).await;
        let file = stack.policy_file.display();
        let answer =
            run(&format!("explain -f {file} -s {server} --session {session} --key --tool read_note -o json"))
                .json();
        assert_eq!(answer["reason"], outcome.strip_prefix("403 ").unwrap_or("allowed"), "{answer}");
    }
}
