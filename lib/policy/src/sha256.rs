//! A SHA-256 hash, as manifests write it.

use serde::{Deserialize, Serialize};
use sha2::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Sha256([u8; 32]);

impl Sha256 {
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(sha2::Sha256::digest(bytes).into())
    }

    pub fn hex(&self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

impl std::str::FromStr for Sha256 {
    type Err = &'static str;

    /// The prefix `sha256:` may be left out.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let byte = |pair: &[u8]| match pair {
            [high, low] => {
                Some((char::from(*high).to_digit(16)? << 4 | char::from(*low).to_digit(16)?) as u8)
            }
            _ => None,
        };
        let bytes: Option<Vec<_>> =
            text.strip_prefix("sha256:").unwrap_or(text).as_bytes().chunks(2).map(byte).collect();
        bytes
            .unwrap_or_default()
            .try_into()
            .map(Self)
            .map_err(|_| "expected sha256: and 64 hexadecimal digits")
    }
}

impl TryFrom<String> for Sha256 {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Sha256> for String {
    fn from(hash: Sha256) -> Self {
        hash.to_string()
    }
}

impl std::fmt::Display for Sha256 {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "sha256:{}", self.hex())
    }
}
