//! A session of the portal and its renewals are one series, and share the start of their names. When one of them is
//! revoked they all are, even one that is written later. So a series ends with a single write.

use std::collections::BTreeMap;
use std::sync::Arc;

use toolgate_policy::session_key::PORTAL_PREFIX as PREFIX;

use crate::object::{Key, Object};

const DIGITS: usize = 16;

/// What the names in this session's series start with: the prefix, 16 hexadecimal digits and a dash.
pub fn of(name: &str) -> Option<&str> {
    let start = name.get(..PREFIX.len() + DIGITS + 1)?;
    let digits = start.strip_prefix(PREFIX)?.strip_suffix('-')?;
    digits.bytes().all(|byte| byte.is_ascii_hexdigit()).then_some(start)
}

/// For each series that has ended, how many of its sessions say that they are revoked. A series is named by the key
/// that those of its sessions start with.
#[derive(Clone, Default)]
pub(crate) struct Ended(Arc<BTreeMap<Key, usize>>);

impl Ended {
    pub(crate) fn includes(&self, session: &Key) -> bool {
        start_of(session).is_some_and(|series| self.0.contains_key(&series))
    }

    /// Takes note that one version of an object has replaced another. Returns the object's series if that has
    /// ended by this change, or is no longer ended.
    pub(crate) fn record(&mut self, old: Option<&Object>, new: Option<&Object>) -> Option<Key> {
        let is_revoked = |object: &&Object| object.spec.as_session().is_some_and(|session| session.revoked);
        match (old.filter(is_revoked), new.filter(is_revoked)) {
            (None, Some(new)) => {
                let series = start_of(&new.key)?;
                let count = Arc::make_mut(&mut self.0).entry(series.clone()).or_default();
                *count += 1;
                (*count == 1).then_some(series)
            }
            (Some(old), None) => {
                let series = start_of(&old.key)?;
                let count = Arc::make_mut(&mut self.0).get_mut(&series)?;
                *count -= 1;
                if *count > 0 {
                    return None;
                }
                Arc::make_mut(&mut self.0).remove(&series);
                Some(series)
            }
            (None, None) | (Some(_), Some(_)) => None,
        }
    }
}

fn start_of(session: &Key) -> Option<Key> {
    Some(Key { name: of(&session.name)?.into(), ..session.clone() })
}
