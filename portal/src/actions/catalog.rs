//! The catalog: the servers and items that the filter's lists would show to a person.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use toolgate_policy::auth::Mode;
use toolgate_policy::rules::Exposure;
use toolgate_policy::{Action, Caller, Item, ItemKind, Server, ServerId, SideEffect, Trust, Visibility};
use toolgate_resources::Options;
use toolgate_resources::object::Key;
use toolgate_resources::render::auth::public_url;
use toolgate_resources::types::{Details, ServerSpec};

use super::paging::{Page, Paging};
use super::servers::evaluator;
use crate::context::Actor;
use crate::failure::{Failure, Fallible};
use crate::mirror::View;

const KINDS: [ItemKind; 3] = [ItemKind::Tool, ItemKind::Prompt, ItemKind::Resource];

#[derive(Clone, Default, Deserialize, JsonSchema)]
pub struct CatalogQuery {
    /// private, team:ID, team for any of your teams, or global. Default: all.
    pub scope: Option<String>,
    /// Adds what is granted to you only through this agent.
    pub agent: Option<String>,
    #[serde(flatten)]
    pub paging: Paging,
}

#[derive(Clone, Copy, PartialEq)]
enum Scope<'a> {
    Private,
    Team(&'a str),
    Global,
}

impl<'a> Scope<'a> {
    /// An item with no visibility counts as its team's for that team's members, and as global for others.
    fn of(exposure: &Exposure, server: &'a Server, caller: &Caller) -> Self {
        match (exposure.visibility, server.rules().team.as_deref()) {
            (Some(Visibility::Private), _) => Self::Private,
            (Some(Visibility::Team), team) => Self::Team(team.unwrap_or_default()),
            (None, Some(team)) if caller.acts_in(team) => Self::Team(team),
            (Some(Visibility::Public) | None, _) => Self::Global,
        }
    }

    fn is(self, wanted: Option<&str>) -> bool {
        wanted.is_none_or(|wanted| match self {
            Self::Private => wanted == "private",
            Self::Team(team) => wanted == "team" || wanted.strip_prefix("team:") == Some(team),
            Self::Global => wanted == "global",
        })
    }

    fn text(self) -> String {
        match self {
            Self::Private => "private".to_owned(),
            Self::Team(team) => format!("team:{team}"),
            Self::Global => "global".to_owned(),
        }
    }
}

/// An item that the person may see.
struct Seen<'a> {
    item: Item<'a>,
    name: &'a str,
    details: &'a Details,
    scope: Scope<'a>,
}

/// A server that the person could connect to.
struct Shown<'a> {
    id: &'a ServerId,
    server: &'a Server,
    /// The server's own description and scope, unless the person sees only single items of it.
    own: Option<(&'a str, Scope<'a>)>,
    items: Vec<Seen<'a>>,
}

fn declared(spec: &ServerSpec, kind: ItemKind) -> Vec<(Item<'_>, &str, &Details)> {
    match kind {
        ItemKind::Tool => {
            spec.tools.iter().map(|tool| (Item::Tool(&tool.name), &*tool.name, &tool.details)).collect()
        }
        ItemKind::Prompt => spec
            .prompts
            .iter()
            .map(|prompt| (Item::Prompt(&prompt.name), &*prompt.name, &prompt.details))
            .collect(),
        ItemKind::Resource => {
            let item = |uri| if str::contains(uri, '{') { Item::Template(uri) } else { Item::Resource(uri) };
            spec.mcp_resources
                .iter()
                .map(|resource| (item(resource.pattern()), &*resource.name, &resource.details))
                .collect()
        }
    }
}

/// The agents that some permit of the server names together with this person.
fn agents_of<'a>(
    server: &'a Server,
    human: &'a str,
    view: &View<'_>,
) -> impl Iterator<Item = &'a str> + use<'a> {
    let now = view.now;
    let principals =
        server.rules().permits.iter().filter(move |permit| permit.is_live(now)).flat_map(|permit| &permit.to);
    principals.filter(move |to| to.human.as_deref() == Some(human)).filter_map(|to| to.agent.as_deref())
}

fn shown<'a>(
    actor: &'a Actor,
    query: &'a CatalogQuery,
    kinds: &'a [ItemKind],
    view: &'a View<'a>,
) -> Fallible<impl Iterator<Item = Shown<'a>>> {
    let scope = query.scope.as_deref();
    let is_a_scope = |text: &str| matches!(text, "private" | "team" | "global") || text.starts_with("team:");
    if !scope.is_none_or(is_a_scope) {
        return Err(Failure::invalid("scope must be private, team:ID or global."));
    }
    Ok(view.servers().filter_map(move |(id, server, spec)| {
        let mut caller = actor.on(server, None, view)?;
        // Any other agent's name would show the person what was granted to that agent alone.
        let human = caller.human.as_deref().unwrap_or_default();
        caller.agent =
            query.agent.clone().filter(|agent| agents_of(server, human, view).any(|named| named == agent));
        let evaluator = evaluator(server, &caller, view);
        let rules = server.rules();
        if !evaluator.decide(Action::Connect).allowed {
            return None;
        }
        let seen = |(item, name, details): (Item<'a>, _, _)| {
            let exposure = match item {
                Item::Tool(name) => &rules.tools.get(name)?.exposure,
                Item::Prompt(name) => rules.prompts.get(name)?,
                Item::Resource(uri) | Item::Template(uri) => rules.resources.get(uri)?,
            };
            let seen = Seen { item, name, details, scope: Scope::of(exposure, server, &caller) };
            (seen.scope.is(scope) && evaluator.decide(Action::List(item)).allowed).then_some(seen)
        };
        let description = spec.description.as_deref().unwrap_or_default();
        let own = (description, Scope::of(&rules.exposure, server, &caller));
        let items = kinds.iter().flat_map(|kind| declared(spec, *kind)).filter_map(seen).collect();
        Some(Shown { id, server, own: evaluator.sees_the_server().then_some(own), items })
    }))
}

