//! Who is calling: from trusted headers, a bearer token, a session key or the peer's certificate.

mod bearer;
mod cache;
mod certificate;
mod peer;
mod session_key;
mod upstream;

use std::sync::{Arc, Mutex};

pub(crate) use bearer::from_bearer;
pub(crate) use cache::TokenCache;
pub(crate) use peer::{PeerAddress, from_certificate, is_trusted};
pub(crate) use session_key::presented as presented_key;
use toolgate_identity::token;
use toolgate_policy::auth::{IdentityHeaders, Key, Mode, OAuth};
use toolgate_policy::sync::Hash;
use toolgate_policy::{Caller, Claim, Membership, Millis, Reason, Server, Sha256};
pub(crate) use upstream::{edits, is_identity_header};

use crate::headers::{Ambiguous, Headers};
use crate::refusal::Refusal;
use crate::sync::store::Store;

#[derive(Debug)]
pub struct Identity {
    pub caller: Caller,
    /// The session that the token or certificate names.
    pub session: Option<String>,
    proof: Proof,
}

/// What an identity rests on, so that it can be checked again when the policy has changed.
#[derive(Debug)]
enum Proof {
    Headers,
    Token {
        settings: Arc<OAuth>,
        issuer: usize,
        key: Arc<Key>,
        expires: Millis,
        member: Mutex<Option<CachedTeams>>,
    },
    Certificate {
        trust_domain: String,
    },
    SessionKey(Sha256),
}

/// The result of [`Identity::with_teams`], and the root of the policy that it was worked out for.
#[derive(Debug)]
struct CachedTeams {
    root: Hash,
    member: Option<Arc<Caller>>,
}

impl Identity {
    /// The caller with its memberships of `MCPTeam` objects, if it has any. A cached token remembers them for as
    /// long as the policy stays the same.
    pub(crate) fn with_teams(&self, server: &Server, store: &Store) -> Option<Arc<Caller>> {
        let find = || store.teams().extend(server.rules(), &self.caller, self.issuer(server)).map(Arc::new);
        let (Proof::Token { member, .. }, Some(root)) = (&self.proof, store.root()) else { return find() };
        let Ok(mut kept) = member.lock() else { return find() };
        kept.take_if(|kept| kept.root != root);
        kept.get_or_insert_with(|| CachedTeams { root, member: find() }).member.clone()
    }

    /// Who vouches for the caller's IDs: the kind of proof, and the token's issuer or the trust domain.
    pub(crate) fn authority(&self) -> (&'static str, &str) {
        match &self.proof {
            Proof::Headers => ("headers", ""),
            Proof::Token { settings, issuer, .. } => {
                ("token", settings.issuers.get(*issuer).map_or("", |issuer| &issuer.id))
            }
            Proof::Certificate { trust_domain } => ("certificate", trust_domain),
            Proof::SessionKey(_) => ("key", ""),
        }
    }

    /// The consented session that the request is in. A key or a certificate leaves the caller no choice of one.
    pub(crate) fn session_named(
        &self,
        headers: Headers<'_>,
        names: &IdentityHeaders,
    ) -> Result<Option<String>, Refusal> {
        let typed = match self.proof {
            Proof::Headers | Proof::Token { .. } => id_header(headers, &names.session)?,
            Proof::Certificate { .. } | Proof::SessionKey(_) => None,
        };
        Ok(typed.map(str::to_owned).or_else(|| self.session.clone()))
    }

    /// The issuer whose person the caller's human ID names.
    fn issuer<'a>(&'a self, server: &'a Server) -> Option<&'a str> {
        match self.proof {
            Proof::Token { .. } => Some(self.authority().1),
            Proof::SessionKey(_) => server.rules().auth.only_issuer(),
            Proof::Headers | Proof::Certificate { .. } => None,
        }
    }

    /// Whether the identity would be accepted now as it was at first.
    pub fn holds(&self, server: &Server, store: &Store, now: Millis) -> Result<(), Refusal> {
        match (&self.proof, &server.rules().auth.mode) {
            (Proof::Headers, Mode::Header) => Ok(()),
            (Proof::Token { settings, issuer, key, expires, .. }, Mode::OAuth(current))
                if settings == current =>
            {
                let keys = current
                    .issuers
                    .get(*issuer)
                    .and_then(|issuer| token::keys_of(issuer, |id| store.fetched_keys(id, now)))
                    .unwrap_or_default();
                match (now < *expires, keys.contains(key)) {
                    (true, true) => Ok(()),
                    (false, _) => Err(Refusal::new(Reason::InvalidToken, token::EXPIRED)),
                    (_, false) => Err(Refusal::new(Reason::InvalidToken, token::UNKNOWN_KEY)),
                }
            }
            (Proof::Certificate { trust_domain }, Mode::Mtls { trust_domain: current })
                if trust_domain == current =>
            {
                let unchanged = |name: &String| {
                    server.sessions.get(name).is_some_and(|session| server.caller_of(session) == self.caller)
                };
                if self.session.iter().all(unchanged) { Ok(()) } else { Err(Reason::SessionNotFound.into()) }
            }
            (Proof::SessionKey(hash), _) => {
                session_key::holds(&self.caller, self.session.as_deref(), hash, server)
            }
            _ => Err(Refusal::new(
                Reason::PolicyUnavailable,
                "The server's auth settings changed during the request. Send it again.",
            )),
        }
    }

    pub(crate) fn from_key(key: &[u8], server: &Server) -> Result<Self, Refusal> {
        let hash = Sha256::of(key);
        let session = server.sessions.with_key(&hash).ok_or_else(session_key::unknown)?;
        Ok(Self {
            caller: toolgate_policy::session_key::caller(server, session),
            session: Some(session.name().to_owned()),
            proof: Proof::SessionKey(hash),
        })
    }

    pub(crate) fn from_headers(
        headers: Headers<'_>,
        names: &IdentityHeaders,
        trusted: impl FnOnce() -> Result<(), Refusal>,
    ) -> Result<Self, Refusal> {
        let mut unknown = Vec::new();
        let mut list = |fact: Claim, name: &Option<String>| {
            let value =
                name.as_ref().map(|name| id_header(headers, name)).transpose()?.flatten().unwrap_or_default();
            // An LDAP name has commas of its own, and an escape can spell any name.
            if value.contains('=') && value.contains(',') || value.contains('\\') && value.contains('"') {
                unknown.push(fact);
            }
            let entries = value.split(',').map(str::trim).filter(|entry| !entry.is_empty());
            Ok::<_, Refusal>(entries.map(str::to_owned).collect())
        };
        let caller = Caller {
            human: id_header(headers, &names.human)?.map(str::to_owned),
            agent: id_header(headers, &names.agent)?.map(str::to_owned),
            teams: id_header(headers, &names.team)?.map(Membership::of).into_iter().collect(),
            groups: list(Claim::Groups, &names.groups)?,
            roles: list(Claim::Roles, &names.roles)?,
            unknown,
            ..Caller::default()
        };
        if !caller.is_identified() {
            let [human, agent, team, _] = names.ids();
            return Err(Refusal::new(
                Reason::MissingIdentity,
                format!("Send at least one of the headers {human}, {agent} and {team}."),
            ));
        }
        trusted().map(|()| Self { caller, session: None, proof: Proof::Headers })
    }
}

fn id_header<'a>(headers: Headers<'a>, name: &str) -> Result<Option<&'a str>, Refusal> {
    headers.only(name).map_err(|Ambiguous| {
        Refusal::new(Reason::MissingIdentity, format!("The header {name} is repeated, or is not UTF-8."))
    })
}
