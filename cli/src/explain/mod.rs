//! `toolgate explain`: each check of one decision, the object behind it, and what would have to change.

mod checks;
mod remedy;

use std::net::IpAddr;
use std::process::ExitCode;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::Serialize;
use toolgate_policy::trace::Trace;
use toolgate_policy::{Assume, Caller, Circumstances, Claim, Decision, Fact, Item, Reason, Server, ServerId};
use toolgate_resources::problem::{nearest, plain};

use crate::call::{Call, item_named};
use crate::output::{self, BAD, Cell, DOUBT, GOOD, Output, QUIET, paint, table};
use crate::source::{Scope, ServerName, Source};
use crate::who::{self, Who};
use checks::{CheckLine, State};

const EXAMPLES: &str = "Examples:
  toolgate explain -f policy.yaml --human user-1@example.test --team finance --tool delete_invoice
  toolgate explain -f policy/ --server notes --agent indexer --tool read_note --arguments '{\"folder\":\"hr\"}'
  toolgate explain --server payments/payments --human user-1@example.test --resource payments://ledger";

/// Show why a call is allowed or refused, check by check
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Explain {
    /// The MCPServer. Default: the only one
    #[arg(short, long, value_name = "[NS/]NAME")]
    server: Option<ServerName>,
    #[command(flatten)]
    action: Action,
    /// The call's arguments. Default: unknown
    #[arg(long, value_name = "JSON", value_parser = json_object, conflicts_with_all = ["resource", "method"])]
    arguments: Option<String>,
    /// When the call is made, such as 2030-01-31T17:00:00Z. Default: now
    #[arg(long, value_name = "TIME")]
    at: Option<jiff::Timestamp>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    who: Who,
    /// The session ID that the caller sends
    #[arg(long, value_name = "ID")]
    session: Option<String>,
    /// A scope of the caller's token (repeatable)
    #[arg(long, value_name = "NAME")]
    scope: Vec<String>,
    /// The one team that the token is scoped to
    #[arg(long, value_name = "ID")]
    token_team: Option<String>,
    /// A fact that the token leaves unknown, as when a user has too many groups (repeatable)
    #[arg(long, value_name = "FACT", value_parser = claim())]
    unknown: Vec<Claim>,
    /// The token's claims, for conditions. Default: unknown
    #[arg(long, value_name = "JSON", value_parser = json_object)]
    claims: Option<String>,
    /// The caller's address, for conditions. Default: unknown
    #[arg(long, value_name = "IP")]
    source_ip: Option<IpAddr>,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Action {
    /// Call this tool
    #[arg(long, value_name = "NAME")]
    tool: Option<String>,
    /// Get this prompt
    #[arg(long, value_name = "NAME")]
    prompt: Option<String>,
    /// Read this resource
    #[arg(long, value_name = "URI")]
    resource: Option<String>,
    /// Send a message that names no item, such as initialize or tools/list
    #[arg(long, value_name = "NAME")]
    method: Option<String>,
}

fn claim() -> impl TypedValueParser<Value = Claim> {
    PossibleValuesParser::new(Claim::ALL.map(Claim::as_str))
        .try_map(|name| Claim::named(&name).ok_or("no such fact"))
}

/// Keeps the text as it is, since a repeated key bears on the decision.
fn json_object(text: &str) -> Result<String, String> {
    let parsed = serde_json::from_str::<serde_json::Map<_, _>>(text);
    parsed.map(|_| text.trim().to_owned()).map_err(|error| format!("expected a JSON object: {error}"))
}

#[derive(Serialize)]
pub struct Explanation {
    server: ServerId,
    pub caller: String,
    pub action: String,
    pub decision: Answer,
    /// 200 where the policy allows the call.
    status: u16,
    pub reason: Reason,
    by: Option<String>,
    checks: Vec<CheckLine>,
    /// What would have to change for the failed check to pass.
    change: Option<String>,
    notes: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Answer {
    Allow,
    Deny,
    Undecided,
}

/// A call that has been judged.
struct Case<'a> {
    id: &'a ServerId,
    server: &'a Server,
    call: Call<'a>,
    decision: Decision<'a>,
    trace: Trace<'a>,
}

impl Explain {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let policy = self.source.load(Scope::Around(self.server.as_ref())).await?;
        let id = policy.find(self.server.as_ref())?;
        let mut caller = Caller {
            scopes: self.scope.clone(),
            token_team: self.token_team.clone(),
            unknown: self.unknown.clone(),
            claims: self.claims.clone().map_or(Fact::Unknown, Fact::Known),
            ..self.who.caller()
        };
        let server = policy.server(&id);
        let notes = server
            .iter()
            .flat_map(|server| who::keep_what_arrives(&mut caller, &server.rules().auth))
            .collect();
        let call = self.call(&caller);
        anyhow::ensure!(
            !call.hides_its_items(),
            "`{}` acts on an item: name it with --tool, --prompt or --resource",
            call.method
        );
        let explanation = Explanation::of(&id, server.as_ref(), call, notes);
        self.output.show(&explanation, Explanation::text)?;
        Ok(output::exit_code(explanation.decision == Answer::Allow))
    }

    fn call<'a>(&'a self, caller: &'a Caller) -> Call<'a> {
        let Action { tool, prompt, resource, method } = &self.action;
        let circumstances = Circumstances {
            now: self.at.map_or_else(policy_sync::now, jiff::Timestamp::as_millisecond),
            session: self.session.as_deref().filter(|id| !id.is_empty()),
            source: self.source_ip.map_or(Fact::Unknown, Fact::Known),
            ..Circumstances::default()
        };
        let item = item_named(tool, prompt, resource);
        Call::described(caller, item, method.as_deref(), self.arguments.as_deref(), circumstances)
    }
}

