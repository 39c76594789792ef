//! Where the keys that bind MCP sessions come from. Replicas that have the same secrets give the same keys.

use std::path::PathBuf;

use toolgate_policy::binding::Keys;

use crate::access::{Access, Reach};
use crate::secret_file::SecretFile;

pub enum BindingKeys {
    File(SecretFile),
    /// The tokens are the secrets. Where there are none, `made_up` is used until the process ends.
    Tokens {
        made_up: String,
    },
}

impl BindingKeys {
    pub fn from_file(path: PathBuf) -> anyhow::Result<Self> {
        Ok(Self::File(SecretFile::open(path, "--binding-key-file", "secret")?))
    }

    pub fn from_tokens() -> std::io::Result<Self> {
        Ok(Self::Tokens { made_up: format!("{:016x}{:016x}", getrandom::u64()?, getrandom::u64()?) })
    }

    /// The keys for a filter that may read this much, as the value of their header.
    pub(crate) fn header(&self, access: &Access, reach: &Reach<'_>) -> String {
        let keys = match self {
            Self::File(file) => Keys::from_secrets(&file.text()),
            Self::Tokens { made_up } => match access.tokens() {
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
