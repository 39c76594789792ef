//! The proxies that have the filter, as the chart describes them.

use std::collections::BTreeMap;

use serde::Deserialize;
use toolgate_policy::ServerId;
use toolgate_policy::namespaces::{Coverage, Namespaces};

#[derive(Clone, Debug, Deserialize)]
#[serde(tag = "kind", rename_all = "camelCase")]
pub enum Proxy {
    Gateway(Pods),
    Waypoint(Pods),
    Sidecar { server: ServerId },
}

/// The pods of a gateway or a waypoint, and what they judge.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Pods {
    pub pod_namespace: String,
    pub selector: BTreeMap<String, String>,
    #[serde(flatten)]
    governed: Namespaces,
}

impl Proxy {
    pub fn is_the_sidecar_of(&self, id: &ServerId) -> bool {
        matches!(self, Self::Sidecar { server } if server == id)
    }

    /// Whether it is a gateway or a waypoint that judges the servers of this namespace.
    pub fn stands_before(&self, namespace: &str) -> bool {
        self.pods_before(namespace).is_some()
    }

    pub fn pods_before(&self, namespace: &str) -> Option<&Pods> {
        match self {
            Self::Gateway(pods) => {
                Some(pods).filter(|pods| pods.governed.coverage(namespace) != Coverage::Nothing)
            }
            // A waypoint's pods are in a team's namespace, so it is let in only where an admin has listed it.
            Self::Waypoint(pods) => {
                Some(pods).filter(|pods| pods.governed.coverage(namespace) == Coverage::Everything)
            }
            Self::Sidecar { .. } => None,
        }
    }

    pub fn is_a_gateway(&self) -> bool {
        matches!(self, Self::Gateway(_))
    }
}
