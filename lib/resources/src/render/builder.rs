//! Collects a server's rules, up to a limit on their size. Small objects can render to a great deal, because
//! holders and subjects are repeated, so each piece is measured as it is added.

use serde::Serialize;
use toolgate_policy::closure::MAX_RULES_BYTES;
use toolgate_policy::rules::{Cover, Forbid, Origin, Permit, Principal, Rules};
use toolgate_policy::{Effects, ItemKind};

use super::Closed;
use crate::condition;

pub(super) struct RulesBuilder {
    pub(super) rules: Rules,
    limit: SizeLimit,
}

impl RulesBuilder {
    pub(super) fn new(rules: Rules) -> Result<Self, Closed> {
        let mut limit = SizeLimit(MAX_RULES_BYTES);
        limit.take(&rules)?;
        Ok(Self { rules, limit })
    }

    pub(super) fn forbid(&mut self, forbid: Forbid) -> Result<(), Closed> {
        self.limit.take(&forbid)?;
        self.rules.forbids.push(forbid);
        Ok(())
    }

    /// Adds a permit. If its object has an error, `sound` is false and the permit is left out. On a server
    /// that allows by default, leaving it out would give its subject that default. So there the permit is
    /// kept, with a condition that never holds.
    pub(super) fn permit(&mut self, permit: Permit, sound: bool) -> Result<(), Closed> {
        let permit = match (sound, self.rules.default_allow) {
            (true, _) => permit,
            (false, true) => inert(permit),
            (false, false) => return Ok(()),
        };
        self.limit.take(&permit)?;
        self.rules.permits.push(permit);
        Ok(())
    }
}

/// A copy that allows nothing. It still keeps the permit's items from a server's default.
pub(super) fn inert(permit: Permit) -> Permit {
    Permit { when: Some(condition::broken()), ignore_visibility: false, ..permit }
}

/// A permit that covers everything and allows nothing. It keeps a server's default from callers whose limits cannot
/// be read.
pub(super) fn holding_back(origin: Origin, to: Box<[Principal]>) -> Permit {
    let everything = Some(Cover { list_only: false, effects: Effects::ALL, only: None });
    Permit {
        origin,
        to,
        when: Some(condition::broken()),
        tools: everything.clone(),
        prompts: everything.clone(),
        resources: everything,
        ..Permit::default()
    }
}

/// Forbids every item of a kind to everyone, always.
pub(super) fn forbidding_all(origin: Origin, kind: ItemKind) -> Forbid {
    Forbid { origin, to: Principal::default(), kind, list_only: false, only: None, expires: None, when: None }
}

/// The size of a value as JSON.
pub(super) fn bytes_of(value: &impl Serialize) -> usize {
    let mut limit = SizeLimit(usize::MAX);
    _ = limit.take(value);
    usize::MAX - limit.0
}

/// Bytes of JSON that are left.
pub(super) struct SizeLimit(pub(super) usize);

impl SizeLimit {
    pub(super) fn take(&mut self, value: &impl Serialize) -> Result<(), Closed> {
        serde_json::to_writer(self, value).map_err(|_| Closed::TooLarge)
    }
}

impl std::io::Write for SizeLimit {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0 = self.0.checked_sub(bytes.len()).ok_or(std::io::ErrorKind::StorageFull)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
