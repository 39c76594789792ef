//! Which upstream serves which server.
//!
//! A secret is for one server. If its upstream's name could fit several, it stays with the server that it first
//! fitted alone, so that no later edit of the policy hands the secret to another.

use std::collections::BTreeMap;

use toolgate_policy::ServerId;

use super::credentials::Credentials;
use super::upstream::Upstream;

pub struct Pairing<'a> {
    pub upstreams: &'a [Upstream],
    /// For each upstream that has a secret, by the name of its cluster.
    holders: BTreeMap<String, Holder>,
}

/// The server that a secret is for.
enum Holder {
    /// No server has fitted the upstream's name yet.
    Awaited,
    Server(ServerId),
    /// Several servers fitted at once, so none gets the secret.
    Unclear,
}

impl<'a> Pairing<'a> {
    pub fn new(upstreams: &'a [Upstream], credentials: &Credentials) -> Self {
        let holders = credentials.keys().map(|cluster| (cluster.clone(), Holder::Awaited)).collect();
        Self { upstreams, holders }
    }

    /// Gives each secret that has no server yet to the one that fits. `all` are the policy's servers.
    pub fn settle(&mut self, all: &[&ServerId]) {
        for upstream in self.upstreams {
            let Some(holder @ Holder::Awaited) = self.holders.get_mut(&upstream.cluster_name()) else {
                continue;
            };
            let mut fitting = all.iter().filter(|id| upstream.fits(id));
            *holder = match (fitting.next(), fitting.next()) {
                (None, _) => Holder::Awaited,
                (Some(id), None) => Holder::Server((*id).clone()),
                (Some(_), Some(_)) => Holder::Unclear,
            };
        }
    }

    /// The upstream of a server, or else why it has none. `all` are the policy's servers.
    pub fn upstream_of(&self, id: &ServerId, all: &[&ServerId]) -> Result<&'a Upstream, String> {
        let remedy = || format!("give --upstream {id}=URL");
        let fitting = self.upstreams.iter().filter(|upstream| upstream.fits(id));
        // A name with a namespace sorts after one without, and that after no name.
        let upstream = fitting.max_by_key(|upstream| &upstream.server).ok_or_else(remedy)?;
        match (self.holders.get(&upstream.cluster_name()), &upstream.server) {
            (Some(Holder::Server(holder)), _) if holder == id => Ok(upstream),
            (Some(Holder::Server(holder)), _) => {
                Err(format!("the secret for {} is {holder}'s, so {}", upstream.shown(), remedy()))
            }
            (Some(Holder::Awaited | Holder::Unclear), _) => {
                Err(format!("the secret for {} could be another server's, so {}", upstream.shown(), remedy()))
            }
            // Otherwise one namespace's grants would open another namespace's server.
            (None, Some(name)) if all.iter().any(|other| *other != id && name.matches(other)) => {
                Err(format!("several namespaces have a server `{name}`, so {}", remedy()))
            }
            (None, _) => Ok(upstream),
        }
    }
}
