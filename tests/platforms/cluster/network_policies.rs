//! What a network plugin makes of NetworkPolicies, as iptables rules for TCP between pods.

use serde_json::Value;

use super::json::{list, selects, text};

/// `pods` have their addresses in their status.
pub struct Policies<'a> {
    pub policies: &'a [Value],
    pub pods: &'a [&'a Value],
    pub namespaces: &'a [Value],
}

impl Policies<'_> {
    /// A connection must be allowed out of its source, and then into its target.
    pub fn rules(&self) -> String {
        let mut rules = String::new();
        for (direction, peers, chain) in [("Egress", "to", "OUT"), ("Ingress", "from", "IN")] {
            rules += &format!("-N {chain}\n-A FORWARD -j {chain}\n");
            for pod in self.pods {
                let own = self.selecting(pod, direction);
                for rule in own.iter().flat_map(|policy| list(&policy["spec"][direction.to_lowercase()])) {
                    for peer in self.pods.iter().filter(|peer| self.is_among(list(&rule[peers]), pod, peer)) {
                        let [source, target] = if chain == "IN" { [peer, pod] } else { [pod, peer] };
                        for ports in ports(rule, target) {
                            rules += &format!(
                                "-A {chain} -p tcp -s {} -d {} {ports} -j RETURN\n",
                                ip(source),
                                ip(target)
                            );
                        }
                    }
                }
                if !own.is_empty() {
                    let side = if chain == "IN" { "-d" } else { "-s" };
                    rules +=
                        &format!("-A {chain} -p tcp {side} {} -j REJECT --reject-with tcp-reset\n", ip(pod));
                }
            }
        }
        rules
    }

    fn selecting(&self, pod: &Value, direction: &str) -> Vec<&Value> {
        let selects_it = |policy: &&Value| {
            policy["metadata"]["namespace"] == pod["metadata"]["namespace"]
                && list(&policy["spec"]["policyTypes"]).contains(&direction.into())
                && fits(&policy["spec"]["podSelector"], &pod["metadata"]["labels"])
        };
        self.policies.iter().filter(selects_it).collect()
    }

    /// Whether a rule of a policy that selects `pod` has `other` among its peers. No pod is in an `ipBlock`.
    fn is_among(&self, peers: &[Value], pod: &Value, other: &Value) -> bool {
        let name = &other["metadata"]["namespace"];
        let namespace = self.namespaces.iter().find(|namespace| namespace["metadata"]["name"] == *name);
        let labels = namespace.map_or(&Value::Null, |namespace| &namespace["metadata"]["labels"]);
        let is_it = |peer: &Value| {
            let is_beside = *name == pod["metadata"]["namespace"];
            peer.get("ipBlock").is_none()
                && peer.get("namespaceSelector").map_or(is_beside, |selector| fits(selector, labels))
                && fits(&peer["podSelector"], &other["metadata"]["labels"])
        };
        peers.is_empty() || peers.iter().any(is_it)
    }
}

fn ip(pod: &Value) -> &str {
    text(&pod["status"]["podIP"])
}

fn fits(selector: &Value, labels: &Value) -> bool {
    let holds = |requirement: &Value| {
        let value = &labels[text(&requirement["key"])];
        match text(&requirement["operator"]) {
            "In" => list(&requirement["values"]).contains(value),
            "NotIn" => !list(&requirement["values"]).contains(value),
            operator => value.is_null() == (operator == "DoesNotExist"),
        }
    };
    selects(&selector["matchLabels"], labels) && list(&selector["matchExpressions"]).iter().all(holds)
}

/// iptables' words for each of a rule's TCP ports. A rule with no ports has them all.
fn ports(rule: &Value, target: &Value) -> Vec<String> {
    let number = |port: &Value| {
        let mut declared =
            list(&target["spec"]["containers"]).iter().flat_map(|container| list(&container["ports"]));
        port.as_u64().or_else(|| declared.find(|own| own["name"] == *port)?["containerPort"].as_u64())
    };
    let mut words = Vec::new();
    for entry in list(&rule["ports"]).iter().filter(|entry| entry["protocol"] == "TCP") {
        if let Some(first) = number(&entry["port"]) {
            words.push(format!("--dport {first}:{}", entry["endPort"].as_u64().unwrap_or(first)));
        }
    }
    words.extend(rule.get("ports").is_none().then(String::new));
    words
}
