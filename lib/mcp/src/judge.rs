//! Which question each MCP message puts to the evaluator.

use toolgate_policy::json::folds_equal;
use toolgate_policy::trace::{Check, Tracer};
use toolgate_policy::{
    Action, Caller, Circumstances, Decision, Evaluator, Fact, Item, ItemKind, Matter, Reason, Server,
};

use crate::rpc::{DIRECTORY_READ, Intent, Message};

pub struct Judge<'a> {
    pub server: &'a Server,
    pub caller: &'a Caller,
    pub evaluator: Evaluator<'a>,
}

impl<'a> Judge<'a> {
    pub fn new(server: &'a Server, caller: &'a Caller, circumstances: Circumstances<'a>) -> Self {
        Self { server, caller, evaluator: Evaluator::new(server, caller, circumstances) }
    }

    /// The decision and the item that it is about, or `None` for a message that is not governed.
    pub fn message<'m>(&self, message: &'m Message<'_>) -> Option<(Decision<'a>, Option<Item<'m>>)> {
        self.message_with(message, &mut ())
    }

    /// The same as [`Self::message`], and reports each check of the decision to `tracer`.
    pub fn message_with<'m>(
        &self,
        message: &'m Message<'_>,
        tracer: &mut impl Tracer<'a>,
    ) -> Option<(Decision<'a>, Option<Item<'m>>)> {
        let method = message.method.as_deref().unwrap_or_default();
        let rules = self.server.rules();
        if !rules.judges(matter_of(message)) {
            // The scopes that a server needs for every request apply even where only calls are judged.
            return self.evaluator.check_scopes_only(tracer).map(|decision| (decision, None));
        }
        Some(match &message.intent {
            Intent::Use { name, .. } if method == DIRECTORY_READ => {
                (self.directory(name, tracer), Some(Item::Resource(name)))
            }
            Intent::Resume => (self.evaluator.decide_with(Action::Resume, tracer), None),
            Intent::Use { kind, name, arguments } => {
                let item = Item::new(*kind, name);
                (self.evaluator.decide_with(Action::Use(item, Fact::from(*arguments)), tracer), Some(item))
            }
            Intent::Listen(uris) => {
                let connect = self.evaluator.decide(Action::Connect);
                let items = uris.iter().map(|uri| Item::Resource(uri)).take_while(|_| connect.allowed);
                let mut decisions = items.map(|item| {
                    (self.evaluator.decide_with(Action::Use(item, Fact::Absent), tracer), Some(item))
                });
                // If every resource is allowed, the decision is the one about connecting, and so is the trace.
                let refused = decisions.find(|(decision, _)| !decision.allowed);
                refused.unwrap_or_else(|| (self.evaluator.decide_with(Action::Connect, tracer), None))
            }
            Intent::Unknown
                if is_call(message) || !rules.allowed_methods.iter().any(|allowed| allowed == method) =>
            {
                let identified = self.evaluator.decide_with(Action::Identify, tracer);
                let reason = if identified.allowed {
                    _ = tracer.check::<()>(Check::Visible, Err(Reason::MethodNotAllowed));
                    Reason::MethodNotAllowed
                } else {
                    identified.reason
                };
                (Decision { allowed: false, reason, ..identified }, None)
            }
            Intent::Connect | Intent::List | Intent::Unknown => {
                (self.evaluator.decide_with(Action::Connect, tracer), None)
            }
        })
    }

    /// A directory's URI has no final slash, and a rule that allows all that is in it has one.
    fn directory(&self, uri: &str, tracer: &mut impl Tracer<'a>) -> Decision<'a> {
        let mut read =
            |uri: &str| self.evaluator.decide_with(Action::Use(Item::Resource(uri), Fact::Absent), tracer);
        let decision = read(uri);
        if decision.allowed || decision.reason != Reason::ResourceNotGranted {
            return decision;
        }
        read(&format!("{uri}/"))
    }

    /// The decision about a GET or a DELETE, or `None` if the server does not govern those.
    pub fn bodiless(&self) -> Option<Decision<'a>> {
        self.bodiless_with(&mut ())
    }

    /// The same as [`Self::bodiless`], and reports each check of the decision to `tracer`.
    pub fn bodiless_with(&self, tracer: &mut impl Tracer<'a>) -> Option<Decision<'a>> {
        if self.server.rules().judges(Matter::Other) {
            Some(self.evaluator.decide_with(Action::Connect, tracer))
        } else {
            self.evaluator.check_scopes_only(tracer)
        }
    }
}

pub fn matter_of(message: &Message<'_>) -> Matter {
    if is_call(message) { Matter::ToolCall } else { Matter::Other }
}

/// Whether a message calls a tool, or could for a server that is lax about the method's case.
fn is_call(message: &Message<'_>) -> bool {
    match (&message.intent, &message.method) {
        (Intent::Use { kind, .. }, _) => *kind == ItemKind::Tool,
        (Intent::Unknown, Some(method)) => {
            ["tools/call", "call_tool"].iter().any(|call| folds_equal(call, method.trim()))
        }
        _ => false,
    }
}
