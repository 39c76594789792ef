//! Conventions about a cluster's other objects, on which policy-sync and the `toolgate` command must agree.

/// Selects policy-sync's Deployments and pods.
pub const POLICY_SYNC_LABELS: &str = "app.kubernetes.io/part-of=toolgate,app.kubernetes.io/name=policy-sync";

/// An annotation's key is this and a namespace. Its value is `,NAME,NAME,`, or `*` for every Service there.
pub const SERVICES_ANNOTATION: &str = "services.toolgate/";

/// A port whose name has one of these words is for something else.
const OTHER_USES: [&str; 8] =
    ["metrics", "prom", "prometheus", "health", "healthz", "probe", "probes", "admin"];

/// The ports that may serve MCP: all but those that are named for another use. If every port is, they all count.
pub fn mcp_ports<T>(ports: &[T], name_of: impl Fn(&T) -> &str) -> Vec<&T> {
    let may_serve_mcp = |port: &&T| {
        let words = || name_of(port).split('-');
        words().any(|word| word == "mcp") || !words().any(|word| OTHER_USES.contains(&word))
    };
    let chosen: Vec<_> = ports.iter().filter(may_serve_mcp).collect();
    if chosen.is_empty() { ports.iter().collect() } else { chosen }
}

#[cfg(test)]
mod tests {
    use super::mcp_ports;

    #[test]
    fn a_port_is_left_out_only_if_a_whole_word_names_another_use() {
        let names = ["http", "http-metrics", "prompts", "mcp-admin", "", "health"];
        assert_eq!(mcp_ports(&names, |name| name), [&"http", &"prompts", &"mcp-admin", &""]);
        assert_eq!(mcp_ports(&["admin"], |name| name), [&"admin"]);
    }
}
