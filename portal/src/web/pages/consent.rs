//! The consent page: which agent, which server, what it unlocks, and for how long.

use axum::response::Response;
use maud::{Markup, html};
use schemars::JsonSchema;
use serde::Deserialize;
use toolgate_access::session::DEFAULT_TTL;
use toolgate_policy::{
    Action, Assume, Circumstances, Evaluator, Fact, Item, Millis, ServerId, SideEffect, Trust,
};

use super::layout::{code, form, hidden, id, length, link, narrow_page, prose, until};
use super::visit::Visit;
use crate::actions::servers::evaluator;
use crate::actions::sessions::{self, MAX_TTL, SessionRequest};
use crate::failure::{Failure, Fallible};
use crate::mirror::View;

#[derive(Deserialize, JsonSchema)]
pub struct ConsentRequest {
    server: String,
    #[serde(default)]
    agent: String,
    #[serde(default)]
    trust: Trust,
    ttl: Option<String>,
    #[serde(default)]
    key: bool,
}

impl ConsentRequest {
    fn server(&self) -> Fallible<ServerId> {
        self.server.parse().map_err(|_| Failure::invalid("This link is not whole: it names no server."))
    }

    fn agent(&self) -> Markup {
        html! { @if self.agent.is_empty() { "any of your agents" } @else { (id(&self.agent)) } }
    }
}

struct Unlocked {
    name: String,
    description: String,
    effect: SideEffect,
    is_conditional: bool,
}

/// What approving would give.
struct Offer {
    description: String,
    trust: Trust,
    /// The most trust that the person could give.
    most_trust: Trust,
    tools: Vec<Unlocked>,
    /// How many more tools that would unlock.
    further_tools: usize,
    reads_prompts_or_resources: bool,
    allows_undeclared_tools: bool,
    longest: Millis,
    takes_keys: bool,
}

impl Offer {
    fn of(visit: &Visit, asked: &ConsentRequest, view: &View<'_>) -> Fallible<Self> {
        let id = asked.server()?;
        let (server, caller) = sessions::permitted(&visit.actor, &id, &asked.agent, view)?;
        let (_, spec) = view.server(&id).ok_or_else(|| Failure::not_found("server"))?;
        let rules = server.rules();
        let whole = evaluator(server, &caller, view);
        let most_trust = whole.best_permit().map(|permit| permit.max_trust).unwrap_or_default();
        let trust = asked.trust.min(most_trust);
        let allows = |name: &str, trust, assume| {
            let circumstances = Circumstances { now: view.now, session: None, source: Fact::Unknown, assume };
            Evaluator::new(server, &caller, circumstances)
                .assuming_consent(trust)
                .decide(Action::Use(Item::Tool(name), Fact::Unknown))
        };
        // A condition that fails now, as one on the time of day may, can hold later in the session.
        let may_allow = |name: &str, trust| {
            let decision = allows(name, trust, Assume::Best);
            decision.allowed
                || decision.reason == toolgate_policy::Reason::ConditionFailed
                    && decision.required_trust <= Some(trust)
        };
        let tools = spec.tools.iter().filter(|tool| may_allow(&tool.name, trust)).map(|tool| Unlocked {
            name: tool.name.clone(),
            description: tool.details.description.clone().unwrap_or_default(),
            effect: tool.side_effect,
            is_conditional: !allows(&tool.name, trust, Assume::Worst).allowed,
        });
        let tools: Vec<_> = tools.collect();
        let live = whole.permits().iter().filter(|permit| permit.is_live(view.now));
        let mut covers = live.flat_map(|permit| [&permit.prompts, &permit.resources]).flatten();
        let most_tools = spec.tools.iter().filter(|tool| may_allow(&tool.name, most_trust)).count();
        Ok(Self {
            description: spec.description.clone().filter(|_| whole.sees_the_server()).unwrap_or_default(),
            further_tools: most_tools.saturating_sub(tools.len()),
            reads_prompts_or_resources: rules.default_allow
                || covers.any(|cover| !cover.list_only && cover.effects.contains(SideEffect::Read)),
            allows_undeclared_tools: rules.default_allow,
            longest: rules.session_lifetime.unwrap_or(MAX_TTL).min(MAX_TTL),
            takes_keys: rules.session_keys,
            trust,
            most_trust,
            tools,
        })
    }

    fn group(&self, effect: SideEffect, heading: &str, caution: Option<&str>) -> Markup {
        let tools: Vec<_> = self.tools.iter().filter(|tool| tool.effect == effect).collect();
        html! {
            @if !tools.is_empty() {
                section class={ "unlocks " (effect) } {
                    h3 { (heading) }
                    @if let Some(caution) = caution { p { (caution) } }
                    ul {
                        @for tool in tools {
                            li {
                                code { (id(&tool.name)) }
                                @if tool.is_conditional { " " span.tag { "only under conditions" } }
                                @if !tool.description.is_empty() { div.muted { (prose(&tool.description)) } }
                            }
                        }
                    }
                }
            }
        }
    }

