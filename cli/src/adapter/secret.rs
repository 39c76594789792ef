//! The secret in the URL of `adapter proxy`. Every user of a machine can reach loopback, but only the adapter's
//! owner can read the file that the secret comes from.

use std::fs::DirBuilder;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, ensure};
use serde_json::json;
use toolgate_access::random;
use toolgate_policy::Sha256;

use crate::portal_client;
use crate::source::ServerName;

const FILE: &str = "adapter.secret";
const SHORTEST: usize = 32;

/// It is the same at each start. Each server and agent has its own, so one client's URL opens no other adapter.
pub fn of_adapter(server: &ServerName, agent: &str) -> anyhow::Result<String> {
    let folder = portal_client::folder()?;
    let path = folder.join(FILE);
    if !path.exists() {
        create(&folder).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let text = std::fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let seed = text.trim();
    ensure!(
        seed.len() >= SHORTEST,
        "{} is too short to be a secret; delete it to get a new one",
        path.display()
    );
    Ok(Sha256::of(json!([seed, server.namespace, server.name, agent]).to_string()).hex())
}

/// The file appears whole, and only its owner can read it. If two adapters start at once, the first one's stays.
fn create(folder: &Path) -> anyhow::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(random::secret("")?.as_bytes())?;
    draft.as_file().sync_all()?;
    match draft.persist_noclobber(folder.join(FILE)) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error.into()),
        _ => Ok(()),
    }
}
