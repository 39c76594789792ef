//! Reads the names that Istio and Envoy Gateway give their clusters.

/// What a cluster's name says about where the cluster leads.
#[derive(Debug, PartialEq)]
pub enum ClusterName<'a> {
    /// It leads to this Kubernetes Service.
    Service { namespace: &'a str, name: &'a str },
    /// It leads to the backends of one rule of this Gateway API route. The name does not say what they are.
    RouteRule { namespace: &'a str, name: &'a str },
    /// It leads anywhere, for all we know: a ServiceEntry, a Backend, a pod's address, or a name of the admin's.
    Other,
}

impl<'a> ClusterName<'a> {
    pub fn parse(cluster: &'a str) -> Self {
        Self::of_envoy_gateway(cluster).or_else(|| Self::of_istio(cluster)).unwrap_or(Self::Other)
    }

    /// `KIND/NAMESPACE/NAME/…`. The kind is the route's, or with `mergeBackends` the backend's.
    fn of_envoy_gateway(cluster: &'a str) -> Option<Self> {
        let mut parts = cluster.split('/');
        let kind = parts.next()?;
        let namespace = parts.next()?;
        let name = parts.next()?;
        match kind {
            "httproute" | "grpcroute" => Some(Self::RouteRule { namespace, name }),
            "service" | "serviceimport" => Some(Self::Service { namespace, name }),
            "backend" => Some(Self::Other),
            _ => None,
        }
    }

    /// `DIRECTION|PORT|SUBSET|HOST`, or `DIRECTION_.PORT_.SUBSET_.HOST` on a gateway between networks.
    fn of_istio(cluster: &'a str) -> Option<Self> {
        let host = cluster.rsplit('|').next()?.rsplit("_.").next()?;
        let mut shard_infos = host.split('.');
        let (name, namespace) = shard_infos.next().zip(shard_infos.next())?;
        (shard_infos.next()? == "svc").then_some(Self::Service { namespace, name })
    }
}

/// The backends of an Envoy Gateway cluster, each as `NAMESPACE/NAME`.
///
/// The shipped set-up has Envoy Gateway put them in the cluster's stat name, as
/// `KIND/NAMESPACE/ROUTE/rule/N/backends/NAMESPACE/NAME|NAMESPACE/NAME`. The result is `None` if the stat
/// name has another form, or belongs to another cluster because the route has changed since it was read.
pub fn backends<'a>(cluster: &str, stat_name: &'a str) -> Option<Vec<&'a str>> {
    let (rule_ends, _) = stat_name.match_indices('/').nth(4)?;
    let (rule, rest) = stat_name.split_at_checked(rule_ends)?;
    let all: Vec<_> = rest.strip_prefix("/backends/")?.split('|').collect();
    // Where a rule has a cluster for each backend, the name ends in that backend's position.
    let own = match cluster.strip_prefix(rule)? {
        "" => all,
        suffix => vec![*all.get(suffix.strip_prefix("/backend/")?.parse::<usize>().ok()?)?],
    };
    // A backend that Envoy Gateway rejected has an empty entry, and gets no traffic.
    let valid: Vec<_> = own.into_iter().filter(|backend| backend.contains('/')).collect();
    (!valid.is_empty()).then_some(valid)
}

#[cfg(test)]
mod tests {
    use super::{ClusterName, backends};

    #[test]
    fn each_platforms_names_are_read() {
        let namespace = "team-a";
        let name = "notes";
        for cluster in [
            "outbound|80||notes.team-a.svc.cluster.local",
            "outbound|80|v2|notes.team-a.svc.corp.example",
            "outbound|80||notes.team-a.svc.clusterset.local",
            "outbound_.80_._.notes.team-a.svc.cluster.local",
            "outbound_.80_.v2_.notes.team-a.svc.cluster.local",
            "inbound-vip|80|http|notes.team-a.svc.cluster.local",
            "inbound-vip|80|http/v2|notes.team-a.svc.cluster.local",
            "service/team-a/notes/80",
            "service/team-a/notes/80/http2",
            "serviceimport/team-a/notes/80/http",
        ] {
            assert_eq!(ClusterName::parse(cluster), ClusterName::Service { namespace, name }, "{cluster}");
        }
        for cluster in [
            "httproute/team-a/notes/rule/0",
            "httproute/team-a/notes/rule/0/backend/1",
            "grpcroute/team-a/notes/rule/3",
        ] {
            assert_eq!(ClusterName::parse(cluster), ClusterName::RouteRule { namespace, name }, "{cluster}");
        }
        for cluster in [
            "inbound|8080||",
            "outbound|443||api.example.test",
            "PassthroughCluster",
            "InboundPassthroughCluster",
            "AllowAnyDynamicDNSCluster",
            "encap",
            "httproute/a",
            "backend/team-a/notes/0/http",
            "backend/team-a/notes.web.svc.example/0",
        ] {
            assert_eq!(ClusterName::parse(cluster), ClusterName::Other, "{cluster}");
        }
    }

    #[test]
    fn backends_come_only_from_the_clusters_own_stat_name() {
        let stat_name = "httproute/web/backends/rule/1/backends/a/one||b/two";
        let of = |cluster| backends(cluster, stat_name);
        assert_eq!(of("httproute/web/backends/rule/1"), Some(vec!["a/one", "b/two"]));
        assert_eq!(of("httproute/web/backends/rule/1/backend/2"), Some(vec!["b/two"]));
        for other in [
            "httproute/web/backends/rule/10",
            "httproute/web/backends/rule/1/backend/1",
            "httproute/web/backends/rule/1/backend/3",
            "httproute/web/backends/rule/1-mirror-0",
            "httproute/web/other/rule/1",
        ] {
            assert_eq!(of(other), None, "{other}");
        }
        assert_eq!(backends("httproute/web/x/rule/0", "httproute/web/x/rule/0"), None);
    }
}
