//! Objects on the API server.

use std::time::Duration;

use http::{Method, Request};
use serde_json::{Value, json};
use toolgate_resources::object::Key;
use toolgate_resources::types::Kind;
use toolgate_service::api_server;

use super::{APPROVED_BY, Error, PATIENCE, Target};

const TIMEOUT: Duration = Duration::from_secs(10);
/// Without strict validation, an outdated CRD would drop a field that may be a restriction.
const WRITE: &str = "fieldManager=toolgate-portal&fieldValidation=Strict";

pub struct Cluster {
    pub client: kube::Client,
    /// The namespaces that the portal watches. It is empty for all.
    pub namespaces: Vec<String>,
    /// The namespace and name of the Secret for API keys.
    pub api_keys: Option<(String, String)>,
}

impl Cluster {
    /// The path of the target's collection, and its name in there.
    fn place(&self, target: &Target) -> Option<(String, String)> {
        match target {
            Target::Resource(key) => Some((key.kind.path(Some(&key.namespace)), key.name.to_string())),
            Target::ApiKeys => {
                let (namespace, name) = self.api_keys.clone()?;
                Some((format!("/api/v1/namespaces/{namespace}/secrets"), name))
            }
        }
    }

    /// `None` if there is no such object or kind.
    async fn send(&self, method: Method, path: String, body: Option<&Value>) -> Result<Option<Value>, Error> {
        let request = Request::builder().method(method).uri(path).header("content-type", "application/json");
        let request = request.body(body.map(|body| body.to_string().into_bytes()).unwrap_or_default());
        let request = request.map_err(|error| Error::Refused(error.to_string()))?;
        let attempt = || async {
            let answer = tokio::time::timeout(TIMEOUT, api_server::ask(&self.client, request.clone())).await;
            answer.map_err(|elapsed| kube::Error::Service(elapsed.into()))?
        };
        match api_server::patiently(PATIENCE, attempt).await {
            Ok(object) => Ok(Some(object)),
            Err(kube::Error::Api(status)) => match status.code {
                404 => Ok(None),
                409 => Err(Error::Conflict),
                429 => Err(Error::Busy),
                400..500 => Err(Error::Refused(status.message)),
                _ => Err(Error::Unreachable(status.message)),
            },
            Err(error) => Err(Error::Unreachable(error.to_string())),
        }
    }

    pub(super) async fn get(&self, target: &Target) -> Result<Option<Value>, Error> {
        let Some((all, name)) = self.place(target) else { return Ok(None) };
        self.send(Method::GET, format!("{all}/{name}"), None).await
    }

    /// An object that replaces another keeps its `resourceVersion`, which the API server compares.
    pub(super) async fn write(
        &self,
        target: &Target,
        before: Option<&Value>,
        after: Option<&Value>,
    ) -> Result<Option<Value>, Error> {
        // The portal changes the Secret for API keys, but never creates it.
        let may_write = target.key().is_some() || before.is_some();
        let Some((all, name)) = self.place(target).filter(|_| may_write) else {
            return Err(Error::Refused("there is no Secret for API keys; see --api-key-secret".to_owned()));
        };
        let written = match (before, after) {
            (None, _) => {
                let created = self.send(Method::POST, format!("{all}?{WRITE}"), after).await?;
                return created
                    .map(Some)
                    .ok_or_else(|| Error::Refused(format!("{all} is not served; install its CRD")));
            }
            (Some(_), Some(_)) => self.send(Method::PUT, format!("{all}/{name}?{WRITE}"), after).await?,
            (Some(before), None) => {
                let options = json!({"preconditions": {"resourceVersion": before.pointer("/metadata/resourceVersion")}});
                self.send(Method::DELETE, format!("{all}/{name}"), Some(&options)).await?
            }
        };
        let written = written.ok_or(Error::Conflict)?;
        Ok(after.map(|_| written))
    }

    pub(super) async fn approved_by(&self, approver: &str) -> Result<Vec<Key>, Error> {
        let query = url::form_urlencoded::Serializer::new(String::new())
            .append_pair("labelSelector", &format!("{APPROVED_BY}={approver}"))
            .finish();

        let mut keys = Vec::new();
        for place in api_server::places(&self.namespaces) {
            let list = self.send(Method::GET, format!("{}?{query}", Kind::Session.path(place)), None).await?;
            let items = list.as_ref().and_then(|list| list.get("items")?.as_array());
            for item in items.into_iter().flatten() {
                let text = |pointer| item.pointer(pointer).and_then(Value::as_str).unwrap_or_default();
                keys.push(Key::new(Kind::Session, text("/metadata/namespace"), text("/metadata/name")));
            }
        }
        Ok(keys)
    }
}
