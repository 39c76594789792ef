//! Policies of a given size, the calls that they allow, and a policy-sync in this process to serve them.

use std::net::SocketAddr;
use std::sync::Arc;

use policy_sync::serve::{Access, serve};
use policy_sync::store::Store;
use serde_json::{Value, json};
use tokio::task::JoinSet;
use toolgate_resources::object::{Key, Object, ReadFrom};
use toolgate_resources::types::Kind;
use toolgate_service::source::{Event, Feed};
use toolgate_tests::manifests::{grant, object, server, session};
use toolgate_tests::wire;

/// Requests go to this many of the servers, so that Envoy's route table is the same at every size.
pub const ROUTED: usize = 10;

#[derive(Clone, Copy)]
pub struct Size {
    pub servers: usize,
    pub grants: usize,
    pub sessions: usize,
}

pub const SMALL: Size = Size { servers: ROUTED, grants: ROUTED, sessions: ROUTED };
pub const SCALE: Size = Size { servers: 1000, grants: 10_000, sessions: 100_000 };
pub const ONE_SERVER: Size = Size { servers: 1, ..SCALE };

pub fn server_id(n: usize) -> String {
    format!("team-{n}/notes")
}

pub fn user(n: usize) -> String {
    format!("user-{n:06}@example.test")
}

pub fn session_name(n: usize) -> String {
    format!("session-{n:026}")
}

impl Size {
    pub fn server(self, n: usize, auth: &Value) -> Value {
        let tools = ["read_note", "drop_notes"]
            .map(str::to_owned)
            .into_iter()
            .chain((0..8).map(|n| format!("other_tool_{n}")));
        let tools: Vec<_> = tools.map(|name| json!({"sideEffect": if name == "drop_notes" { "destructive" } else { "read" }, "name": name})).collect();
        server(
            &server_id(n),
            json!({"teamID": "team", "tools": tools, "session": {"required": true}, "auth": auth}),
        )
    }

    pub fn grant(self, n: usize) -> Value {
        let rules = ["read_note", "other_tool_0", "other_tool_1"]
            .map(|name| json!({"name": name, "decision": "allow"}));
        grant(
            &server_id(n % self.servers),
            &format!("grant-{n}"),
            json!({"subject": subject(n), "maxTrust": "medium", "toolRules": rules}),
        )
    }

    pub fn session(self, n: usize, revoked: bool) -> Value {
        let spec = json!({"subject": subject(n % self.grants), "consentedTrust": "medium", "expiresAt": "2099-01-01T00:00:00Z", "revoked": revoked});
        session(&server_id(n % self.servers), &session_name(n), spec)
    }

    pub fn objects(self, auth: &Value) -> impl Iterator<Item = Value> {
        let servers = (0..self.servers).map(move |n| self.server(n, auth));
        servers
            .chain((0..self.grants).map(move |n| self.grant(n)))
            .chain((0..self.sessions).map(move |n| self.session(n, false)))
    }

    /// Calls in up to 1,000 different sessions. `token` gives a user's bearer token, where there are any.
    pub fn calls(self, body: &str, token: Option<&dyn Fn(usize) -> String>) -> Vec<Vec<u8>> {
        let routed: Vec<_> = (0..self.sessions).filter(|n| n % self.servers < ROUTED).collect();
        routed.iter().step_by(routed.len().div_ceil(1000)).map(|n| self.call(*n, body, token)).collect()
    }

    pub fn call(self, session: usize, body: &str, token: Option<&dyn Fn(usize) -> String>) -> Vec<u8> {
        let (human, name, bearer) = (
            user(session % self.grants),
            session_name(session),
            token.map(|token| format!("Bearer {}", token(session % self.grants))),
        );
        let mut headers = vec![
            ("user-agent", "bench"),
            ("mcp-protocol-version", "2025-11-25"),
            ("x-mcp-agent-session", &*name),
        ];
        match &bearer {
            Some(bearer) => headers.push(("authorization", bearer)),
            None => headers.extend([
                ("x-mcp-human-id", &*human),
                ("x-mcp-agent-id", "agent"),
                ("x-mcp-team-id", "team"),
            ]),
        }
        wire::post(&format!("/{}/mcp", server_id(session % self.servers)), &headers, body)
    }
}

/// A server with this many tools, of which the first user may see every other one.
pub fn half_readable(tools: usize) -> Vec<Value> {
    let tool = |n: usize| json!({"name": format!("tool_{n}"), "sideEffect": if n.is_multiple_of(2) { "read" } else { "write" }});
    let mut server = SMALL.server(0, &json!({}));
    server["spec"]["tools"] = (0..tools).map(tool).collect();
    vec![
        server,
        grant(&server_id(0), "reader", json!({"subject": {"humanID": user(0)}})),
        SMALL.session(0, false),
    ]
}

/// Teams of twenty. The first is the servers' own, and has the users who call.
pub fn teams(count: usize) -> impl Iterator<Item = Value> {
    (0..count).map(|n| {
        let members = Value::from_iter((0..20).map(|at| json!({"humanID": user(10 * n + at)})));
        object(
            Kind::Team,
            &if n == 0 { "team".to_owned() } else { format!("team-{n}") },
            json!({"members": members}),
        )
    })
}

fn subject(n: usize) -> Value {
    json!({"humanID": user(n), "agentID": "agent"})
}

/// A `tools/call` of about this many bytes, whose argument is prose with a line break every 80.
pub fn call_body(tool: &str, bytes: usize) -> String {
    let text: String = format!("{:-<79}\n", "A line of the note that an agent is saving ")
        .chars()
        .cycle()
        .take(bytes.saturating_sub(130))
        .collect();
    format!(
        r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{{"name":"{tool}","arguments":{}}}}}"#,
        json!({"folder": "public", "text": text})
    )
}

/// policy-sync's own store and routes, fed directly.
pub struct Source {
    pub store: Arc<Store>,
    pub address: SocketAddr,
    _server: JoinSet<std::io::Result<()>>,
}

impl Source {
    pub async fn start(objects: impl Iterator<Item = Value>) -> Self {
        let (store, listener) = (
            Store::new(Default::default(), 0, [Feed::Files]),
            tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(),
        );
        let (address, mut server) = (listener.local_addr().unwrap(), JoinSet::new());
        server.spawn(serve(listener, store.clone(), Access::Open));
        let source = Self { store, address, _server: server };
        source.put(objects);
        source
    }

    pub fn put(&self, objects: impl Iterator<Item = Value>) {
        let read = |mut manifest: Value| {
            let kind = Kind::ALL.into_iter().find(|kind| manifest["kind"] == kind.name()).unwrap();
            let [namespace, name] =
                ["namespace", "name"].map(|field| manifest["metadata"][field].as_str().unwrap_or_default());
            let object = Object::read(
                Key::new(kind, namespace, name),
                Some(toolgate_service::now()),
                manifest["spec"].take(),
                ReadFrom::File,
            )
            .object;
            assert!(object.is_sound(), "{:?}", object.problems);
            Event::Put(Arc::new(object))
        };
        self.store.source.apply(
            &Feed::Files,
            toolgate_service::now().unsigned_abs(),
            objects.map(read).collect::<Vec<_>>(),
        );
    }
}
