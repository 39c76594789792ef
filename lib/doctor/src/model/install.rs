//! An install of the chart, known by its policy-sync Deployment.

use toolgate_resources::types::Kind as PolicyKind;

use super::objects::{Kind, Object, Objects};
use crate::json::Json;

pub struct Install<'a> {
    pub deployment: &'a Object,
    arguments: Vec<&'a str>,
    /// The permissions that the API server says it lacks, or why there was no answer.
    pub denied: Result<Vec<Permission>, String>,
}

/// One thing that policy-sync must be allowed to do.
pub struct Permission {
    pub verb: &'static str,
    pub kind: PolicyKind,
    pub subresource: &'static str,
    /// Empty for the whole cluster.
    pub namespace: String,
}

impl<'a> Install<'a> {
    pub fn all(objects: &'a Objects) -> Vec<Self> {
        let install = |deployment: &'a Object| {
            let containers = deployment.items("spec.template.spec.containers");
            let container = containers.iter().find(|container| container.text("name") == "policy-sync")?;
            Some(Self { deployment, arguments: container.texts("args"), denied: Ok(Vec::new()) })
        };
        objects.all(Kind::Deployment).iter().filter_map(install).collect()
    }

    /// The namespaces that it watches, or `None` for all.
    pub fn namespaces(&self) -> Option<Vec<&'a str>> {
        let list = self.arguments.iter().find_map(|argument| argument.strip_prefix("--namespaces="))?;
        Some(list.split(',').collect())
    }

    pub fn permissions(&self) -> Vec<Permission> {
        let mut actions = vec![("list", ""), ("watch", "")];
        if self.arguments.contains(&"--write-status") {
            actions.push(("patch", "status"));
        }
        let mut all = Vec::new();
        for kind in PolicyKind::ALL {
            let places = match self.namespaces() {
                Some(namespaces) if kind.is_namespaced() => namespaces,
                Some(_) if self.arguments.contains(&"--cluster-roles=false") => Vec::new(),
                _ => vec![""],
            };
            for namespace in places {
                for &(verb, subresource) in &actions {
                    all.push(Permission { verb, kind, subresource, namespace: namespace.to_owned() });
                }
            }
        }
        all
    }
}
