//! Objects as the API server sends them. Only the envelope is typed, so no spec can stall a watch.

use std::collections::BTreeMap;

use kube::Client;
use kube::api::ListParams;
use kube::core::Request;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::value::RawValue;
use toolgate_resources::object::{Key, Object, Origin};
use toolgate_resources::types::{Kind, Time};

const PAGE: u32 = 500;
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
        Object::read(
            self.key(kind),
            self.metadata.creation_timestamp.map(Time::millis),
            self.spec,
            Origin::Cluster,
        )
        .object
    }
}

/// Hands over every object of a kind, page by page, and returns the list's resource version.
pub async fn list(
    client: &Client,
    kind: Kind,
    namespace: Option<&str>,
    mut each: impl FnMut(Item),
) -> kube::Result<String> {
    #[derive(Deserialize)]
    struct Page {
        metadata: Metadata,
        items: Option<Vec<Item>>,
    }

    let mut parameters = ListParams::default().limit(PAGE);
    loop {
        let request =
            Request::new(kind.path(namespace)).list(&parameters).map_err(kube::Error::BuildRequest)?;
        let page: Page = within_time(client.request(request)).await?;
        page.items.into_iter().flatten().for_each(&mut each);
        if page.metadata.r#continue.is_empty() {
            return Ok(page.metadata.resource_version);
        }
        parameters = parameters.continue_token(&page.metadata.r#continue);
    }
}

/// kube's client would wait for ever on a server that has gone silent.
pub async fn within_time<T>(request: impl Future<Output = kube::Result<T>>) -> kube::Result<T> {
    let limit = std::time::Duration::from_secs(60);
    tokio::time::timeout(limit, request).await.map_err(|elapsed| kube::Error::Service(Box::new(elapsed)))?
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
            403 => format!(
                "no permission for {resource} {place}; bind a role that gives {verbs}, or name other namespaces"
            ),
            401 => format!(
                "the API server refused our credentials for {resource}; check the kubeconfig or service account"
            ),
            code => format!("the API server answered {code} for {resource}: {}", status.message),
        },
        other => {
            let cause =
                std::iter::successors(Some(other as &dyn std::error::Error), |error| error.source()).last();
            format!(
                "cannot reach the API server for {resource}: {}",
                cause.map(ToString::to_string).unwrap_or_default()
            )
        }
    };
    toolgate_resources::problem::plain(&text)
}
