//! Decides on one message with the filter's own code, where some facts about it may be unknown.

use serde_json::json;
use toolgate_mcp::judge::Judge;
use toolgate_mcp::rpc::{Body, Intent, Message};
use toolgate_policy::trace::{Trace, Tracer};
use toolgate_policy::{
    Action, Assume, Caller, Circumstances, Decision, Evaluator, Fact, Item, ItemKind, Server,
};

pub const LISTEN: &str = "subscriptions/listen";

#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub caller: &'a Caller,
    /// As the audit spells it: the JSON-RPC method, `reply`, or an HTTP method.
    pub method: &'a str,
    pub item: Option<Item<'a>>,
    pub arguments: Fact<&'a str>,
    pub circumstances: Circumstances<'a>,
}

/// The decisions with every unknown fact in the caller's favour, and with every one against.
pub struct Span<'a> {
    pub best: Decision<'a>,
    pub worst: Decision<'a>,
    /// False for a message that the server's `enforceOn` leaves alone.
    pub governed: bool,
}

impl Span<'_> {
    pub fn is_decided(&self) -> bool {
        self.best.allowed == self.worst.allowed
    }
}

/// The method that uses an item of this kind.
fn method_for(kind: ItemKind) -> &'static str {
    match kind {
        ItemKind::Tool => "tools/call",
        ItemKind::Prompt => "prompts/get",
        ItemKind::Resource => "resources/read",
    }
}

/// The item that one of three flags or fields names.
pub fn item_named<'a>(
    tool: &'a Option<String>,
    prompt: &'a Option<String>,
    resource: &'a Option<String>,
) -> Option<Item<'a>> {
    (tool.as_deref().map(Item::Tool))
        .or(prompt.as_deref().map(Item::Prompt))
        .or(resource.as_deref().map(Item::Resource))
}

impl<'a> Call<'a> {
    /// A call as a person describes it, by an item or else by a method. Arguments that are not given are unknown.
    pub fn described(
        caller: &'a Caller,
        item: Option<Item<'a>>,
        method: Option<&'a str>,
        arguments: Option<&'a str>,
        circumstances: Circumstances<'a>,
    ) -> Self {
        let unstated = if matches!(item, Some(Item::Resource(_))) { Fact::Absent } else { Fact::Unknown };
        let method = item.map_or(method.unwrap_or_default(), |item| method_for(item.kind()));
        Self { caller, method, item, arguments: arguments.map_or(unstated, Fact::Known), circumstances }
    }

    pub fn judge(self, server: &'a Server) -> Span<'a> {
        let best = self.assuming(Assume::Best, server, &mut ());
        let worst =
            if server.has_conditions() { self.assuming(Assume::Worst, server, &mut ()) } else { best };
        let forwarded = Decision { allowed: true, ..Decision::unchecked() };
        Span { best: best.unwrap_or(forwarded), worst: worst.unwrap_or(forwarded), governed: best.is_some() }
    }

    /// The checks behind one of the two decisions of [`Self::judge`].
    pub fn trace(self, assume: Assume, server: &'a Server) -> Trace<'a> {
        let mut trace = Trace::default();
        self.assuming(assume, server, &mut trace);
        trace
    }

    /// Whether the method acts on items that are not known here, so that a refusal alone is certain.
    pub fn hides_its_items(self) -> bool {
        matches!(self.method, LISTEN | "POST")
            || self.item.is_none() && Body::read(self.bare().as_bytes()).fault.is_some()
    }

    fn bare(self) -> String {
        json!({"jsonrpc": "2.0", "method": self.method}).to_string()
    }

    fn assuming(
        self,
        assume: Assume,
        server: &'a Server,
        tracer: &mut impl Tracer<'a>,
    ) -> Option<Decision<'a>> {
        let circumstances = Circumstances { assume, ..self.circumstances };
        let judge = Judge::new(server, self.caller, circumstances);
        let mut decide = |intent| {
            let message = Message { method: Some(self.method.into()), intent, ..Message::default() };
            judge.message_with(&message, tracer).map(|(decision, _)| decision)
        };
        match (self.item, self.method) {
            (Some(item), LISTEN) => decide(Intent::Listen(vec![item.name().into()])),
            (Some(item), _) => {
                let arguments = if let Fact::Known(json) = self.arguments { Some(json) } else { None };
                let decision =
                    decide(Intent::Use { kind: item.kind(), name: item.name().into(), arguments })?;
                // `Judge` takes a real message, whose arguments are present or absent. For unknown arguments,
                // the evaluator is asked directly.
                let is_judged = server.rules().judges(item.kind().into());
                if is_judged && self.arguments == Fact::Unknown && server.has_conditions() {
                    let evaluator = Evaluator::new(server, self.caller, circumstances);
                    return Some(evaluator.decide_with(Action::Use(item, Fact::Unknown), tracer));
                }
                Some(decision)
            }
            (None, "GET" | "DELETE") => judge.bodiless_with(tracer),
            (None, "reply" | LISTEN) => decide(Intent::Connect),
            (None, method) => {
                let text = self.bare();
                let body = Body::read(text.as_bytes());
                match body.messages.first().filter(|_| body.fault.is_none() && method != "POST") {
                    Some(message) => judge.message_with(message, tracer).map(|(decision, _)| decision),
                    None => Some(judge.evaluator.decide_with(Action::Identify, tracer)),
                }
            }
        }
    }
}
