//! `toolgate explain`: each check of one decision, the object behind it, and what would have to change.

use std::net::IpAddr;
use std::process::ExitCode;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use toolgate_access::call::{Call, item_named};
use toolgate_access::explain::{CheckLine, CheckState, Explanation, Ruling};
use toolgate_access::who;
use toolgate_policy::{Caller, Circumstances, Claim, Fact, Reason, session_key};
use toolgate_resources::problem::plain;
use toolgate_service::style::{BAD, DOUBT, GOOD, QUIET, paint};

use crate::caller::Who;
use crate::flags::ServerName;
use crate::output::{self, Cell, Output, table};
use crate::source::{Scope, Source};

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
    /// The caller presents that session's key, and so is the session's subject
    #[arg(long, requires = "session", conflicts_with_all = ["human", "agent", "team", "group", "role", "scope", "token_team", "unknown", "claims"])]
    key: bool,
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
    PossibleValuesParser::new(Claim::ALL.iter().map(|claim| claim.as_str()))
        .try_map(|name| Claim::named(&name).ok_or("no such fact"))
}

/// Keeps the text as it is, since a repeated key bears on the decision.
fn json_object(text: &str) -> Result<String, String> {
    let parsed = serde_json::from_str::<serde_json::Map<_, _>>(text);
    parsed.map(|_| text.trim().to_owned()).map_err(|error| format!("expected a JSON object: {error}"))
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
        let mut notes = Vec::new();
        if let Ok(server) = &server {
            let named = self.session.as_deref().and_then(|name| server.sessions.get(name));
            match named.filter(|session| session.key_hash().is_some() && server.rules().session_keys) {
                Some(session) if self.key => caller = session_key::caller(server, session),
                Some(_) => notes.push("a call with this session's key may get less; to ask about that, name no caller and add --key".to_owned()),
                None => anyhow::ensure!(!self.key, "the server has no session of that name with a key, or lacks auth.sessionKeys"),
            }
            notes.extend(who::arrive(&mut caller, server.rules(), &policy.teams));
        }
        let call = self.call(&caller);
        anyhow::ensure!(
            !call.hides_its_items(),
            "`{}` acts on an item: name it with --tool, --prompt or --resource",
            call.method
        );
        let explanation = Explanation::of(&id, server.as_ref(), call, notes);
        self.output.show(&explanation, text)?;
        Ok(output::exit_code(explanation.decision == Ruling::Allow))
    }

    fn call<'a>(&'a self, caller: &'a Caller) -> Call<'a> {
        let Action { tool, prompt, resource, method } = &self.action;
        let circumstances = Circumstances {
            now: self.at.map_or_else(toolgate_service::now, jiff::Timestamp::as_millisecond),
            session: self.session.as_deref().filter(|id| !id.is_empty()),
            source: self.source_ip.map_or(Fact::Unknown, Fact::Known),
            ..Circumstances::default()
        };
        let item = item_named(tool, prompt, resource);
        Call::described(caller, item, method.as_deref(), self.arguments.as_deref(), circumstances)
    }
}

pub fn text(explanation: &Explanation) -> String {
    let verdict = match explanation.decision {
        Ruling::Allow if explanation.reason == Reason::Allowed => paint(GOOD, "ALLOWED"),
        Ruling::Allow => paint(GOOD, &format!("ALLOWED by default ({})", explanation.reason)),
        Ruling::Deny => paint(BAD, &format!("REFUSED {} {}", explanation.status, explanation.reason)),
        Ruling::Undecided => {
            paint(DOUBT, &format!("UNDECIDED, at worst {} {}", explanation.status, explanation.reason))
        }
    };
    let caller = if explanation.caller.is_empty() { "(no ID)" } else { &explanation.caller };
    let action = plain(&explanation.action);
    let mut out = format!("{verdict}: {action} on {}\nfor {}\n\n", explanation.server, plain(caller));
    let row = |check: &CheckLine| {
        let result = match check.result {
            CheckState::Pass => Cell::styled(GOOD, "pass"),
            CheckState::Fail => Cell::styled(BAD, "FAIL"),
            CheckState::Unknown => Cell::styled(DOUBT, "unknown"),
            CheckState::Default => Cell::styled(DOUBT, "default"),
            CheckState::Skipped => Cell::styled(QUIET, "skipped"),
            CheckState::NotReached => Cell::styled(QUIET, "-"),
        };
        vec![Cell::of(check.number), Cell::of(check.name), result, Cell::of(&check.detail)]
    };
    if !explanation.checks.is_empty() {
        out += &table(["#", "CHECK", "RESULT", "DETAIL"], explanation.checks.iter().map(row));
    }
    if let Some(change) = &explanation.change {
        out += &format!("\nTo pass: {}\n", plain(change));
    }
    out + &output::notes(&explanation.notes)
}