pub fn url(actor: &Actor, id: &ServerId, view: &View<'_>) -> Option<String> {
    let options = Options { base_url: actor.portal.settings.gateway_url.clone(), allowed_issuers: None };
    public_url(view.server(id)?.1, view.catalog.get(&Key::of_server(id))?, &options)
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ListedServer {
    pub namespace: String,
    pub name: String,
    pub description: String,
    /// private, team:ID or global.
    pub scope: String,
    /// Where to connect, if that is known.
    pub url: Option<String>,
    /// header or oauth.
    pub auth: &'static str,
    /// How a call gets its session: link, header, or none if it needs none.
    pub consent: &'static str,
    pub session_keys: bool,
    /// How many of its tools you may see.
    pub tool_count: usize,
    #[serde(skip)]
    pub first_items: Vec<ListedItem>,
    #[serde(skip)]
    pub item_count: usize,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ListedItem {
    pub name: String,
    /// For a resource.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uri: Option<String>,
    pub description: String,
    /// private, team:ID or global.
    pub scope: String,
    pub namespace: String,
    pub server_name: String,
    /// Where to connect, if that is known.
    pub url: Option<String>,
    /// For a tool.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub side_effect: Option<SideEffect>,
    /// For a tool.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub required_trust: Option<Trust>,
}

impl Seen<'_> {
    fn words(&self) -> [&str; 3] {
        [self.name, self.item.name(), self.details.description.as_deref().unwrap_or_default()]
    }

    fn listed(&self, id: &ServerId, server: &Server, url: Option<String>) -> ListedItem {
        let tool = server.rules().tools.get(self.name).filter(|_| self.item.kind() == ItemKind::Tool);
        ListedItem {
            name: self.name.to_owned(),
            uri: (self.item.kind() == ItemKind::Resource).then(|| self.item.name().to_owned()),
            description: self.details.description.clone().unwrap_or_default(),
            scope: self.scope.text(),
            namespace: id.namespace().to_owned(),
            server_name: id.name().to_owned(),
            url,
            side_effect: tool.map(|tool| tool.effect),
            required_trust: tool.map(|tool| tool.trust),
        }
    }
}

pub async fn servers(actor: Actor, query: CatalogQuery) -> Fallible<Page<ListedServer>> {
    const FIRST_ITEMS: usize = 100;
    let search = query.paging.search();
    actor.read(|view| {
        let found = shown(&actor, &query, &KINDS, view)?.filter_map(|shown| {
            let own_scope =
                shown.own.map(|(_, scope)| scope).filter(|scope| scope.is(query.scope.as_deref()));
            let scope = own_scope.or(shown.items.first().map(|item| item.scope))?;
            let own_words = [shown.id.as_str(), shown.own.map_or("", |(description, _)| description)];
            let words = own_words.into_iter().chain(shown.items.iter().flat_map(Seen::words));
            search.finds(words).then_some((shown, scope))
        });
        Ok(query.paging.page(found, |(Shown { id, server, own, items }, scope)| {
            let rules = server.rules();
            let first_items = items.iter().take(FIRST_ITEMS).map(|seen| seen.listed(id, server, None));
            ListedServer {
                namespace: id.namespace().to_owned(),
                name: id.name().to_owned(),
                description: own.map_or("", |(description, _)| description).to_owned(),
                scope: scope.text(),
                url: url(&actor, id, view),
                auth: match rules.auth.mode {
                    Mode::OAuth(_) => "oauth",
                    // The catalog shows no server that needs a certificate.
                    Mode::Header | Mode::Mtls { .. } => "header",
                },
                consent: if rules.consent_by_link {
                    "link"
                } else if rules.session_required {
                    "header"
                } else {
                    "none"
                },
                session_keys: rules.session_keys,
                tool_count: items.iter().filter(|seen| seen.item.kind() == ItemKind::Tool).count(),
                first_items: first_items.collect(),
                item_count: items.len(),
            }
        }))
    })
}

pub async fn items(actor: Actor, query: CatalogQuery, kind: ItemKind) -> Fallible<Page<ListedItem>> {
    let search = query.paging.search();
    let kinds = [kind];
    actor.read(|view| {
        let all = shown(&actor, &query, &kinds, view)?.flat_map(|Shown { id, server, items, .. }| {
            items.into_iter().map(move |seen| (id, server, seen))
        });
        let found = all.filter(|(id, _, seen)| search.finds(seen.words().into_iter().chain([id.as_str()])));
        Ok(query.paging.page(found, |(id, server, seen)| seen.listed(id, server, url(&actor, id, view))))
    })
}

/// The agents through which the person has access on some server.
pub fn agents(actor: &Actor, view: &View<'_>) -> BTreeSet<String> {
    const MOST: usize = 20;
    let mut agents = BTreeSet::new();
    for (_, server) in view.policy.servers() {
        let Some(caller) = actor.on(server, None, view) else { continue };
        for agent in agents_of(server, caller.human.as_deref().unwrap_or_default(), view) {
            let through = Caller { agent: Some(agent.to_owned()), ..caller.clone() };
            if !agents.contains(agent) && evaluator(server, &through, view).decide(Action::Connect).allowed {
                agents.insert(agent.to_owned());
            }
        }
    }
    agents.into_iter().take(MOST).collect()
}
