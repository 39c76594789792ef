//! Requests to a gateway, each with the answer it must get and the server it may reach.

use std::net::SocketAddr;

use http::Method;
use reqwest::redirect::Policy;
use serde_json::{Value, json};
use toolgate_tests::client::{self, Reply, call, request};
use toolgate_tests::manifests::AS_USER;
use toolgate_tests::until;

use crate::control_planes::Platform;
use crate::servers::{BLOG, CANARY, NOTES, PAYMENTS, RECORDS, SITE, Servers};

pub const FORBIDDEN: &str = "403 side_effect_not_allowed";
pub const NOWHERE: &str = "404 unknown_server";

/// A gateway, and the servers behind it.
pub struct Gateway<'a> {
    /// Its two listeners.
    pub addresses: [SocketAddr; 2],
    pub servers: &'a Servers,
    pub audit: Box<dyn Fn() -> Vec<Value> + 'a>,
}

#[derive(Clone, Debug)]
pub struct Case {
    pub name: &'static str,
    /// The first label of the host, and the path.
    url: String,
    method: Method,
    body: String,
    headers: Vec<(&'static str, &'static str)>,
    /// The claim `route` of the token to send. Without a token, a header names the user.
    token: Option<&'static str>,
    listener: usize,
    http2: bool,
    outcome: &'static str,
    /// Exactly one of these must receive the request. If there are none, nobody may receive any of it.
    reaches: Vec<&'static str>,
    /// The server that the audit event must name.
    audited_as: Option<&'static str>,
}

impl Case {
    /// A call of `drop_notes`, which the user may not make on `server`.
    pub fn forbidden(name: &'static str, url: &str, server: &'static str) -> Self {
        let (body, headers, reaches) = (call("drop_notes").to_string(), Vec::new(), Vec::new());
        let (method, outcome, audited_as) = (Method::POST, FORBIDDEN, Some(server));
        Self {
            name,
            url: url.to_owned(),
            method,
            body,
            headers,
            token: None,
            listener: 0,
            http2: false,
            outcome,
            reaches,
            audited_as,
        }
    }

    pub fn allowed(name: &'static str, url: &str, server: &'static str) -> Self {
        let body = call("read_note").to_string();
        Self { body, outcome: "200", reaches: vec![server], ..Self::forbidden(name, url, server) }
    }

    /// The forbidden call, which passes because nothing judges it.
    pub fn ungoverned(name: &'static str, url: &str, site: &'static str) -> Self {
        Self { outcome: "200", reaches: vec![site], audited_as: None, ..Self::forbidden(name, url, site) }
    }

    /// The forbidden call, which gets this answer and reaches nobody.
    pub fn answered(name: &'static str, url: &str, outcome: &'static str) -> Self {
        Self { outcome, audited_as: (outcome == NOWHERE).then_some(""), ..Self::forbidden(name, url, "") }
    }

    fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub fn header(self, name: &'static str, value: &'static str) -> Self {
        self.with(|case| case.headers.push((name, value)))
    }

    pub fn token(self, route: &'static str) -> Self {
        self.with(|case| case.token = Some(route))
    }

    pub fn bodiless(self, method: Method) -> Self {
        self.with(|case| (case.method, case.body) = (method, String::new()))
    }