    fn lifetimes(&self) -> Markup {
        let mut lengths = [15 * 60_000, DEFAULT_TTL, 8 * 60 * 60_000, MAX_TTL]
            .map(|millis| millis.min(self.longest).max(1000))
            .to_vec();
        lengths.dedup();
        html! {
            label { "For how long"
                select name="ttl" {
                    @for millis in lengths { option value={ (millis / 1000) "s" } selected[millis == DEFAULT_TTL.min(self.longest)] { (length(millis)) } }
                }
            }
        }
    }
}

pub async fn show(visit: Visit, asked: ConsentRequest) -> Fallible<Response> {
    let offer = visit.actor.read(|view| Offer::of(&visit, &asked, view))?;
    let content = html! {
        h1 { "Let " (asked.agent()) " use " (id(asked.server()?.name())) "?" }
        p {
            "It will act as you, " strong { (id(&visit.actor.person.id)) } ", on the server " (id(&asked.server))
            ", with " (offer.trust) " trust."
        }
        @if !offer.description.is_empty() { p.muted { (prose(&offer.description)) } }
        @if offer.trust < asked.trust { p.notice { "It asked for " (asked.trust) " trust, but your own access goes only to " (offer.trust) "." } }
        h2 { "What it will be able to do" }
        (offer.group(SideEffect::Destructive, "Delete or overwrite data", Some("What these tools do may be impossible to undo.")))
        (offer.group(SideEffect::Write, "Add or change data", None))
        (offer.group(SideEffect::Read, "Read data", None))
        @if offer.tools.is_empty() { p { "At this level of trust, it can call none of the server's declared tools." } }
        @if offer.reads_prompts_or_resources { p { "It can also read the server's prompts and resources that you have access to." } }
        @if offer.allows_undeclared_tools { p { "This server also allows tools that it does not declare, so this list may not be whole." } }
        @if offer.further_tools > 0 {
            p.muted {
                "Tools that need more trust stay locked. "
                a href=(link("/consent", &[("server", &asked.server), ("agent", &asked.agent), ("trust", offer.most_trust.as_str())])) {
                    "See what " (offer.most_trust) " trust would add"
                }
            }
        }
        (form(&visit, "/consent", html! {
            (hidden("server", &asked.server)) (hidden("agent", &asked.agent)) (hidden("trust", offer.trust.as_str()))
            div.stack {
                (offer.lifetimes())
                @if offer.takes_keys {
                    label.check { input type="checkbox" name="key" value="true"; "Also give me a key, for a client that cannot sign in" }
                }
                div.actions { button { "Approve" } a href="/agents" { "Cancel" } }
            }
        }))
        p.muted { "Approve only if you asked for this yourself. You can revoke it at any time under My agents." }
    };
    Ok(narrow_page(Some(&visit), "", "Approve an agent", content))
}

pub async fn approve(visit: Visit, asked: ConsentRequest) -> Fallible<Response> {
    let server = asked.server()?;
    let request = SessionRequest {
        server_name: server.name().to_owned(),
        namespace: Some(server.namespace().to_owned()),
        agent_id: asked.agent.clone(),
        requested_trust: Some(asked.trust.to_string()),
        requested_ttl: asked.ttl.clone(),
        key: asked.key,
        renews: None,
    };
    let is_by_link = visit
        .actor
        .read(|view| Ok(view.server(&server).is_some_and(|(server, _)| server.rules().consent_by_link)))?;
    let issued = sessions::issue(visit.actor.clone(), request, is_by_link && !asked.key).await?;
    let content = html! {
        h1 { "Approved" }
        p { "You have let " (asked.agent()) " use " (id(server.name())) " with " (issued.consented_trust) " trust. That ends " (until(issued.expires_at.as_deref())) "." }
        @if let Some(key) = &issued.key {
            p { "Have your client send this header. " strong { "The key is shown only this once." } }
            (code(&format!("Authorization: Bearer {key}")))
        } @else if is_by_link {
            p { "Go back to your agent, and have it try again." }
        } @else {
            p { "Have your client send these headers:" }
            (code(&issued.headers.iter().map(|(name, value)| format!("{name}: {value}\n")).collect::<String>()))
        }
        p { a href="/agents" { "See all your agents" } }
    };
    Ok(narrow_page(Some(&visit), "", "Approved", content))
}