/// Says that the server does not declare an item. Prompts and resources need no declaration, so for them it
/// does so only if one is spelled almost the same.
pub fn undeclared(server: &Server, item: Item<'_>) -> Option<String> {
    let (rules, name) = (server.rules(), item.name());
    let (noun, declared): (_, Vec<_>) = match item {
        Item::Tool(_) => ("tool", rules.tools.keys().collect()),
        Item::Prompt(_) => ("prompt", rules.prompts.keys().collect()),
        _ => ("resource", rules.resources.keys().filter(|uri| !uri.contains(['*', '{'])).collect()),
    };
    if declared.iter().any(|one| *one == name) {
        return None;
    }
    let is_tool = matches!(item, Item::Tool(_));
    // URIs share long beginnings, so they are compared by what follows the last slash.
    let (folder, last) = name.split_at(name.rfind('/').filter(|_| noun == "resource").map_or(0, |at| at + 1));
    let meant = nearest(last, declared.iter().filter_map(|one| one.strip_prefix(folder)));
    let hint = meant.map(|meant| format!("; did you mean `{folder}{meant}`?")).unwrap_or_default();
    (is_tool || !hint.is_empty()).then(|| format!("the server declares no {noun} `{name}`{hint}"))
}

impl Explanation {
    /// `server` is an error if the `MCPServer` has one.
    pub fn of(
        id: &ServerId,
        server: Result<&Server, &anyhow::Error>,
        call: Call<'_>,
        notes: Vec<String>,
    ) -> Self {
        let mut explanation = Self {
            server: id.clone(),
            caller: who::describe(call.caller),
            action: call
                .item
                .map_or(call.method.to_owned(), |item| format!("{} {}", call.method, item.name())),
            decision: Answer::Deny,
            status: Reason::UnknownServer.status(),
            reason: Reason::UnknownServer,
            by: None,
            checks: Vec::new(),
            change: None,
            notes,
        };
        match server {
            Ok(server) => explanation.judge(id, server, call),
            Err(closed) => {
                explanation.checks = checks::of_closed_server(&closed.to_string());
                explanation.change = Some(format!("correct the error in the MCPServer {id}"));
            }
        }
        explanation
    }

    fn judge(&mut self, id: &ServerId, server: &Server, call: Call<'_>) {
        let span = call.judge(server);
        // If even the best case is refused, no unknown fact could change that, so it is the case to show.
        let (decision, assume) =
            if span.best.allowed { (span.worst, Assume::Worst) } else { (span.best, Assume::Best) };
        let case = Case { id, server, call, decision, trace: call.trace(assume, server) };
        (self.status, self.reason, self.by) =
            (decision.status(), decision.reason, decision.by.map(who::object));
        if span.governed {
            self.checks = checks::of(&case, span.is_decided());
        } else {
            self.notes.push("policy.enforceOn is call_tool, so this message is not judged".to_owned());
        }
        (self.decision, self.change) = match (span.is_decided(), decision.allowed) {
            (false, _) => {
                self.notes.push(
                    "a condition hangs on what was not given: add --arguments, --claims or --source-ip"
                        .to_owned(),
                );
                (Answer::Undecided, None)
            }
            (true, true) => (Answer::Allow, None),
            (true, false) => (Answer::Deny, Some(remedy::of(&case))),
        };
        // For this one reason, the line "To pass" says so already.
        if decision.reason != Reason::ToolSideEffectUnknown {
            self.notes.extend(call.item.and_then(|item| undeclared(server, item)));
        }
        if server.rules().observe && !decision.allowed {
            self.notes.push(
                "policy.mode is observe, so a refusal is audited and the call still forwarded".to_owned(),
            );
        }
    }

    pub fn text(&self) -> String {
        let verdict = match self.decision {
            Answer::Allow if self.reason == Reason::Allowed => paint(GOOD, "ALLOWED"),
            Answer::Allow => paint(GOOD, &format!("ALLOWED by default ({})", self.reason)),
            Answer::Deny => paint(BAD, &format!("REFUSED {} {}", self.status, self.reason)),
            Answer::Undecided => {
                paint(DOUBT, &format!("UNDECIDED, at worst {} {}", self.status, self.reason))
            }
        };
        let caller = if self.caller.is_empty() { "(no ID)" } else { &self.caller };
        let mut out =
            format!("{verdict}: {} on {}\nfor {}\n\n", plain(&self.action), self.server, plain(caller));
        let row = |check: &CheckLine| {
            let result = match check.result {
                State::Pass => Cell::styled(GOOD, "pass"),
                State::Fail => Cell::styled(BAD, "FAIL"),
                State::Unknown => Cell::styled(DOUBT, "unknown"),
                State::Default => Cell::styled(DOUBT, "default"),
                State::Skipped => Cell::styled(QUIET, "skipped"),
                State::NotReached => Cell::styled(QUIET, "-"),
            };
            vec![Cell::of(check.number), Cell::of(check.name), result, Cell::of(&check.detail)]
        };
        if !self.checks.is_empty() {
            out += &table(["#", "CHECK", "RESULT", "DETAIL"], self.checks.iter().map(row));
        }
        out.extend(self.change.iter().map(|change| format!("\nTo pass: {}\n", plain(change))));
        out + &output::notes(&self.notes)
    }
}
