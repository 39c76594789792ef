//! The log of changes: one line of JSON for each write, with who made it and the object before and after.
//!
//! A thread of its own writes the lines, so that an output which nobody reads cannot hold up a revocation.

use std::io::Write;
use std::time::Duration;

use serde_json::Value;
use tokio::sync::{mpsc, oneshot};

const MAX_WAITING_LINES: usize = 256;
/// How long a request waits for its line to be written, before it goes on all the same.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct ChangeLog(mpsc::Sender<(String, oneshot::Sender<()>)>);

impl ChangeLog {
    pub fn to(mut out: impl Write + Send + 'static) -> Self {
        let (sender, mut lines) = mpsc::channel::<(String, oneshot::Sender<()>)>(MAX_WAITING_LINES);
        std::thread::spawn(move || {
            while let Some((line, written)) = lines.blocking_recv() {
                if let Err(error) = out.write_all(format!("{line}\n").as_bytes()).and_then(|()| out.flush()) {
                    tracing::error!("cannot write to the log of changes ({error}): {line}");
                }
                _ = written.send(());
            }
        });
        Self(sender)
    }

    /// The line is all in ASCII, so that users' text cannot act on a terminal.
    pub(crate) async fn record(&self, event: &Value) {
        let mut line = String::new();
        for unit in event.to_string().encode_utf16() {
            match u8::try_from(unit) {
                Ok(byte @ ..0x7f) => line.push(byte.into()),
                _ => line += &format!("\\u{unit:04x}"),
            }
        }
        let (written, is_written) = oneshot::channel();
        match self.0.try_send((line, written)) {
            Ok(()) => _ = tokio::time::timeout(PATIENCE, is_written).await,
            Err(refused) => tracing::error!("nobody reads the log of changes: {}", refused.into_inner().0),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[tokio::test]
    async fn a_request_goes_on_while_nobody_reads_and_its_line_arrives_later() {
        let (reader, writer) = std::io::pipe().unwrap();
        let larger_than_a_pipe = Value::from("x".repeat(2 << 20));
        ChangeLog::to(writer).record(&larger_than_a_pipe).await;
        assert_eq!(BufReader::new(reader).lines().next().unwrap().unwrap(), larger_than_a_pipe.to_string());
    }
}
