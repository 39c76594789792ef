//! Every route, as each kind of person.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use toolgate_policy::Sha256;
use toolgate_tests::client::Reply;
use toolgate_tests::manifests::{grant, server, session};
use toolgate_tests::visitor::Visitor;

use crate::site::{Keeps, Site, editable, oauth, team};

const PEOPLE: [&str; 5] = ["", "outsider", "member", "owner", "admin"];

/// A route, its query or body, and the statuses for an anonymous caller and for the rest of [`PEOPLE`].
/// Each request has a private team and server to itself, whose name takes the place of `NAME`.
const TABLE: &str = r#"
GET    /api/v1/me                                              |                                       | 401 200 200 200 200
POST   /api/v1/login                                           | {"code":"x","verifier":"x"}           | 401 401 401 401 401
POST   /api/v1/runtime/adapter/sessions                        | {"serverName":"NAME","agentID":"x"}   | 401 403 200 200 403
GET    /api/v1/sessions                                        | server=a/NAME                         | 401 200 200 200 200
DELETE /api/v1/sessions/{namespace}/{name}                     |                                       | 401 404 404 204 204
GET    /api/v1/api-keys                                        |                                       | 401 200 200 200 200
DELETE /api/v1/api-keys/{id}                                   |                                       | 401 404 404 404 404
GET    /api/v1/teams                                           | q=NAME                                | 401 200 200 200 200
POST   /api/v1/teams                                           | {"name":"New"}                        | 401 201 201 201 201
GET    /api/v1/teams/{id}                                      |                                       | 401 404 200 200 200
PATCH  /api/v1/teams/{id}                                      | {"name":"New"}                        | 401 404 403 200 200
PATCH  /api/v1/teams/{id}                                      | {"namespaces":["a","b"]}              | 401 404 403 403 200
DELETE /api/v1/teams/{id}                                      |                                       | 401 404 403 204 204
POST   /api/v1/teams/{id}/members                              | {"humanID":"x"}                       | 401 404 403 403 201
PUT    /api/v1/teams/{id}/members/{human}                      | {"role":"owner"}                      | 401 404 403 200 200
DELETE /api/v1/teams/{id}/members/{human}                      |                                       | 401 404 403 204 204
POST   /api/v1/teams/{id}/invitations                          | {"humanID":"x"}                       | 401 404 403 201 201
DELETE /api/v1/teams/{id}/invitations/{invitation}             |                                       | 401 404 403 204 204
GET    /api/v1/teams/invitations/{token}                       |                                       | 401 404 404 404 404
POST   /api/v1/teams/invitations/{token}/accept                |                                       | 401 404 404 404 404
POST   /api/v1/teams/invitations/{token}/decline               |                                       | 401 404 404 404 404
POST   /api/v1/teams/{id}/join-requests                        |                                       | 401 404 409 409 403
PUT    /api/v1/teams/{id}/join-requests/{human}                | {"decision":"reject"}                 | 401 404 403 200 200
GET    /api/v1/servers                                         | q=NAME                                | 401 200 200 200 200
GET    /api/v1/tools                                           | scope=team:NAME                       | 401 200 200 200 200
GET    /api/v1/prompts                                         | q=NAME                                | 401 200 200 200 200
GET    /api/v1/resources                                       | q=NAME                                | 401 200 200 200 200
GET    /api/v1/servers/{namespace}/{name}/sharing              |                                       | 401 404 403 200 200
PUT    /api/v1/servers/{namespace}/{name}/sharing              | {"visibility":"team"}                 | 401 404 403 200 200
GET    /api/v1/servers/{namespace}/{name}/grants               |                                       | 401 404 403 200 200
POST   /api/v1/servers/{namespace}/{name}/grants               | {"subject":{"humanID":"x"}}           | 401 404 403 201 201
DELETE /api/v1/servers/{namespace}/{name}/grants               | grant=NAME                            | 401 404 403 204 204
DELETE /api/v1/servers/{namespace}/{name}/grants/{grant}       |                                       | 401 404 403 204 204
POST   /sign-out                                               |                                       | 401 200 200 200 200
GET    /login                                                  | port=1&challenge=x                    | 303 200 200 200 200
POST   /login                                                  | port=1&challenge=x                    | 401 400 400 400 400
GET    /consent                                                | server=a/NAME&agent=x                 | 303 403 200 200 403
POST   /consent                                                | server=a/NAME&agent=x                 | 401 403 200 200 403
GET    /agents                                                 |                                       | 303 200 200 200 200
POST   /agents/revoke                                          | session=a/NAME                        | 401 404 404 303 303
POST   /agents/api-keys                                        | name=x&days=0                         | 401 400 400 400 400
POST   /agents/api-keys/revoke                                 | id=x                                  | 401 404 404 404 404
GET    /catalog                                                | q=NAME                                | 303 200 200 200 200
GET    /servers/{namespace}/{name}                             |                                       | 303 404 403 200 200
GET    /servers/{namespace}/{name}/why                         | subject=team%3DNAME&tool=read_note    | 303 404 403 200 200
POST   /servers/{namespace}/{name}/sharing                     | visibility=team                       | 401 404 403 303 303
POST   /servers/{namespace}/{name}/grants                      | human=member                          | 401 404 403 200 200
POST   /servers/{namespace}/{name}/grants/delete               | grant=NAME                            | 401 404 403 303 303
POST   /servers/{namespace}/{name}/revoke                      | session=a/NAME                        | 401 404 404 303 303
GET    /teams                                                  | q=NAME                                | 303 200 200 200 200
POST   /teams                                                  | name=New                              | 401 303 303 303 303
GET    /invitations/{token}                                    |                                       | 303 404 404 404 404
POST   /invitations/{token}/accept                             |                                       | 401 404 404 404 404
POST   /invitations/{token}/decline                            |                                       | 401 404 404 404 404
GET    /teams/{id}                                             |                                       | 303 404 200 200 200
POST   /teams/{id}                                             | name=New                              | 401 404 403 303 303
POST   /teams/{id}/delete                                      |                                       | 401 404 403 303 303
POST   /teams/{id}/members                                     | humanID=x                             | 401 404 403 403 303
POST   /teams/{id}/members/role                                | human=other&role=owner                | 401 404 403 303 303
POST   /teams/{id}/members/remove                              | human=other                           | 401 404 403 303 303
POST   /teams/{id}/invitations                                 | humanID=x                             | 401 404 403 200 200
POST   /teams/{id}/invitations/withdraw                        | invitation={invitation}               | 401 404 403 303 303
POST   /teams/{id}/join-requests                               |                                       | 401 404 409 409 403
POST   /teams/{id}/join-requests/answer                        | human=other&decision=reject           | 401 404 403 303 303
"#;

