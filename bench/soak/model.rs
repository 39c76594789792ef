//! What each version of the policy allows, and so which answers are right.
//!
//! The policy goes through numbered rounds. In round `n` the session `s{n}` is revoked, the guest `n` loses a
//! grant and the guest `n + 1` gets one, and the person `barred-{n}` gets first a deny and then a grant. A finalizer
//! holds every second guest's grant for a few rounds after its deletion.

use std::ops::RangeInclusive;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use toolgate_tests::client::call;
use toolgate_tests::manifests::USER;
use toolgate_tests::wire::post;

pub const PATH: &str = "/team/notes/mcp";
/// Sessions exist for this many rounds before and after their revocation.
pub const SPARE_SESSIONS: usize = 20;

/// The version `v` is the policy after `v` whole rounds.
#[derive(Default)]
pub struct Versions {
    /// Every worker is known to have at least this version.
    pub confirmed: AtomicUsize,
    /// No part of any later version has been written.
    pub begun: AtomicUsize,
    /// Every worker is known to have followed this many restores of etcd.
    pub restores: AtomicUsize,
}

/// A call whose answer depends on the version.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Probe {
    Session(usize),
    Guest(usize),
    Barred(usize),
    /// The person whose grant the restore of this number has lost. Clients ask only once it has been followed.
    Lost(usize),
}

impl Probe {
    pub fn request(self) -> Vec<u8> {
        let (human, session) = match self {
            Self::Session(n) => (USER.to_owned(), format!("s{n}")),
            Self::Guest(n) => (format!("guest-{n}"), "guests".to_owned()),
            Self::Lost(n) => (format!("lost-{n}"), "guests".to_owned()),
            Self::Barred(n) => (format!("barred-{n}"), "guests".to_owned()),
        };
        let headers =
            [("x-mcp-human-id", &*human), ("x-mcp-agent-id", "agent"), ("x-mcp-agent-session", &session)];
        post(PATH, &headers, &call("read_note").to_string())
    }

    fn is_allowed_in(self, version: usize) -> bool {
        match self {
            Self::Session(n) => version <= n && n < version + SPARE_SESSIONS,
            Self::Guest(n) => version == n,
            Self::Barred(_) | Self::Lost(_) => false,
        }
    }

    /// Whether some version of the period gives this answer.
    pub fn may_get(self, status: u16, mut period: RangeInclusive<usize>) -> bool {
        let refusal = if matches!(self, Self::Session(_)) { 401 } else { 403 };
        (status == 200 || status == refusal)
            && period.any(|version| self.is_allowed_in(version) == (status == 200))
    }
}

impl Versions {
    /// Sends a probe, and requires an answer that a version of that period gives. `None` if none came.
    pub fn check(&self, probe: Probe, send: impl FnOnce(&[u8]) -> std::io::Result<u16>) -> Option<u16> {
        let earliest = self.confirmed.load(SeqCst);
        let status = send(&probe.request()).ok()?;
        let period = earliest..=self.begun.load(SeqCst);
        assert!(probe.may_get(status, period.clone()), "{probe:?} got {status} in the versions {period:?}");
        Some(status)
    }
}
