//! Writes the log to standard error from a thread of its own, so that a reader who has stopped reading holds
//! nothing up. Lines that find no room are dropped, and the log then says how many.

use std::io::{self, Write};
use std::sync::{Condvar, Mutex, Once, PoisonError};
use std::time::Duration;

use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use crate::locked;

const MAX_WAITING_BYTES: usize = 8 << 20;
const LONGEST_FLUSH: Duration = Duration::from_secs(1);

static QUEUE: Mutex<Queue> = Mutex::new(Queue { waiting: Vec::new(), dropped: 0, is_writing: false });
static CHANGED: Condvar = Condvar::new();

struct Queue {
    waiting: Vec<u8>,
    dropped: usize,
    is_writing: bool,
}

/// Starts the log of a service, as JSON or as text.
pub fn start(as_json: bool) {
    let logs = tracing_subscriber::fmt().with_writer(stderr).with_target(false);
    // kube logs every failed attempt, where the source logs an outage once and with its cause.
    let ours = Targets::new().with_default(LevelFilter::INFO).with_target("kube_client", LevelFilter::OFF);
    if as_json {
        logs.json().flatten_event(true).finish().with(ours).init();
    } else {
        logs.finish().with(ours).init();
    }
}

/// Each write must be one or more whole lines. It never blocks.
pub struct Stderr(());

/// Use this in place of [`io::stderr`], and keep a [`FlushOnDrop`] until the program ends.
pub fn stderr() -> Stderr {
    static START: Once = Once::new();
    START.call_once(|| drop(std::thread::spawn(write_for_ever)));
    Stderr(())
}

impl Write for Stderr {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let mut queue = locked(&QUEUE);
        if queue.waiting.len() + lines.len() > MAX_WAITING_BYTES {
            queue.dropped += 1;
        } else {
            queue.waiting.extend_from_slice(lines);
        }
        CHANGED.notify_all();
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes the error that ends the program. `eprintln!` would keep it from ending while nobody reads.
pub fn last_words(text: std::fmt::Arguments<'_>) {
    let _flush = FlushOnDrop;
    _ = stderr().write(format!("{text}\n").as_bytes());
}

/// Gives the last lines a moment to be written.
pub struct FlushOnDrop;

impl Drop for FlushOnDrop {
    fn drop(&mut self) {
        let is_busy = |queue: &mut Queue| queue.is_writing || !queue.waiting.is_empty();
        drop(CHANGED.wait_timeout_while(locked(&QUEUE), LONGEST_FLUSH, is_busy));
    }
}

fn write_for_ever() {
    loop {
        let mut queue = CHANGED
            .wait_while(locked(&QUEUE), |queue| queue.waiting.is_empty())
            .unwrap_or_else(PoisonError::into_inner);
        let lines = std::mem::take(&mut queue.waiting);
        let dropped = std::mem::take(&mut queue.dropped);
        queue.is_writing = true;
        drop(queue);

        if io::stderr().write_all(&lines).is_err() {
            // The disk may be full. Saying so has to wait for a write that works.
            locked(&QUEUE).dropped += dropped + lines.iter().filter(|byte| **byte == b'\n').count();
        } else if dropped > 0 {
            tracing::warn!(
                "{dropped} lines of this log were dropped, because standard error did not take them"
            );
        }
        locked(&QUEUE).is_writing = false;
        CHANGED.notify_all();
    }
}
