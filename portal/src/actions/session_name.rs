//! The names of the portal's sessions. A name says who approved the session and with which credential, since it is
//! the one part of an object that can never change, and that every copy of the policy has.
//!
//! A name is `portal-SERIES-RANDOM-OWNER-APPROVER`, or only its first three parts if nothing else is known.

use serde_json::json;
use toolgate_policy::Sha256;
use toolgate_policy::session_key::PORTAL_PREFIX as PREFIX;
use toolgate_resources::series;
use toolgate_service::random;

use crate::context::Via;
use crate::failure::Fallible;
use crate::person::Person;

/// In the place of the series, this marks a record that an agent was stopped. See [`super::approval`].
const STOP: &str = "stop";
/// In a record's name, this stands for an owner or an approver that is not known.
const UNKNOWN: &str = "any";
const OWNER_DIGITS: usize = 12;
const CREDENTIAL_DIGITS: usize = 8;

pub struct Name<'a> {
    pub is_stop: bool,
    /// As [`owner`] gives it.
    pub owner: Option<&'a str>,
    /// As [`approver`] gives it.
    pub approver: Option<&'a str>,
}

impl<'a> Name<'a> {
    /// `None` for a name that the portal would not give.
    pub fn read(name: &'a str) -> Option<Self> {
        let mut parts = name.strip_prefix(PREFIX)?.split('-');
        let is_stop = parts.next() == Some(STOP);
        let owner = parts.nth(1).filter(|part| *part != UNKNOWN);
        let approver = parts.next().filter(|part| *part != UNKNOWN);
        (is_stop || series::of(name).is_some()).then_some(Self { is_stop, owner, approver })
    }

    pub fn api_key(&self) -> Option<&'a str> {
        self.approver.filter(|approver| approver.starts_with('k'))
    }

    /// Whether it was, or may have been, approved with a credential that is kept in a file.
    pub fn may_be_by_a_stored_credential(&self) -> bool {
        self.approver.is_none_or(|approver| approver.starts_with(['k', 'l']))
    }
}

fn start_of(text: &str, digits: usize) -> &str {
    text.get(..digits).unwrap_or(text)
}

/// It stays the same when a server comes to know the person by another ID, or not at all.
pub fn owner(person: &Person) -> String {
    start_of(&Sha256::of(json!([person.issuer, person.id]).to_string()).hex(), OWNER_DIGITS).to_owned()
}

/// A letter for the kind of credential. For an API key or a login, the start of its hash follows.
pub fn approver(via: Via) -> String {
    match via {
        Via::Browser => "b".to_owned(),
        Via::Token | Via::Header | Via::Cleanup => "t".to_owned(),
        Via::ApiKey(hash) => api_key(&hash.hex()),
        Via::Login(hash) => format!("l{}", start_of(&hash.hex(), CREDENTIAL_DIGITS)),
    }
}

/// The approver that stands for the API key with this ID.
pub fn api_key(id: &str) -> String {
    format!("k{}", start_of(id, CREDENTIAL_DIGITS))
}

/// What the names of this session's renewals start with, also if the portal did not make it.
pub fn renewals_of(name: &str) -> String {
    series::of(name)
        .map_or_else(|| format!("{PREFIX}{}-", start_of(&Sha256::of(name).hex(), 16)), str::to_owned)
}

pub fn for_a_session(renews: Option<&str>, person: &Person, via: Via) -> Fallible<String> {
    let series = match renews {
        Some(name) => renewals_of(name),
        None => format!("{PREFIX}{}-", random::name()?),
    };
    Ok(format!("{series}{}-{}-{}", random::name()?, owner(person), approver(via)))
}

pub fn for_a_stop(owner: Option<&str>, approver: Option<&str>) -> Fallible<String> {
    let owner = owner.unwrap_or(UNKNOWN);
    let approver = approver.unwrap_or(UNKNOWN);
    Ok(format!("{PREFIX}{STOP}-{}-{owner}-{approver}", random::name()?))
}
