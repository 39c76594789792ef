//! The log of changes: one line of JSON for each write, with who made it and the object before and after.
//!
//! A thread of its own writes the lines, so that an output which nobody reads cannot hold up a request.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::Value;
use tokio::sync::{mpsc, oneshot};
use toolgate_service::disk::LineFile;
use toolgate_service::locked;

const MAX_WAITING_LINES: usize = 256;
/// A line that has taken this long shows that nobody reads the log.
const PATIENCE: Duration = Duration::from_secs(2);
const BETWEEN_TRIES: Duration = Duration::from_millis(200);

pub struct ChangeLog {
    lines: mpsc::Sender<(String, oneshot::Sender<()>)>,
    progress: Arc<Mutex<Progress>>,
    name: String,
}

/// How the writing of the oldest line goes.
#[derive(Default)]
enum Progress {
    #[default]
    Idle,
    Began(Instant),
    Failed(String),
}

impl ChangeLog {
    pub fn to(mut out: LineFile) -> Self {
        let (sender, mut lines) = mpsc::channel::<(String, oneshot::Sender<()>)>(MAX_WAITING_LINES);
        let log = Self { lines: sender, progress: Arc::default(), name: out.name() };
        let progress = log.progress.clone();
        std::thread::spawn(move || {
            while let Some((line, written)) = lines.blocking_recv() {
                *locked(&progress) = Progress::Began(Instant::now());
                while let Err(error) = out.append(&line) {
                    *locked(&progress) = Progress::Failed(error.to_string());
                    std::thread::sleep(BETWEEN_TRIES);
                }
                *locked(&progress) = Progress::Idle;
                _ = written.send(());
            }
        });
        log
    }

    /// Why no line can be written at the moment, if that is so.
    pub(crate) fn trouble(&self) -> Option<String> {
        match &*locked(&self.progress) {
            Progress::Began(began) if began.elapsed() >= PATIENCE => {
                Some(format!("nobody reads {}", self.name))
            }
            Progress::Failed(cause) => Some(cause.clone()),
            Progress::Began(_) | Progress::Idle => None,
        }
    }

    /// A line that cannot be written in time goes to the program's own log too, in case the program ends first.
    pub(crate) async fn record(&self, event: &Value) {
        let line = in_ascii(event);
        let (written, mut is_written) = oneshot::channel();
        let cause = if self.lines.try_send((line.clone(), written)).is_err() {
            format!("{MAX_WAITING_LINES} lines wait for {}", self.name)
        } else {
            loop {
                if let Some(cause) = self.trouble() {
                    break cause;
                }
                if tokio::time::timeout(BETWEEN_TRIES, &mut is_written).await.is_ok() {
                    return;
                }
            }
        };
        tracing::error!("this is not in the log of changes yet ({cause}): {line}");
    }
}

/// Users' text then cannot act on a terminal.
fn in_ascii(event: &Value) -> String {
    let mut line = String::new();
    for unit in event.to_string().encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ ..0x7f) => line.push(byte.into()),
            _ => line += &format!("\\u{unit:04x}"),
        }
    }
    line
}
