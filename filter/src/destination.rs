//! Which server a request is for: by where Envoy will send it, never by a host or path.

use std::borrow::Cow;

use crate::host::{Attribute, Host};
use crate::settings::Settings;

#[derive(Debug, PartialEq)]
pub enum Destination<'a> {
    /// `NAMESPACE/NAME`, which may or may not be in the policy.
    Server(Cow<'a, str>),
    /// Governed, but nothing names a server.
    Unnamed,
    Ungoverned,
}

pub fn of<'a>(settings: &'a Settings, host: &impl Host) -> Destination<'a> {
    let scope = &settings.scope;
    match name(settings, host) {
        Some(name) => match name.split_once('/') {
            Some((namespace, _)) if !scope.governs(namespace) => Destination::Ungoverned,
            _ => Destination::Server(name),
        },
        None if scope.namespaces.is_some() => Destination::Ungoverned,
        None => Destination::Unnamed,
    }
}

fn name<'a>(settings: &'a Settings, host: &impl Host) -> Option<Cow<'a, str>> {
    if let Some(server) = &settings.scope.server {
        return Some(server.as_str().into());
    }
    if let Some(server) = host.text(Attribute::RouteServer) {
        return Some(server.into());
    }
    let mapped = |name: &str| settings.servers.get(name).map(|server| Cow::from(server.as_str()));
    if !settings.servers.is_empty()
        && let Some(server) = host.text(Attribute::RouteName).and_then(|route| mapped(&route))
    {
        return Some(server);
    }
    let cluster = host.text(Attribute::ClusterName)?;
    mapped(&cluster)
        .or_else(|| from_cluster(&cluster).map(|(namespace, name)| [namespace, "/", name].concat().into()))
}

/// The namespace and name in a cluster name that Istio or Envoy Gateway wrote.
fn from_cluster(cluster: &str) -> Option<(&str, &str)> {
    if let Some(route) = cluster.strip_prefix("httproute/") {
        let mut parts = route.split('/');
        return parts.next().zip(parts.next());
    }
    let mut labels = cluster.rsplit('|').next()?.split('.');
    let (name, namespace) = labels.next().zip(labels.next())?;
    (labels.next()? == "svc").then_some((namespace, name))
}

#[cfg(test)]
mod tests {
    use super::from_cluster;

    #[test]
    fn platform_cluster_names_give_their_server() {
        for cluster in [
            "outbound|80||notes.team-a.svc.cluster.local",
            "outbound|80|v2|notes.team-a.svc.corp.example",
            "inbound-vip|80|http/v2|notes.team-a.svc.cluster.local",
            "httproute/team-a/notes/rule/0",
        ] {
            assert_eq!(from_cluster(cluster), Some(("team-a", "notes")), "{cluster}");
        }
        for cluster in
            ["inbound|8080||", "outbound|443||api.example.test", "PassthroughCluster", "httproute/a"]
        {
            assert_eq!(from_cluster(cluster), None, "{cluster}");
        }
    }
}
