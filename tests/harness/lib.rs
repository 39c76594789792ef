//! What the end-to-end tests, the benchmark and the soak run are built from: real Envoy on the shipped
//! bootstrap, the real policy-sync, and an upstream that records what reaches it.

pub mod apiserver;
pub mod balancer;
pub mod chart;
pub mod client;
pub mod driven;
pub mod envoy;
pub mod faults;
pub mod fleet;
pub mod manifests;
pub mod pki;
pub mod process;
pub mod released;
pub mod stack;
pub mod sync;
pub mod tokens;
pub mod upstream;
pub mod visitor;
pub mod wire;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// How long a condition may take to come true. It is generous, since no test measures speed.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// A path in the repository.
pub fn repo(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().join(path)
}

/// A program that the set-up scripts install, by its path under `.tools/`.
pub fn tool(path: &str) -> PathBuf {
    let path = repo(".tools").join(path);
    assert!(path.exists(), "{} is missing: run `make test`", path.display());
    path
}

/// One of our own programs, of the same profile as this one.
pub fn program(name: &str) -> PathBuf {
    let own = std::env::current_exe().unwrap();
    let found = own.ancestors().skip(1).take(2).map(|folder| folder.join(name)).find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{name} is not built: run `cargo build --workspace`"))
}

/// Asks until there is an answer.
pub async fn eventually<T>(what: &str, mut ask: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(answer) = ask().await {
            return answer;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Asks until the answer is yes.
pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually(what, async || holds().await.then_some(())).await;
}

/// Replaces a file in one step, as careful editors do.
pub fn replace_file(path: &Path, content: impl AsRef<[u8]>) {
    let draft = path.with_extension("draft");
    std::fs::write(&draft, content).unwrap();
    std::fs::rename(draft, path).unwrap();
}

/// A value in Prometheus' or Envoy's text format, by its whole name. One that is not there is 0.
fn value_in(text: &str, name: &str) -> u64 {
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(name)?.trim_start_matches(':').strip_prefix(' ')?.parse().ok());
    value.unwrap_or(0)
}
