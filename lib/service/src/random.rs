//! Random names and secrets.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

/// Sixteen hexadecimal digits, for a part of an object's name.
pub fn name() -> anyhow::Result<String> {
    Ok(format!("{:016x}", getrandom::u64()?))
}

/// 256 random bits after the prefix, in characters that are safe in a URL and in a header.
pub fn secret(prefix: &str) -> anyhow::Result<String> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes)?;
    Ok(format!("{prefix}{}", URL_SAFE_NO_PAD.encode(bytes)))
}
