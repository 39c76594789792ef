//! A secret, read from the environment variable or the file that a flag names.

use std::fs::File;
use std::io::Read;

use anyhow::{Context, bail, ensure};

const MAX_BYTES: usize = 16 << 10;

/// It has neither `Debug` nor `Display`, so that no message can hold it by mistake.
pub struct Secret(String);

impl Secret {
    /// No error quotes `source`, since a user may have put the secret itself there.
    pub fn read(source: &str) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        match source.split_once(':') {
            Some(("env", name)) => {
                bytes = std::env::var_os(name).context("the variable is not set")?.into_encoded_bytes();
            }
            Some(("file", path)) => {
                let read =
                    File::open(path).and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes));
                read.context("the file cannot be read")?;
            }
            _ => bail!("expected env:VARIABLE or file:PATH, and never the secret itself"),
        }
        ensure!(bytes.len() <= MAX_BYTES, "the secret is longer than 16 KiB");
        // Editors add a line break at the end, and some add a byte-order mark at the start.
        let text = std::io::read_to_string(toolgate_resources::text::decoded(bytes.as_slice()));
        let text = text.context("the secret must be one line of visible ASCII")?;
        let text = text.trim_ascii();
        ensure!(!text.is_empty(), "the secret is empty");
        ensure!(
            text.chars().all(|c| (' '..='~').contains(&c)),
            "the secret must be one line of visible ASCII"
        );
        Ok(Self(text.to_owned()))
    }

    /// With `Bearer` before it, unless it already starts with a scheme, as in `Basic …`.
    pub fn into_authorization(self) -> Self {
        if self.0.contains(' ') { self } else { Self(format!("Bearer {}", self.0)) }
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}
