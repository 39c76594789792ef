//! Runs the commands of the manual's install pages, as they are written.

use toolgate_tests::{repo, until};

use crate::cluster::Cluster;
use crate::cluster::network::NODE;
use crate::control_planes::{Platform, push_images};
use crate::mesh::Mesh;
use crate::servers::PAYMENTS;

/// The code blocks of one language under one heading of a page in `docs/tasks/`.
pub fn blocks(page: &str, heading: &str, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(repo("docs/tasks").join(page)).unwrap();
    let section = text.split("\n## ").find(|section| section.starts_with(&format!("{heading}\n"))).unwrap();
    let (mut found, mut lines) = (Vec::new(), section.lines());
    while let Some(line) = lines.next() {
        if let Some(indent) = line.strip_suffix(&format!("```{language}")) {
            let block = lines.by_ref().take_while(|line| line.trim() != "```");
            found.push(
                block.map(|line| line.strip_prefix(indent).unwrap_or(line).to_owned() + "\n").collect(),
            );
        }
    }
    assert!(!found.is_empty(), "{page} has no {language} under {heading}");
    found
}

/// Runs a section's `sh` blocks in a scratch folder, with this chart as `dist/toolgate-chart.tgz`. Gives their output.
pub async fn run(cluster: &Cluster, chart: &str, page: &str, heading: &str) -> String {
    let setting = format!("cd ~; mkdir -p dist; cp {chart} dist/toolgate-chart.tgz; AGENTS={NODE}/32");
    cluster.run(&format!("{setting}\n{}", blocks(page, heading, "sh").concat())).await
}

/// Waits until each command under "Check" prints what the page shows.
async fn check(mesh: &Mesh, page: &str) {
    for example in format!("\n{}", blocks(page, "Check", "console").concat()).split("\n$ ").skip(1) {
        let (command, expected) = example.trim_end().rsplit_once('\n').unwrap();
        let command = format!("GATEWAY={}\n{command}", mesh.gateway().addresses[0]);
        let prints_it =
            async || mesh.cluster.try_run(&command, "").await.is_ok_and(|printed| printed.trim() == expected);
        until(&format!("{command} prints {expected}"), prints_it).await;
    }
}

async fn a_gateways_page_works(platform: Platform) -> (Mesh, String) {
    let (mesh, page) = (Mesh::start(platform).await, format!("install-{}.md", platform.kind()));
    let printed = run(&mesh.cluster, &push_images(&mesh.cluster).await, &page, "Steps").await;
    check(&mesh, &page).await;
    let seen = mesh.servers.take();
    assert!(seen.iter().all(|(server, request)| *server == PAYMENTS && request.path == "/mcp"));
    assert!(String::from_utf8_lossy(&seen.last().unwrap().1.body).contains("list_invoices"));
    (mesh, printed)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn istio_gateway() {
    let (_, printed) = a_gateways_page_works(Platform::Istio).await;
    assert!(!printed.contains("  kubectl"), "{printed}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn envoy_gateway() {
    let (mesh, printed) = a_gateways_page_works(Platform::EnvoyGateway).await;
    let (cluster, on_the_page) =
        (&mesh.cluster, blocks("install-envoy-gateway.md", "Steps", "sh")[1].replace("\\\n  ", ""));
    assert_eq!(
        Vec::from_iter(printed.lines().filter_map(|line| line.strip_prefix("  kubectl"))),
        [&on_the_page.trim()[7..]]
    );

    // With an EnvoyProxy of the admin's own, the notes change that one.
    let upgrade =
        "cd ~; helm upgrade toolgate dist/toolgate-chart.tgz -n toolgate-system -f values.yaml --wait";
    let own = r#"{"apiVersion":"gateway.envoyproxy.io/v1alpha1","kind":"EnvoyProxy","metadata":{"name":"own","namespace":"gateways"},"spec":{}}"#;
    cluster.apply(own).await;
    cluster.run(&on_the_page.replace("toolgate-mcp", "own")).await;
    let probe = format!("curl -s http://{}/payments/mcp", mesh.gateway().addresses[0]);
    until("the refusal names the setting", async || cluster.run(&probe).await.contains("clusterStatName"))
        .await;
    crate::control_planes::run_notes(cluster, &cluster.run(upgrade).await).await;
    check(&mesh, "install-envoy-gateway.md").await;

    cluster
        .run(r#"kubectl -n gateways patch envoyproxy own --type merge -p '{"spec":{"mergeGateways":true}}'"#)
        .await;
    let refusal = cluster.try_run(upgrade, "").await.unwrap_err();
    assert!(refusal.contains("proxies[0]") && refusal.contains("mergeGateways"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-platforms`"]
async fn istio_sidecar() {
    let mesh = Mesh::start(Platform::Istio).await;
    crate::sidecar::inject(&mesh).await;
    run(&mesh.cluster, &push_images(&mesh.cluster).await, "install-istio-sidecar.md", "Steps").await;
    check(&mesh, "install-istio-sidecar.md").await;
}
