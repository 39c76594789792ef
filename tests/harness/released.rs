//! The last release, which `scripts/setup/released.sh` builds, for the tests of versions and upgrades.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use crate::envoy::Config;
use crate::tool;

/// The commit of version 0.2.0. The Makefile names it too.
pub const COMMIT: &str = "e18bdb9";

/// A file of that commit, or one of its programs under `bin/`.
pub fn path(path: &str) -> PathBuf {
    tool(&format!("released/{COMMIT}")).join(path)
}

/// The released filter, on the released configuration.
pub fn filter(policy_sync: &[SocketAddr]) -> Config {
    let file = tempfile::NamedTempFile::new().unwrap();
    let written =
        Command::new(path("bin/policy-sync")).args(["module", "--output"]).arg(file.path()).status();
    assert!(written.unwrap().success());
    let config = Config::from_file(path("envoy/envoy.yaml").to_str().unwrap(), policy_sync);
    Config { module: std::fs::read(file.path()).unwrap().leak(), ..config }
}