struct Row {
    method: &'static str,
    path: &'static str,
    input: &'static str,
    statuses: Vec<u16>,
}

fn rows() -> Vec<Row> {
    let row = |line: &'static str| {
        let [route, input, statuses] = Vec::from_iter(line.split('|').map(str::trim))[..] else {
            panic!("{line}")
        };
        let (method, path) = route.split_once(' ').unwrap();
        Row {
            method,
            path: path.trim(),
            input,
            statuses: statuses.split(' ').map(|status| status.parse().unwrap()).collect(),
        }
    };
    TABLE.trim().lines().map(row).collect()
}

/// Those who should be refused share the admin's objects, and go first.
fn name(row: usize, human: &str) -> String {
    format!("{}{row:02}", if human == "owner" { "own" } else { "adm" })
}

fn objects_named(name: &str, issuer: &str) -> [Value; 4] {
    let (id, far) = (format!("a/{name}"), "2099-01-01T00:00:00Z");
    let invitation = json!({"tokenHash": Sha256::of("t").hex(), "humanID": "guest", "invitedBy": "owner", "expiresAt": far});
    let pending = json!({"namespaces": ["a"], "invitations": [invitation], "joinRequests": [{"humanID": "other", "requestedAt": far}]});
    let items = json!({"auth": oauth(issuer), "teamID": name, "visibility": "team", "prompts": [{"name": "p"}], "mcpResources": [{"name": "r", "uri": "db://r"}]});
    let team = team(name, &["owner", "member", "other"], pending);
    let mut access = grant(&id, name, json!({"subject": {"teamID": name}}));
    access["metadata"]["labels"] = team["metadata"]["labels"].clone();
    [team, editable(server(&id, items)), access, session(&id, name, json!({"subject": {"humanID": "other"}}))]
}

