//! Where the keys that bind MCP sessions come from. Replicas that have the same secrets give the same keys.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Instant;

use toolgate_policy::binding::Keys;

use crate::access::{Access, Reach, reread};

pub struct BindingKeys(Source);

enum Source {
    /// One secret a line. It is read again every second, so that secrets can be rotated.
    File { path: PathBuf, cache: Mutex<(Instant, String)> },
    /// The tokens are the secrets. Where there are none, `made_up` is used until the process ends.
    Tokens { made_up: String },
}

impl BindingKeys {
    pub fn from_file(path: PathBuf) -> anyhow::Result<Self> {
        let secrets = std::fs::read_to_string(&path)
            .map_err(|error| anyhow::anyhow!("--binding-key-file {}: {error}", path.display()))?;
        anyhow::ensure!(!secrets.trim().is_empty(), "--binding-key-file {} holds no secret", path.display());
        Ok(Self(Source::File { path, cache: Mutex::new((Instant::now(), secrets)) }))
    }

    pub fn from_tokens() -> std::io::Result<Self> {
        Ok(Self(Source::Tokens { made_up: format!("{:016x}{:016x}", getrandom::u64()?, getrandom::u64()?) }))
    }

    /// The keys for a filter that may read this much, as the value of their header.
    pub(crate) fn header(&self, access: &Access, reach: &Reach<'_>) -> String {
        let keys = match &self.0 {
            Source::File { path, cache } => Keys::from_secrets(&reread(path, cache)),
            Source::Tokens { made_up } => match access.tokens() {
                Some(tokens) => Keys::from_secrets(&tokens),
                None => Keys { temporary: true, ..Keys::from_secrets(made_up) },
            },
        };
        match reach {
            Reach::Everything => keys.to_header(),
            Reach::Namespaces(names) => keys.for_namespaces(names.split(',')).to_header(),
        }
    }
}
