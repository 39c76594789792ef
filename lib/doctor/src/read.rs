//! Reads from the API server what the checks need. It reads no Secret and stores nothing.

use anyhow::{Context, bail};
use kube::Client;
use kube::api::{ListParams, PostParams};
use kube::core::Request;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio::task::JoinSet;
use toolgate_resources::cluster::POLICY_SYNC_LABELS;
use toolgate_resources::types::Kind as PolicyKind;
use toolgate_service::api_server::{status_code, within_time};
use toolgate_service::fetch;

use super::json::Json;
use super::model::install::{Install, Permission};
use super::model::objects::{Kind, Object, Objects, RESOURCES, Resource};

const PAGE: u32 = 500;
const MOST_OBJECTS: usize = 200_000;
/// How many requests are under way at once.
const AT_ONCE: usize = 8;

pub async fn objects(client: &Client) -> anyhow::Result<Objects> {
    // One plain error for an API server that is down, in place of one for each kind.
    if let Err(error) = within_time(client.apiserver_version()).await
        && !matches!(status_code(&error), Some(403 | 404))
    {
        bail!(cause(&error, "read its version"));
    }
    let mut objects = Objects::default();
    for resources in RESOURCES.chunks(AT_ONCE) {
        let mut lists = JoinSet::new();
        for resource in resources {
            let client = client.clone();
            lists.spawn(async move { (resource.kind, list(&client, resource).await) });
        }
        while let Some(listed) = lists.join_next().await {
            let (kind, list) = listed.context("a request to the API server was cut short")?;
            objects.insert(kind, list);
        }
    }
    Ok(objects)
}

/// A kind whose CRD is not installed has no objects.
async fn list(client: &Client, resource: &Resource) -> Result<Vec<Object>, String> {
    let all = ListParams::default().limit(PAGE);
    let named = |name: &str| all.clone().fields(&format!("metadata.name={name}"));
    let queries = match resource.kind {
        Kind::Deployment => vec![all.clone().labels(POLICY_SYNC_LABELS)],
        Kind::AdmissionPolicy | Kind::AdmissionBinding | Kind::ServiceAccount => {
            vec![all.clone().labels("app.kubernetes.io/part-of=toolgate")]
        }
        Kind::EnvoyGatewayConfig => vec![named("envoy-gateway-config")],
        Kind::Crd => PolicyKind::ALL.map(|kind| named(&format!("{}.{}", kind.plural(), kind.group()))).into(),
        _ => vec![all.clone()],
    };
    let mut found = Vec::new();
    for query in queries {
        for version in resource.versions {
            if let Some(list) = list_version(client, resource, version, query.clone()).await? {
                found.extend(list);
                break;
            }
        }
    }
    Ok(found)
}

/// `None` if the API server does not have this version.
async fn list_version(
    client: &Client,
    resource: &Resource,
    version: &str,
    mut query: ListParams,
) -> Result<Option<Vec<Object>>, String> {
    #[derive(Deserialize)]
    struct Page {
        metadata: Value,
        items: Option<Vec<Box<RawValue>>>,
    }
    #[derive(Deserialize)]
    struct Envelope {
        metadata: kube::core::ObjectMeta,
    }

    let Resource { kind, group, plural, .. } = *resource;
    let (path, name) = match group {
        "" => (format!("/api/{version}/{plural}"), plural.to_owned()),
        _ => (format!("/apis/{group}/{version}/{plural}"), format!("{plural}.{group}")),
    };
    let mut found = Vec::new();
    loop {
        let request = Request::new(&path).list(&query).map_err(|error| error.to_string())?;
        let page: Page = match within_time(client.request(request)).await {
            Err(error) if status_code(&error) == Some(404) => return Ok(None),
            Err(error) if status_code(&error) == Some(403) && is_absent(client, &path).await => {
                return Ok(None);
            }
            page => page.map_err(|error| cause(&error, &format!("list {name} across the cluster")))?,
        };
        for item in page.items.unwrap_or_default() {
            let json = serde_json::from_str(item.get()).map_err(|error| {
                let about =
                    serde_json::from_str::<Envelope>(item.get()).map(|one| one.metadata).unwrap_or_default();
                let namespace = about.namespace.unwrap_or_default();
                let name = about.name.unwrap_or_default();
                format!("cannot read the {kind} {namespace}/{name}: {error}")
            })?;
            found.push(Object::new(kind, trimmed(kind, json)));
        }
        match page.metadata.text("continue") {
            _ if found.len() > MOST_OBJECTS => {
                return Err(format!("there are more than {MOST_OBJECTS} {name}"));
            }
            "" => return Ok(Some(found)),
            next => query = query.continue_token(next),
        }
    }
}

