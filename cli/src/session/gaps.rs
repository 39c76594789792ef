//! Finds out whether the agents of sessions that have just been revoked can still call.

use anyhow::anyhow;
use serde::Serialize;
use toolgate_access::ending::Gaps;
use toolgate_resources::Options;
use toolgate_resources::catalog::Catalog;
use toolgate_resources::object::Key;
use toolgate_resources::types::Kind;
use toolgate_service::api_server::{self, Item};

use crate::cluster::Connection;

/// The most names of other sessions that one message has.
const MOST_NAMED: usize = 10;

#[derive(Serialize)]
pub struct NotStopped {
    /// `NAMESPACE/NAME`.
    pub session: String,
    /// Whether the requests that the agent has been sending still pass. Otherwise it would have to send others.
    pub same_requests_pass: bool,
    /// Each cause, with what would stop the agent.
    pub advice: Vec<&'static str>,
    /// The live sessions that still cover the agent.
    pub other_sessions: Vec<String>,
}

/// `names` are sessions in the connection's namespace.
pub async fn after(connection: &Connection, names: &[&str]) -> anyhow::Result<Vec<NotStopped>> {
    let namespace = Some(&*connection.namespace);
    let mut objects = Vec::new();
    for kind in [Kind::Server, Kind::Session] {
        let keep = |item: Item| objects.push(item.into_object(kind));
        let listed = api_server::list(&connection.client, kind, namespace, keep).await;
        listed.map_err(|error| anyhow!(api_server::explain(&error, kind, namespace, "list")))?;
    }
    let catalog = Catalog::new(Options::default(), objects);
    let of_one = |name: &&str| {
        let object = catalog.get(&Key::new(Kind::Session, &connection.namespace, name))?;
        let server = catalog.server(object.server.as_ref()?)?;
        let gaps = Gaps::after(server.sessions.get(name)?, &server, toolgate_service::now());
        (!gaps.all.is_empty()).then(|| NotStopped {
            session: format!("{}/{name}", connection.namespace),
            same_requests_pass: gaps.same_requests_pass,
            advice: gaps.all.iter().map(|gap| gap.advice()).collect(),
            other_sessions: gaps.sessions,
        })
    };
    Ok(names.iter().filter_map(of_one).collect())
}

impl NotStopped {
    pub fn text(&self) -> String {
        let effect = if self.same_requests_pass { "its calls go on" } else { "that may not stop its agent" };
        let mut text = format!("marked {} as revoked, but {effect}\n", self.session);
        text.extend(self.advice.iter().map(|advice| format!("  {advice}\n")));
        if !self.other_sessions.is_empty() {
            let named: Vec<_> = self.other_sessions.iter().take(MOST_NAMED).map(String::as_str).collect();
            let more = if self.other_sessions.len() > MOST_NAMED { " and more" } else { "" };
            text += &format!("  Still live: {}{more}\n", named.join(" "));
        }
        text
    }
}
