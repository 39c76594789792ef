//! Tells whether toolgate can be removed without opening the route to a server. The chart asks before an uninstall.

use anyhow::{anyhow, ensure};
use kube::Client;
use toolgate_resources::types::Kind;
use toolgate_service::api_server::{explain, list, status_code};

/// Fails if there is an MCPServer in these namespaces. An empty list stands for all.
pub async fn check(client: Client, namespaces: &[String]) -> anyhow::Result<()> {
    let mut places: Vec<_> = namespaces.iter().map(|namespace| Some(namespace.as_str())).collect();
    if places.is_empty() {
        places.push(None);
    }
    let mut servers = Vec::new();
    for place in places {
        match list(&client, Kind::Server, place, |item| servers.push(item.key(Kind::Server))).await {
            Err(error) if status_code(&error) != Some(404) => {
                return Err(anyhow!(explain(&error, Kind::Server, place, "list")));
            }
            _ => {}
        }
    }
    let example = servers.first().map(ToString::to_string).unwrap_or_default();
    ensure!(
        servers.is_empty(),
        "without toolgate, anyone who can reach a route could call its server, and the cluster still has {}, such as \
         the {example}. Delete the routes and their MCPServers first, or run `helm uninstall` with --no-hooks. \
         To keep toolgate, see \"Keep toolgate after a refused uninstall\" in docs/tasks/upgrade.md",
        servers.len()
    );
    Ok(())
}
