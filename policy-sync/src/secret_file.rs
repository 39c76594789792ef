//! A file with one secret on each line. It is read again every second, so that the secrets can be rotated.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use toolgate_service::locked;

pub struct SecretFile {
    path: PathBuf,
    last: Mutex<Reading>,
}

struct Reading {
    at: Instant,
    text: String,
}

impl SecretFile {
    /// An error names the file's `flag`, and calls each line a `noun`.
    pub(crate) fn open(path: PathBuf, flag: &str, noun: &str) -> anyhow::Result<Self> {
        let text = std::fs::read_to_string(&path)
            .map_err(|error| anyhow::anyhow!("{flag} {}: {error}", path.display()))?;
        anyhow::ensure!(!text.trim().is_empty(), "{flag} {} holds no {noun}", path.display());
        Ok(Self { path, last: Mutex::new(Reading { at: Instant::now(), text }) })
    }

    /// The text as of a second ago at most. It is empty while the file cannot be read.
    pub(crate) fn text(&self) -> String {
        let mut last = locked(&self.last);
        if last.at.elapsed() > Duration::from_secs(1) {
            last.at = Instant::now();
            last.text = std::fs::read_to_string(&self.path).unwrap_or_default();
        }
        last.text.clone()
    }
}
