//! Tells whether toolgate can be removed without opening the route to a server. The chart asks before an uninstall.

use anyhow::{bail, ensure};
use kube::Client;
use toolgate_resources::types::Kind;
use toolgate_service::api_server::{explain, list, places, status_code};

/// Fails if there is an MCPServer in these namespaces. An empty list stands for all.
pub async fn check(client: Client, namespaces: &[String]) -> anyhow::Result<()> {
    let mut servers = Vec::new();
    for place in places(namespaces) {
        let listed = list(&client, Kind::Server, place, |item| servers.push(item.key(Kind::Server))).await;
        if let Err(error) = listed
            && status_code(&error) != Some(404)
        {
            bail!(explain(&error, Kind::Server, place, "list"));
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