    pub async fn send(&self, gateway: &Gateway<'_>) -> reqwest::Result<Reply> {
        let (label, path) = self.url.split_once('/').unwrap();
        let host = format!("{label}.example.test");
        let builder =
            client::builder().redirect(Policy::none()).resolve(&host, gateway.addresses[self.listener]);
        let http = if self.http2 { builder.http2_prior_knowledge() } else { builder }.build().unwrap();
        let bearer = self.token.map(|route| gateway.servers.bearer(route));
        let identity = bearer.as_deref().map_or(AS_USER, |bearer| ("authorization", bearer));
        let mut request = http.request(self.method.clone(), format!("http://{host}/{path}"));
        for (name, value) in self.headers.iter().chain([&identity, &("content-type", "application/json")]) {
            request = request.header(*name, *value);
        }
        let request = if self.body.is_empty() { request } else { request.body(self.body.clone()) };
        let response = request.send().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Reply { status, headers, body: response.text().await? })
    }

    /// Sends the request once. Gives its outcome, and the servers that received any of it.
    pub async fn result(&self, gateway: &Gateway<'_>) -> (String, Vec<&'static str>) {
        gateway.servers.take();
        let outcome =
            self.send(gateway).await.map_or_else(|error| format!("{error:?}"), |reply| reply.outcome());
        (outcome, gateway.servers.take().into_iter().map(|(server, _)| server).collect())
    }

    fn is_right(&self, (outcome, reached): &(String, Vec<&str>)) -> bool {
        outcome == self.outcome
            && reached.len() == self.reaches.len().min(1)
            && reached.iter().all(|server| self.reaches.contains(server))
    }

    /// Waits until a control plane's change has reached the proxy.
    pub async fn settle(&self, gateway: &Gateway<'_>) {
        let mut last = Default::default();
        until(&format!("`{}` gives {}", self.name, self.outcome), async || {
            let result = self.result(gateway).await;
            if std::mem::replace(&mut last, result.clone()) != result && !self.is_right(&result) {
                eprintln!("waiting: `{}` gives {result:?}", self.name);
            }
            self.is_right(&result)
        })
        .await;
    }

    pub async fn check(&self, gateway: &Gateway<'_>) {
        check_all(std::slice::from_ref(self), gateway).await;
    }
}

/// Requires the right result of each case several times over, and an audit event for each time.
pub async fn check_all(cases: &[Case], gateway: &Gateway<'_>) {
    const TIMES: usize = 4;
    let (now, mut periods) = (|| jiff::Timestamp::now().as_millisecond(), Vec::new());
    for case in cases {
        let began = now();
        for _ in 0..TIMES {
            let result = case.result(gateway).await;
            let (name, outcome, reaches) = (case.name, case.outcome, &case.reaches);
            assert!(case.is_right(&result), "`{name}` gave {result:?}, and not {outcome} to {reaches:?}");
        }
        periods.push(began..=now());
    }
    // The log is read last, since Envoy Gateway's proxy writes it only every ten seconds.
    for (case, period) in cases.iter().zip(periods).filter(|(case, _)| case.audited_as.is_some()) {
        let (namespace, server) = case.audited_as.and_then(|id| id.split_once('/')).unwrap_or_default();
        let reason = case.outcome.split_once(' ').map_or("allowed", |(_, reason)| reason);
        let is_its_event = |event: &&Value| {
            let time: jiff::Timestamp = event["time"].as_str().unwrap().parse().unwrap();
            period.contains(&time.as_millisecond())
                && event["reason"] == reason
                && (server.is_empty() || event["namespace"] == namespace && event["server"] == server)
        };
        let audited = async || (gateway.audit)().iter().filter(is_its_event).count() >= TIMES;
        until(&format!("`{}` is audited", case.name), audited).await;
    }
}