/// The API server refuses a user a kind even if it has no such kind. Every user may ask which kinds it has.
async fn is_absent(client: &Client, path: &str) -> bool {
    let Some((group, plural)) = path.rsplit_once('/') else { return false };
    let Ok(request) = http::Request::get(group).body(Vec::new()) else { return false };
    match within_time(client.request::<Value>(request)).await {
        Ok(list) => !list.items("resources").iter().any(|resource| resource.text("name") == plural),
        Err(error) => status_code(&error) == Some(404),
    }
}

/// Drops the bulk that no check reads. Of a pod's variables only the names are kept.
fn trimmed(kind: Kind, mut json: Value) -> Value {
    if let Some(metadata) = json.get_mut("metadata").and_then(Value::as_object_mut) {
        metadata.remove("managedFields");
    }
    if kind != Kind::Pod {
        return json;
    }
    let container = |container: &Value| {
        let variables: Vec<_> =
            container.items("env").iter().map(|one| json!({"name": one.at("name")})).collect();
        json!({
            "name": container.at("name"),
            "ports": container.at("ports"),
            "env": variables,
            "envFrom": container.at("envFrom"),
        })
    };
    let containers = |path| json.items(path).iter().map(container).collect::<Vec<_>>();
    json!({
        "metadata": json.at("metadata"),
        "spec": {"containers": containers("spec.containers"), "initContainers": containers("spec.initContainers")},
        "status": {"phase": json.at("status.phase"), "podIPs": json.at("status.podIPs")},
    })
}

/// `action` is what was asked of the API server, such as "list pods".
fn cause(error: &kube::Error, action: &str) -> String {
    match error {
        kube::Error::Api(status) if status.code == 401 => {
            "the API server refused our credentials; check the kubeconfig".to_owned()
        }
        kube::Error::Api(status) if status.code == 403 => format!("no permission to {action}"),
        kube::Error::Api(status) => {
            format!("the API server answered {} when asked to {action}: {}", status.code, status.message)
        }
        other => format!("cannot reach the API server: {}", fetch::root_cause(other)),
    }
}

/// What policy-sync's service account needs to do, and the API server says that it may not.
pub async fn denied(client: &Client, install: &Install<'_>) -> Result<Vec<Permission>, String> {
    let mut denied = Vec::new();
    for permission in install.permissions() {
        if !is_allowed(client, install, &permission).await? {
            denied.push(permission);
        }
    }
    Ok(denied)
}

async fn is_allowed(client: &Client, install: &Install<'_>, permission: &Permission) -> Result<bool, String> {
    let home = &install.deployment.namespace;
    let account = install.deployment.text_or("spec.template.spec.serviceAccountName", "default");
    let review = json!({
        "apiVersion": "authorization.k8s.io/v1",
        "kind": "SubjectAccessReview",
        "spec": {
            "user": format!("system:serviceaccount:{home}:{account}"),
            "groups": ["system:authenticated", "system:serviceaccounts", format!("system:serviceaccounts:{home}")],
            "resourceAttributes": {
                "verb": permission.verb,
                "group": permission.kind.group(),
                "resource": permission.kind.plural(),
                "subresource": permission.subresource,
                "namespace": permission.namespace,
            },
        },
    });
    let request = Request::new("/apis/authorization.k8s.io/v1/subjectaccessreviews")
        .create(&PostParams::default(), review.to_string().into_bytes())
        .map_err(|error| error.to_string())?;
    let answer: Value = within_time(client.request(request))
        .await
        .map_err(|error| cause(&error, "create subjectaccessreviews.authorization.k8s.io"))?;
    Ok(answer.is_true("status.allowed"))
}

/// The module that an install's policy-sync serves, fetched through the API server.
pub async fn module(client: &Client, install: &Install<'_>, limit_mib: usize) -> Result<Vec<u8>, String> {
    let Object { namespace, name, .. } = install.deployment;
    let path = format!("/api/v1/namespaces/{namespace}/services/{name}:http-health/proxy/filter.wasm");
    let request = http::Request::get(path).body(Vec::new().into()).map_err(|error| error.to_string())?;
    let download = async {
        let answer = client.send(request).await.map_err(|error| cause(&error, "reach policy-sync"))?;
        let length =
            answer.headers().get("content-length").and_then(|value| value.to_str().ok()?.parse().ok());
        match answer.status().as_u16() {
            200 if length.is_none_or(|length: usize| length > limit_mib << 20) => {
                Err(format!("its answer does not declare a length of at most {limit_mib} MiB"))
            }
            200 => answer.into_body().collect_bytes().await.map(Vec::from).map_err(|error| error.to_string()),
            403 => Err(format!("no permission to get services/proxy in the namespace {namespace}")),
            status => Err(format!("the API server answered {status} when asked to reach policy-sync")),
        }
    };
    let late = |_| "the API server did not reach policy-sync within 10 s".to_owned();
    tokio::time::timeout(std::time::Duration::from_secs(10), download).await.map_err(late)?
}
