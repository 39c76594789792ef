//! Writes the NetworkPolicies and the list of Services, and logs each failure once.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::ServiceAccount;
use k8s_openapi::api::networking::v1::NetworkPolicy;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams};
use kube::{Api, Client, ResourceExt};
use serde_json::json;
use toolgate_policy::ServerId;
use toolgate_resources::cluster::SERVICES_ANNOTATION;
use toolgate_resources::problem::plain;
use toolgate_service::api_server::{status_code, within_time};

use super::Declared;
use super::network_policies::PolicyChange;

const FIELD_MANAGER: &str = "toolgate-policy-sync";
/// The room for all the names. Kubernetes allows 256 KiB of annotations, and the keys need the rest.
const ROOM_FOR_NAMES: usize = 64 << 10;

pub struct Writer {
    client: Client,
    /// What has gone wrong in this round, and what did in the last.
    troubles: BTreeSet<String>,
    logged: BTreeSet<String>,
}

impl Writer {
    pub fn new(client: Client) -> Self {
        Self { client, troubles: BTreeSet::new(), logged: BTreeSet::new() }
    }

    pub async fn list_services(&mut self, account: &ServerId, declared: &Declared) {
        let api = Api::<ServiceAccount>::namespaced(self.client.clone(), account.namespace());
        let metadata = json!({"name": account.name(), "annotations": annotations(declared)});
        let patch = Patch::Apply(json!({"apiVersion": "v1", "kind": "ServiceAccount", "metadata": metadata}));
        let parameters = PatchParams::apply(FIELD_MANAGER).force();
        if let Err(error) = within_time(api.patch(account.name(), &parameters, &patch)).await {
            self.troubles.insert(format!(
                "cannot list the servers' Services in the ServiceAccount {account}: {error}"
            ));
        }
    }

    pub async fn change(&mut self, change: PolicyChange) {
        let (namespace, name) = match &change {
            PolicyChange::Create(policy) | PolicyChange::Replace(policy) => {
                (policy.namespace().unwrap_or_default(), policy.name_any())
            }
            PolicyChange::Delete { namespace, name } => (namespace.clone(), name.clone()),
        };
        let api = Api::<NetworkPolicy>::namespaced(self.client.clone(), &namespace);
        let request = async {
            match &change {
                PolicyChange::Create(policy) => api.create(&PostParams::default(), policy).await.map(drop),
                PolicyChange::Replace(policy) => {
                    api.replace(&name, &PostParams::default(), policy).await.map(drop)
                }
                PolicyChange::Delete { .. } => api.delete(&name, &DeleteParams::default()).await.map(drop),
            }
        };
        match within_time(request).await {
            Ok(()) => {}
            // Another replica was first. The watch will bring what it wrote.
            Err(error) if matches!(status_code(&error), Some(404 | 409)) => {}
            Err(error) => {
                self.troubles.insert(format!("cannot write the NetworkPolicy {namespace}/{name}: {error}"));
            }
        }
    }

    /// Says whether everything since the last call was written.
    pub fn end_round(&mut self) -> bool {
        for trouble in self.troubles.difference(&self.logged) {
            tracing::error!("{}", plain(trouble));
        }
        self.logged = std::mem::take(&mut self.troubles);
        self.logged.is_empty()
    }
}

/// Each namespace gets an equal share of the room, so that none can crowd out another.
fn annotations(declared: &Declared) -> BTreeMap<String, String> {
    let share = ROOM_FOR_NAMES / declared.len().max(1);
    let mut annotations = BTreeMap::new();
    for (namespace, services) in declared {
        let names = services.iter().fold(",".to_owned(), |names, name| names + name + ",");
        let value = if names.len() <= share { names } else { "*".to_owned() };
        annotations.insert(format!("{SERVICES_ANNOTATION}{namespace}"), value);
    }
    annotations
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_namespace_with_too_many_services_is_guarded_whole() {
        let many = (0..10_000).map(|number| format!("server-{number}")).collect();
        let declared =
            [("large".to_owned(), many), ("small".to_owned(), ["a".to_owned(), "b".to_owned()].into())];
        let expected = json!({"services.toolgate/large": "*", "services.toolgate/small": ",a,b,"});
        assert_eq!(json!(annotations(&declared.into())), expected);
    }
}