impl Row {
    async fn ask(&self, site: &Site, (human, mut visitor): (&str, Visitor), name: &str) -> Reply {
        let fill = |text: &str| {
            let values = [
                ("{namespace}", "a"),
                ("{human}", "other"),
                ("{token}", "tgi_NAME.guess"),
                ("{invitation}", &Sha256::of("t").hex()),
            ];
            let text = values.iter().fold(text.to_owned(), |text, (place, value)| text.replace(place, value));
            ["{name}", "{id}", "{grant}", "NAME"].iter().fold(text, |text, place| text.replace(place, name))
        };
        let (path, input) = (fill(self.path), fill(self.input));
        let Some(path) = path.strip_prefix("/api/v1") else {
            return if self.method == "GET" {
                visitor.get(&format!("{path}?{input}")).await
            } else {
                visitor.post(&path, &input).await
            };
        };
        let token = if human.is_empty() { String::new() } else { site.token(human, json!({})).await };
        let (query, body) = input.parse().map_or((&*input, Value::Null), |body| ("", body));
        site.ask_with(&token, &format!("{} {path}?{query}", self.method), &body).await
    }
}

#[test]
fn every_route_has_a_row() {
    let routes: BTreeSet<_> =
        toolgate_portal::routes().iter().map(|(method, path)| format!("{method} {path}")).collect();
    assert_eq!(routes, rows().iter().map(|row| format!("{} {}", row.method, row.path)).collect());
}

#[tokio::test(flavor = "multi_thread")]
async fn each_person_gets_the_status_in_the_table_and_an_outsider_learns_nothing() {
    let rows = rows();
    let names = (0..rows.len()).flat_map(|row| ["owner", "admin"].map(|human| name(row, human)));
    let site = Site::start(Keeps::InACluster, |issuer| {
        names.flat_map(|name| objects_named(&name, issuer)).collect()
    })
    .await;
    let mut visitors = BTreeMap::from([("", Visitor::of(&site.url))]);
    for human in &PEOPLE[1..] {
        visitors.insert(*human, Visitor::signed_in(&site.url, human).await);
    }
    let as_person = |human: &'static str| (human, visitors[human].clone());
    for list in ["teams", "servers", "tools", "prompts", "resources", "sessions"] {
        assert_eq!(
            site.must("outsider", &format!("GET /{list}"), Value::Null).await,
            json!({"items": [], "total": 0, "next": null})
        );
    }

    let mut wrong = Vec::new();
    for (at, row) in rows.iter().enumerate() {
        for (human, expected) in PEOPLE.into_iter().zip(&row.statuses) {
            let reply = row.ask(&site, as_person(human), &name(at, human)).await;
            if reply.status != *expected {
                wrong.push(format!(
                    "{} {} as {human:?}: {} {}",
                    row.method,
                    row.path,
                    reply.status,
                    reply.body.rsplit("<main").next().unwrap()
                ));
            }
            if human == "outsider" && (row.method, *expected) != ("POST", 201) {
                let missing = row.ask(&site, as_person(human), "gone0").await;
                assert_eq!(
                    (reply.status, reply.body.replace(&name(at, human), "gone0")),
                    (missing.status, missing.body),
                    "{}",
                    row.path
                );
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");

    let document = site.ask_with("", "GET /openapi.json", &Value::Null).await.json();
    for row in rows.iter().filter(|row| row.path.starts_with("/api/")) {
        let paths = &document["paths"];
        let operation =
            &paths.get(row.path).unwrap_or(&paths[&row.path["/api/v1".len()..]])[row.method.to_lowercase()];
        assert!(operation["responses"].is_object(), "{} {}", row.method, row.path);
    }
}
