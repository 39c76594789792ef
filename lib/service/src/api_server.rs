//! Objects as the API server sends them. Only the envelope is typed, so no spec can stall a watch.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use axum::body::Body;
use futures::{AsyncBufReadExt, Stream, StreamExt, TryStreamExt};
use kube::Client;
use kube::api::{ListParams, WatchEvent, WatchParams};
use kube::core::{Request, Status};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use toolgate_resources::object::{Key, Object, ReadFrom};
use toolgate_resources::types::{Kind, Time};

const PAGE: u32 = 500;
const LONGEST_REQUEST: Duration = Duration::from_secs(60);
/// A longer `Retry-After` counts as this.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(60);
const MAX_ERROR_BYTES: usize = 1 << 20;
/// Deeper than any field of ours.
const KEPT_DEPTH: usize = 12;

#[derive(Clone, Deserialize)]
pub struct Item {
    pub metadata: Metadata,
    #[serde(default, deserialize_with = "of_any_depth")]
    spec: Value,
    #[serde(default, deserialize_with = "of_any_depth")]
    pub status: Value,
}

/// The API server stores JSON nested deeper than serde_json reads, which would fail a whole list or watch.
fn of_any_depth<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Value, D::Error> {
    let raw = Box::<RawValue>::deserialize(deserializer)?;
    Ok(serde_json::from_str(raw.get()).unwrap_or_else(|_| cut(&raw, KEPT_DEPTH)))
}

