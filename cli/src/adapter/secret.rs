//! The secret in the URL of `adapter proxy`. Every user of a machine can reach loopback, but only the adapter's
//! owner can read the file that the secret comes from.

use anyhow::ensure;
use serde_json::json;
use toolgate_policy::Sha256;
use toolgate_service::{disk, random};

use crate::flags::ServerName;
use crate::portal_client;

const FILE: &str = "adapter.secret";
const SHORTEST: usize = 32;

/// It is the same at each start. Each server and agent has its own, so one client's URL opens no other adapter.
pub fn of_adapter(server: &ServerName, agent: &str) -> anyhow::Result<String> {
    let path = portal_client::folder()?.join(FILE);
    portal_client::create_folder_of(&path)?;
    let text = disk::read_or_create(&path, &random::secret("")?)?;
    let seed = text.trim();
    ensure!(
        seed.len() >= SHORTEST,
        "{} is too short to be a secret; delete it to get a new one",
        path.display()
    );
    Ok(Sha256::of(json!([seed, server.namespace, server.name, agent]).to_string()).hex())
}
