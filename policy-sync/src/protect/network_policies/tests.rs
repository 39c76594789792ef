use serde_json::{Value, from_value, json};

use super::*;
use crate::protect::watch::KnownSlice;

fn protection() -> Protection {
    let gateway = json!({
        "kind": "gateway", "podNamespace": "gateways", "selector": {"app": "gateway"},
        "namespaces": ["mcp-*"], "excludeNamespaces": ["meshed"],
    });
    let waypoint = json!({"kind": "waypoint", "podNamespace": "b", "selector": {"app": "waypoint"}, "namespaces": ["b"]});
    from_value(json!({"release": "t", "networkPolicies": true, "proxies": [gateway, waypoint]})).unwrap()
}

fn add_service(cluster: &mut Cluster, name: &str, selector: Value, ports: Value) {
    let service = KnownService {
        uid: "1".into(),
        selector: from_value(selector).unwrap(),
        ports: from_value(ports).unwrap(),
    };
    cluster.services.entry("a".into()).or_default().insert(name.into(), service);
}

fn add_policy(cluster: &mut Cluster, name: &str, spec: Value) {
    let policy = KnownPolicy { labels: Labels::new(), spec: from_value(spec).unwrap() };
    cluster.policies.entry("a".into()).or_default().insert(name.into(), policy);
}

/// Makes the changes, and gives the specs of our policies by name.
fn settle(cluster: &mut Cluster, services: &[&str]) -> Value {
    let declared = [("a".to_owned(), services.iter().map(|name| name.to_string()).collect())].into();
    for change in changes(&protection(), &declared, cluster) {
        let policies = cluster.policies.entry("a".into()).or_default();
        match change {
            PolicyChange::Create(policy) | PolicyChange::Replace(policy) => {
                let known =
                    KnownPolicy { labels: policy.metadata.labels.unwrap(), spec: policy.spec.unwrap() };
                policies.insert(policy.metadata.name.unwrap(), known);
            }
            PolicyChange::Delete { name, .. } => _ = policies.remove(&name),
        }
    }
    assert!(changes(&protection(), &declared, cluster).is_empty());
    let ours = cluster.policies.values().flatten().filter(|(_, policy)| is_toolgates(policy));
    ours.map(|(name, policy)| (name.clone(), json!(policy.spec))).collect()
}

fn open_ranges(policy: &Value) -> Value {
    let ports = policy["ingress"][0]["ports"].as_array().unwrap().iter();
    ports
        .filter(|port| port["protocol"] == "TCP")
        .map(|port| json!([port["port"], port["endPort"]]))
        .collect()
}

fn with_payments() -> Cluster {
    let mut cluster = Cluster::default();
    let ports = json!([{"name": "http", "port": 80, "targetPort": 8080}, {"name": "metrics", "port": 9090}]);
    add_service(&mut cluster, "payments", json!({"app": "payments"}), ports);
    add_service(&mut cluster, "site", json!({"app": "site"}), json!([{"port": 80}]));
    cluster
}

#[test]
fn only_the_proxies_reach_the_mcp_port_until_the_server_is_deleted() {
    let mut cluster = with_payments();
    let policies = settle(&mut cluster, &["payments"]);
    assert_eq!(Vec::from_iter(policies.as_object().unwrap().keys()), ["t.payments.mcp", "t.payments.other"]);
    let rule = &policies["t.payments.mcp"]["ingress"][0];
    assert_eq!(rule["from"][0]["podSelector"]["matchLabels"], json!({"app": "gateway"}));
    assert!(!rule.to_string().contains("waypoint"), "another team's waypoint is admitted: {rule}");
    assert_eq!(rule["ports"][0]["port"], 8080);
    assert_eq!(open_ranges(&policies["t.payments.other"]), json!([[1, 8079], [8081, 15007], [15009, 65535]]));
    assert_eq!(settle(&mut cluster, &[]), json!({}));
}

#[test]
fn nothing_is_opened_that_another_policy_has_closed() {
    let mut cluster = with_payments();
    let ingress = |selector| json!({"podSelector": selector, "policyTypes": ["Ingress"]});
    add_policy(&mut cluster, "egress", json!({"podSelector": {}, "policyTypes": ["Egress"]}));
    add_policy(&mut cluster, "site", ingress(json!({"matchLabels": {"app": "site"}})));
    add_policy(&mut cluster, "databases", ingress(json!({"matchLabels": {"role": "db"}})));
    let policies = settle(&mut cluster, &["payments"]);
    let not_a_database = json!([{"key": "role", "operator": "NotIn", "values": ["db"]}]);
    assert_eq!(policies["t.payments.other"]["podSelector"]["matchExpressions"], not_a_database);

    add_policy(&mut cluster, "all", ingress(json!({})));
    let closed = ingress(json!({"matchLabels": {"app": "payments"}}));
    assert_eq!(settle(&mut cluster, &["payments"]), json!({"t.payments.mcp": closed}));
}

#[test]
fn no_servers_policy_opens_the_port_of_another_in_the_same_pod() {
    let mut cluster = with_payments();
    add_service(&mut cluster, "second", json!({"tier": "mcp"}), json!([{"port": 80, "targetPort": "web"}]));
    // Until a pod gives the port a number, it could be any.
    let policies = settle(&mut cluster, &["payments", "second"]);
    assert_eq!(Vec::from_iter(policies.as_object().unwrap().keys()), ["t.payments.mcp", "t.second.mcp"]);

    let slice = KnownSlice {
        service: "second".into(),
        ports: from_value(json!([{"name": "", "port": 8081}])).unwrap(),
    };
    cluster.slices.entry("a".into()).or_default().insert("second-1".into(), slice);
    let policies = settle(&mut cluster, &["payments", "second"]);
    for name in ["t.payments.other", "t.second.other"] {
        assert_eq!(open_ranges(&policies[name]), json!([[1, 8079], [8082, 15007], [15009, 65535]]));
    }
}