/// Keeps only the top `depth` levels of a value. The field that was cut still has the wrong type, so the
/// object stays invalid.
fn cut(raw: &RawValue, depth: usize) -> Value {
    let Some(depth) = depth.checked_sub(1) else { return Value::Null };
    if let Ok(fields) = serde_json::from_str::<BTreeMap<String, &RawValue>>(raw.get()) {
        fields.into_iter().map(|(name, field)| (name, cut(field, depth))).collect()
    } else if let Ok(entries) = serde_json::from_str::<Vec<&RawValue>>(raw.get()) {
        entries.into_iter().map(|entry| cut(entry, depth)).collect()
    } else {
        serde_json::from_str(raw.get()).unwrap_or_default()
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Metadata {
    name: String,
    namespace: String,
    pub uid: String,
    creation_timestamp: Option<Time>,
    deletion_timestamp: Option<String>,
    pub generation: i64,
    pub resource_version: String,
    /// On a list, the token for its next page.
    r#continue: String,
}

impl Item {
    pub fn key(&self, kind: Kind) -> Key {
        Key::new(kind, &self.metadata.namespace, &self.metadata.name)
    }

    pub fn into_object(self, kind: Kind) -> Object {
        let created = self.metadata.creation_timestamp.map(Time::millis);
        let object = Object::read(self.key(kind), created, self.spec, ReadFrom::Cluster).object;
        if self.metadata.deletion_timestamp.is_some() { object.terminating() } else { object }
    }
}

#[derive(Deserialize)]
struct Page {
    metadata: Metadata,
    items: Option<Vec<Item>>,
}

async fn page(client: &Client, path: &str, parameters: &ListParams) -> kube::Result<Page> {
    let request = Request::new(path).list(parameters).map_err(kube::Error::BuildRequest)?;
    within_time(ask(client, request)).await
}

/// Hands over every object of a kind, page by page, and returns the list's resource version.
pub async fn list(
    client: &Client,
    kind: Kind,
    namespace: Option<&str>,
    mut each: impl FnMut(Item),
) -> kube::Result<String> {
    let path = kind.path(namespace);
    let mut parameters = ListParams::default().limit(PAGE);
    loop {
        // On a busy server, a long list that started over at each 429 might never end.
        let patience = if parameters.continue_token.is_some() { LONGEST_REQUEST } else { Duration::ZERO };
        let page = patiently(patience, || page(client, &path, &parameters)).await?;
        page.items.into_iter().flatten().for_each(&mut each);
        if page.metadata.r#continue.is_empty() {
            return Ok(page.metadata.resource_version);
        }
        parameters = parameters.continue_token(&page.metadata.r#continue);
    }
}

/// Where to list or watch: in each of these namespaces, or across the cluster if there are none.
pub fn places(namespaces: &[String]) -> Vec<Option<&str>> {
    if namespaces.is_empty() {
        return vec![None];
    }
    namespaces.iter().map(|namespace| Some(namespace.as_str())).collect()
}

/// The revision that etcd has reached. A list that names no resource version is never answered from an old cache.
pub async fn revision(client: &Client, kind: Kind, namespace: Option<&str>) -> kube::Result<u64> {
    let page = page(client, &kind.path(namespace), &ListParams::default().limit(1)).await?;
    page.metadata.resource_version.parse().map_err(|error| kube::Error::Service(Box::new(error)))
}

/// The events of a watch. A lost connection is the error `ReadEvents`, where kube's own stream would simply end.
pub async fn watch(
    client: Client,
    path: String,
    version: &str,
    seconds: u32,
) -> kube::Result<impl Stream<Item = kube::Result<WatchEvent<Item>>> + use<>> {
    let request = Request::new(path).watch(&WatchParams::default().timeout(seconds), version);
    let body = send(&client, request.map_err(kube::Error::BuildRequest)?).await?;
    let lines = body.into_data_stream().map_err(std::io::Error::other).into_async_read().lines();
    Ok(lines.map(|line| {
        serde_json::from_str(&line.map_err(kube::Error::ReadEvents)?).map_err(kube::Error::SerdeError)
    }))
}

/// Like kube's `request`, but an error keeps its [`retry_after`].
pub async fn ask<T: DeserializeOwned>(client: &Client, request: http::Request<Vec<u8>>) -> kube::Result<T> {
    let bytes = axum::body::to_bytes(send(client, request).await?, usize::MAX).await;
    let bytes = bytes.map_err(|error| kube::Error::Service(error.into()))?;
    serde_json::from_slice(&bytes).map_err(kube::Error::SerdeError)
}

/// API Priority and Fairness says how long to wait only in a header, which kube's errors leave out.
async fn send(client: &Client, request: http::Request<Vec<u8>>) -> kube::Result<Body> {
    let (head, body) = client.send(request.map(Into::into)).await?.map(Body::new).into_parts();
    if head.status.is_success() {
        return Ok(body);
    }
    let bytes = axum::body::to_bytes(body, MAX_ERROR_BYTES).await.unwrap_or_default();
    let status = serde_json::from_slice::<Status>(&bytes);
    let mut status = status.unwrap_or_else(|_| Status::failure(String::from_utf8_lossy(&bytes).trim(), ""));
    status.code = head.status.as_u16();
    let header = head.headers.get(http::header::RETRY_AFTER);
    if let Some(seconds) = header.and_then(|value| value.to_str().ok()?.parse::<u32>().ok()) {
        // These details have no constructor, and none of their other fields is read.
        status.details = serde_json::from_value(json!({"retryAfterSeconds": seconds})).ok();
    }
    Err(kube::Error::Api(status.boxed()))
}

/// How long to wait, if the API server has asked us to. Up to a quarter is added at random, so that its clients do
/// not all return at once.
pub fn retry_after(error: &kube::Error) -> Option<Duration> {
    let kube::Error::Api(status) = error else { return None };
    let asked = status.details.as_ref().map_or(0, |details| details.retry_after_seconds);
    let wait = Duration::from_secs(asked.max(1).into()).min(LONGEST_RETRY_AFTER);
    (asked > 0 || status.code == 429).then(|| wait.mul_f32(1.0 + fastrand::f32() / 4.0))
}

/// Repeats a request that gets 429, and so has had no effect, for as long as the waits fit into `patience`.
pub async fn patiently<T, F: Future<Output = kube::Result<T>>>(
    patience: Duration,
    request: impl Fn() -> F,
) -> kube::Result<T> {
    let started = Instant::now();
    loop {
        let outcome = request().await;
        let throttled = outcome.as_ref().err().filter(|error| status_code(error) == Some(429));
        match throttled.and_then(retry_after).filter(|wait| started.elapsed() + *wait < patience) {
            Some(wait) => tokio::time::sleep(wait).await,
            None => return outcome,
        }
    }
}

/// kube's client would wait for ever on a server that has gone silent.
pub async fn within_time<T>(request: impl Future<Output = kube::Result<T>>) -> kube::Result<T> {
    let outcome = tokio::time::timeout(LONGEST_REQUEST, request).await;
    outcome.map_err(|elapsed| kube::Error::Service(Box::new(elapsed)))?
}

pub fn status_code(error: &kube::Error) -> Option<u16> {
    if let kube::Error::Api(status) = error { Some(status.code) } else { None }
}

/// MCP Runtime's CRDs alone are enough: the other kinds may be absent.
pub fn is_optional(kind: Kind) -> bool {
    !matches!(kind, Kind::Server | Kind::Grant | Kind::Session)
}

/// What went wrong, with the fix where there is one. `verbs` are those that the request needs.
pub fn explain(error: &kube::Error, kind: Kind, namespace: Option<&str>, verbs: &str) -> String {
    let resource = format!("{}.{}", kind.plural(), kind.group());
    let place = namespace
        .filter(|_| kind.is_namespaced())
        .map_or("across the cluster".to_owned(), |namespace| format!("in the namespace {namespace}"));
    let text = match error {
        kube::Error::Api(status) => match status.code {
            404 => format!(
                "the CRD {resource} is not installed; install it with `policy-sync crds | kubectl apply --server-side -f -`"
            ),
            403 if !kind.is_namespaced() => {
                format!("no permission for {resource} {place}; bind a ClusterRole that gives {verbs}")
            }
            403 => format!(
                "no permission for {resource} {place}; bind a role that gives {verbs}, or name other namespaces"
            ),
            401 => format!(
                "the API server refused our credentials for {resource}; check the kubeconfig or service account"
            ),
            code => format!("the API server answered {code} for {resource}: {}", status.message),
        },
        other => format!("cannot reach the API server for {resource}: {}", crate::fetch::root_cause(other)),
    };
    toolgate_resources::problem::plain(&text)
}
