//! Reads and writes single objects, in a cluster or in a folder of manifests.

mod cluster;
mod folder;

use std::time::Duration;

pub use cluster::Cluster;
pub use folder::Folder;
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde_json::Value;
use toolgate_resources::object::Key;

/// The label on every object that the portal makes.
pub(crate) const MADE_BY: (&str, &str) = ("app.kubernetes.io/managed-by", "toolgate-portal");
/// The annotation with which an object's author lets the portal edit it.
const EDITABLE: (&str, &str) = ("toolgate/portal", "editable");

/// The label that says with which credential a session was approved.
pub(crate) const APPROVED_BY: &str = "toolgate/approved-by";

/// How long to wait for an API server that answers 429.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

pub enum Target {
    Resource(Key),
    /// The Secret with the hashes of API keys.
    ApiKeys,
}

impl Target {
    fn key(&self) -> Option<&Key> {
        match self {
            Self::Resource(key) => Some(key),
            Self::ApiKeys => None,
        }
    }
}

#[derive(Debug)]
pub enum Error {
    /// The object is no longer as it was read.
    Conflict,
    /// The object is in a file that the portal may not write.
    ReadOnly,
    /// Nothing was written, for this cause.
    Refused(String),
    /// Nothing was written, because the API server asked for a longer wait than [`PATIENCE`].
    Busy,
    /// There was no answer, so a write may or may not have happened.
    Unreachable(String),
}

pub trait Objects: Send + Sync {
    fn get<'a>(&'a self, target: &'a Target) -> BoxFuture<'a, Result<Option<Value>, Error>>;

    /// Creates, replaces or deletes an object, provided that it is still as in `before`. `None` stands for an
    /// object that does not exist. Returns the object as it is stored now.
    fn write<'a>(
        &'a self,
        target: &'a Target,
        before: Option<&'a Value>,
        after: Option<&'a Value>,
    ) -> BoxFuture<'a, Result<Option<Value>, Error>>;

    /// The sessions that the portal has made with this value of [`APPROVED_BY`], which also ends their names.
    fn approved_by<'a>(&'a self, approver: &'a str) -> BoxFuture<'a, Result<Vec<Key>, Error>>;
}

pub(crate) fn spec_of<T: DeserializeOwned>(object: &Value) -> Option<T> {
    T::deserialize(object.get("spec")?).ok()
}

fn has(object: &Value, place: &str, (name, value): (&str, &str)) -> bool {
    object.pointer(place).and_then(|entries| entries.get(name)).is_some_and(|found| found == value)
}

pub(crate) fn is_made_here(object: &Value) -> bool {
    has(object, "/metadata/labels", MADE_BY)
}

pub(crate) fn is_editable(object: &Value) -> bool {
    is_made_here(object) || has(object, "/metadata/annotations", EDITABLE)
}
