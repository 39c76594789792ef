//! The runtimes that serve the listeners. Each lasts until the process ends.

use std::cell::Cell;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};

/// A single thread waits for new work at most once in this time.
const PACE: Duration = Duration::from_millis(1);

pub fn one_thread() -> std::io::Result<&'static Runtime> {
    // Polls that a change has woken come from another thread. They get every second turn, and not every 31st.
    let runtime = Builder::new_current_thread()
        .global_queue_interval(2)
        .on_thread_park(keep_pace)
        .enable_all()
        .build()?;
    let runtime: &Runtime = Box::leak(Box::new(runtime));
    std::thread::Builder::new().spawn(|| runtime.block_on(std::future::pending::<()>()))?;
    Ok(runtime)
}

pub fn two_threads() -> std::io::Result<&'static Runtime> {
    Ok(Box::leak(Box::new(Builder::new_multi_thread().worker_threads(2).enable_all().build()?)))
}

/// Runs when the thread has nothing left to do. If polls are coming in quick succession, it lets a few gather,
/// since waking for each costs about as much as answering it.
fn keep_pace() {
    thread_local!(static LAST_WAIT: Cell<Option<Instant>> = const { Cell::new(None) });
    if let Some(last) = LAST_WAIT.get() {
        std::thread::sleep(PACE.saturating_sub(last.elapsed()));
    }
    LAST_WAIT.set(Some(Instant::now()));
}
