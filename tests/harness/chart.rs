//! Renders the Helm chart with no cluster to read, as Argo CD does.

use std::process::Command;

use serde_json::Value;

use crate::apiserver::documents;
use crate::{repo, tool};

pub const TOKEN: &str = "0123456789abcdef";

/// Helm's flag with the values that such a render requires. `values` are the others, in any notation.
pub fn required_values(values: &str) -> String {
    let mut flag = format!("--set-string=image.moduleSha256={}", "a".repeat(64));
    if !values.contains("existingSecret") {
        flag += &format!(",token.value={TOKEN}");
    }
    if values.contains("proxies") {
        flag += ",tls.secretName=policy-sync-tls,tls.ca=-----BEGIN CERTIFICATE-----";
    }
    flag
}

/// The objects and the hooks, or Helm's error.
pub fn render_with(
    release: &str,
    namespace: &str,
    values: &Value,
    flags: &[&str],
) -> Result<Vec<Value>, String> {
    let home = tempfile::tempdir().unwrap();
    std::fs::write(home.path().join("values.json"), values.to_string()).unwrap();
    let mut helm = Command::new(tool("bin/helm"));
    helm.env_clear().env("HOME", home.path()).current_dir(home.path());
    helm.args(["template", release, "-n", namespace, "-f", "values.json"]).args(flags).arg(repo("chart"));
    let output = helm.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(documents(&text(output.stdout))) } else { Err(text(output.stderr)) }
}

/// The same, with the required values filled in.
pub fn render(release: &str, namespace: &str, values: &Value) -> Result<Vec<Value>, String> {
    render_with(release, namespace, values, &[&required_values(&values.to_string())])
}
