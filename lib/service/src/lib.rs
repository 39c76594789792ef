//! What toolgate's programs share, and the filter has no use for: everything here does I/O or reads the clock.

#[cfg(feature = "cluster")]
pub mod api_server;
pub mod disk;
pub mod fetch;
pub mod log;
pub mod random;
pub mod serve;
pub mod source;
pub mod style;

use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::signal::unix::{SignalKind, signal};
use toolgate_policy::Millis;
use url::{Host, Url};

pub fn now() -> Millis {
    jiff::Timestamp::now().as_millisecond()
}

/// Takes a lock even if a thread has panicked while holding it.
pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Chooses the TLS provider for this process. Call it before making any HTTPS client.
#[allow(deprecated, reason = "ring is kube's provider, and builds without a C++ toolchain or CMake")]
pub fn init_tls() {
    _ = rustls::crypto::ring::default_provider().install_default();
}

/// Resolves on SIGTERM, SIGINT or SIGHUP. The handlers are in place when this returns.
pub fn termination() -> std::io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = hangup.recv() => {}
        }
    })
}

/// Whether the URL's host is `localhost` or a loopback address.
pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}
