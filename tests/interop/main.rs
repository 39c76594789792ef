//! Real clients against real servers, through `toolgate up`. The whole table needs `make test-interop`.

mod clients;
mod servers;

use clients::Client;
use serde_json::Value;
use servers::{Gate, Server};
use toolgate_tests::repo;

const PAGE: &str = "docs/reference/interop.md";

/// The first step that went wrong, if any did.
fn fault(client: Client, server: Server, seen: &Value) -> Option<&'static str> {
    let is_answered = |step: &str| {
        seen[step]["is_error"] == false
            && seen[step]["text"].as_str().is_some_and(|text| text.contains(server.answer()))
    };
    [
        ("to list", seen["tools"] == Value::from([server.plan()["call"]["name"].clone()])),
        ("to call", is_answered("call")),
        ("to report the refusal", seen["refusal"]["error"].to_string().contains(client.reason())),
        ("after the refusal", is_answered("after_refusal")),
    ]
    .into_iter()
    .find_map(|(step, is_right)| (!is_right).then_some(step))
}

/// Runs each pair, and requires that all work. Gives the results as a Markdown table.
async fn table(clients: &[Client], servers: &[Server]) -> String {
    let (gate, mut faults) = (Gate::start(servers).await, Vec::new());
    let titles: String = servers.iter().map(|server| format!(" {} |", server.title())).collect();
    let mut table = format!("| Client |{titles}\n|---|{}\n", "---|".repeat(servers.len()));
    for client in clients {
        table += &format!("| {} |", client.title());
        for server in servers {
            let seen = client.run(&gate.url(*server), *server).await;
            match fault(*client, *server, &seen) {
                Some(step) => faults.push(format!("{client:?} with {server:?} fails {step}: {seen}")),
                None => table += " Works |",
            }
        }
        table += "\n";
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    table
}

/// The version that follows `before` in one of the repository's lists of pinned packages.
fn pinned(file: &str, before: &str) -> String {
    let text = std::fs::read_to_string(repo(file)).unwrap();
    let rest = text.split_once(before).unwrap_or_else(|| panic!("{file} has no {before}")).1;
    rest.chars().take_while(|c| c.is_ascii_digit() || *c == '.').collect()
}

/// `mcp/peers.rs` has the other two clients that need no further set-up.
#[tokio::test(flavor = "multi_thread")]
async fn some_pairs_work() {
    table(&[Client::TypeScript1, Client::Rust], &[Server::PythonSdk, Server::Everything]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs `make test-interop`"]
async fn every_pair_works_as_the_manual_says() {
    let (table, page) =
        (table(&Client::ALL, &Server::ALL).await, std::fs::read_to_string(repo(PAGE)).unwrap());
    let (before, rest) = page.split_once("| Client |").unwrap();
    let current = format!("{before}{table}\n{}", rest.split_once("\n\n").unwrap().1);
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(repo(PAGE), current).unwrap();
    } else {
        assert_eq!(page, current, "{PAGE} is stale: run `UPDATE_DOCS=1 make test-interop`");
    }
}