/// The cases for the routes in `manifests/routes.yaml`, and in the platform's own file beside it.
pub fn of(platform: Platform) -> Vec<Case> {
    let large =
        request("tools/call", json!({"name": "read_note", "arguments": {"text": "x".repeat(3 << 20)}}));
    let large =
        Case::allowed("a call of 3 MiB", "payments/mcp", PAYMENTS).with(|case| case.body = large.to_string());
    let moved = |name| Case::answered(name, "site/", NOWHERE).header("x-move-to", "payments");
    let by_identity = |name| Case::answered(name, "notes/by-identity", NOWHERE).token("");
    let mut cases = vec![
        Case::allowed("an allowed call", "payments/mcp", PAYMENTS),
        Case::forbidden("a forbidden call", "payments/mcp", PAYMENTS),
        Case::allowed("an allowed call on the second port", "payments/mcp", PAYMENTS)
            .with(|case| case.listener = 1),
        Case::forbidden("a forbidden call on the second port", "payments/mcp", PAYMENTS)
            .with(|case| case.listener = 1),
        large.clone(),
        large.with(|case| case.http2 = true),
        Case::allowed("a rewrite", "payments/rewritten", PAYMENTS),
        Case::forbidden("a forbidden call with a rewrite", "payments/rewritten", PAYMENTS),
        Case::allowed("weighted backends", "payments/weighted", PAYMENTS)
            .with(|case| case.reaches.push(CANARY)),
        Case::forbidden("a forbidden call to weighted backends", "payments/weighted", PAYMENTS),
        Case::allowed("a second Service", "payments/canary", PAYMENTS)
            .with(|case| case.reaches = vec![CANARY]),
        Case::forbidden("a forbidden call to a second Service", "payments/canary", PAYMENTS),
        Case::allowed("a token", "notes/mcp", NOTES).token(""),
        Case::allowed("the tenant's own server", "records/mcp", RECORDS)
            .with(|case| case.body = call("drop_notes").to_string()),
        Case::forbidden("a backend with another server's route", "records/notes", NOTES).token(""),
        Case::forbidden("a backend in another governed namespace", "records/payments", PAYMENTS),
        Case::forbidden("a governed backend of an ungoverned route", "site/payments", PAYMENTS),
        Case::forbidden("a GRPCRoute", "grpc-payments/mcp", PAYMENTS),
        Case::allowed("routing by a claim", "claims/mcp", NOTES).token("notes"),
        Case::forbidden("a forbidden call routed by a claim", "claims/mcp", NOTES).token("notes"),
        Case::ungoverned("another claim", "claims/mcp", SITE).token("site"),
        moved("a later filter moves a call"),
        moved("a later filter moves a GET").bodiless(Method::GET),
        moved("a later filter moves a DELETE").bodiless(Method::DELETE),
        by_identity("an identity header moves a call").with(|case| case.body = call("read_note").to_string()),
        by_identity("an identity header moves a GET").bodiless(Method::GET),
        by_identity("an identity header moves a DELETE").bodiless(Method::DELETE),
        Case::ungoverned("an ungoverned host", "site/", SITE),
        Case::ungoverned("a move between ungoverned Services", "site/", BLOG).header("x-move-to", "blog"),
        Case::answered("a redirect", "site/old", "302"),
        Case::answered("no route", "unknown/", "404"),
    ];
    cases.extend(match platform {
        Platform::Istio => vec![
            Case::allowed("a subset", "istio/subset", PAYMENTS),
            Case::forbidden("a forbidden call to a subset", "istio/subset", PAYMENTS),
            Case::forbidden("a delegated route", "istio/delegated", PAYMENTS),
            Case::answered("a ServiceEntry as an alias", "istio/alias", NOWHERE),
            Case::ungoverned("a ServiceEntry among the exceptions", "istio/partner", BLOG),
        ],
        Platform::EnvoyGateway => vec![
            Case::allowed("routing by external authorization", "authorized/mcp", NOTES).token(""),
            Case::forbidden("a forbidden call routed by external authorization", "authorized/mcp", NOTES)
                .token(""),
            Case::allowed("a route's own plugin", "own-plugin/mcp", PAYMENTS),
            Case::forbidden("a forbidden call past a route's own plugin", "own-plugin/mcp", PAYMENTS),
        ],
    });
    cases
}

/// On Envoy Gateway without `mergeBackends`, one cluster can hold the backends of two teams.
pub fn mixed_backends() -> Case {
    Case::answered("one cluster for two teams' backends", "mixed/mcp", NOWHERE)
}

pub async fn a_browser_can_read_a_refusal(gateway: &Gateway<'_>) {
    let origin = "https://app.example.test";
    let reply =
        Case::forbidden("", "payments/mcp", PAYMENTS).header("origin", origin).send(gateway).await.unwrap();
    assert_eq!((&*reply.outcome(), reply.header("access-control-allow-origin")), (FORBIDDEN, origin));
}
