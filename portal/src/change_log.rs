//! The log of changes: one line of JSON for each write, with who made it and the object before and after.

use std::io::Write;
use std::sync::{Mutex, PoisonError};

use serde_json::Value;

pub struct ChangeLog(Mutex<Box<dyn Write + Send>>);

impl ChangeLog {
    pub fn to(out: impl Write + Send + 'static) -> Self {
        Self(Mutex::new(Box::new(out)))
    }

    /// The line is all in ASCII, so that users' text cannot act on a terminal.
    pub(crate) fn record(&self, event: &Value) {
        let mut line = String::new();
        for unit in event.to_string().encode_utf16() {
            match u8::try_from(unit) {
                Ok(byte @ ..0x7f) => line.push(byte.into()),
                _ => line += &format!("\\u{unit:04x}"),
            }
        }
        let mut out = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Err(error) = out.write_all(format!("{line}\n").as_bytes()).and_then(|()| out.flush()) {
            tracing::error!("cannot write to the log of changes ({error}): {line}");
        }
    }
}
