//! Reads and writes single objects, in a cluster or in a folder of manifests.

mod cluster;
mod folder;

use std::time::Duration;

pub use cluster::Cluster;
pub use folder::Folder;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::task::block_in_place;
use toolgate_resources::object::Key;

/// The label on every object that the portal makes.
pub(crate) const MADE_BY: (&str, &str) = ("app.kubernetes.io/managed-by", "toolgate-portal");
/// The annotation with which an object's author lets the portal edit it.
const EDITABLE: (&str, &str) = ("toolgate/portal", "editable");

/// The label that says with which credential a session was approved.
pub(crate) const APPROVED_BY: &str = "toolgate/approved-by";

/// How long to wait for an API server that answers 429.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) enum Target {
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
pub(crate) enum Error {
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

pub enum Objects {
    Cluster(Cluster),
    Folder(Folder),
}

impl Objects {
    pub(crate) async fn get(&self, target: &Target) -> Result<Option<Value>, Error> {
        match self {
            Self::Cluster(cluster) => cluster.get(target).await,
            Self::Folder(folder) => block_in_place(|| folder.get(target)),
        }
    }

    /// Creates, replaces or deletes an object, provided that it is still as in `before`. `None` stands for an
    /// object that does not exist. Returns the object as it is stored now.
    pub(crate) async fn write(
        &self,
        target: &Target,
        before: Option<&Value>,
        after: Option<&Value>,
    ) -> Result<Option<Value>, Error> {
        match self {
            Self::Cluster(cluster) => cluster.write(target, before, after).await,
            Self::Folder(folder) => block_in_place(|| folder.write(target, before, after)),
        }
    }

    /// The sessions that the portal has made with this value of [`APPROVED_BY`], which also ends their names.
    pub(crate) async fn approved_by(&self, approver: &str) -> Result<Vec<Key>, Error> {
        match self {
            Self::Cluster(cluster) => cluster.approved_by(approver).await,
            Self::Folder(folder) => block_in_place(|| folder.approved_by(approver)),
        }
    }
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
