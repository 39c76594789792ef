//! `toolgate test`: runs files of expected decisions against a policy.

mod coverage;
mod junit;
mod report;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::File;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, anyhow, ensure};
use report::{CaseResult, Expected, TestRun};
use serde_json::{Map, Value};
use toolgate_access::call::{Call, item_named};
use toolgate_access::explain::{self, Explanation, Ruling};
use toolgate_access::who;
use toolgate_policy::{Caller, Circumstances, Claim, Fact, Matter, Millis, Reason, Server, ServerId};
use toolgate_resources::manifest::cases::{self, Case, Cases, LocatedCase};
use toolgate_resources::manifest::{Manifests, paths};
use toolgate_resources::types::Time;

use crate::caller::memberships;
use crate::flags::ServerName;
use crate::output;
use crate::source::{self, Policy, STDIN, Scope, Source, is_stdin};

const EXAMPLES: &str = "Examples:
  toolgate test policy/
  toolgate test cases.yaml -f policy.yaml --strict
  toolgate test cases.yaml --context prod -o junit > report.xml

Without --policy, --kubeconfig or --context, the policy is the manifests among the paths. If there are none,
the cluster is read.";

/// Check that a policy gives the decisions that you expect
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_arg("policy", |arg| arg.help("The manifests to test (repeatable)")))]
pub struct Test {
    /// Files of cases, folders that hold them, or - for standard input. Default: the paths of --policy
    #[arg(value_name = "PATH", required_unless_present = "policy")]
    paths: Vec<PathBuf>,
    /// The MCPServer of the cases that name none. Default: the only one
    #[arg(short, long, value_name = "[NS/]NAME")]
    server: Option<ServerName>,
    /// When the calls are made, in the cases that do not say. Default: now
    #[arg(long, value_name = "TIME")]
    at: Option<jiff::Timestamp>,
    /// Exit with 1 on warnings too, such as a rule that no case reached
    #[arg(long)]
    strict: bool,
    /// How to print the answer
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    output: Format,
    #[command(flatten)]
    source: Source,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    Junit,
}

/// A case with its server found, and its caller as that server would see it.
struct Prepared<'a> {
    located: &'a LocatedCase,
    id: ServerId,
    caller: Caller,
    arguments: Option<String>,
    now: Millis,
    left_out: Vec<String>,
}

impl Test {
    pub async fn run(mut self) -> anyhow::Result<ExitCode> {
        let cases = self.cases()?;
        if !self.source.is_named() && holds_manifests(&self.paths) {
            self.source.policy.clone_from(&self.paths);
        }
        let wanted: Vec<_> = cases.iter().map(|case| self.server_of(case)).collect::<Result<_, _>>()?;
        let policy = self.source.load(Scope::of(wanted.iter().map(Option::as_ref))).await?;
        let now = self.at.map_or_else(toolgate_service::now, jiff::Timestamp::as_millisecond);
        let mut servers = BTreeMap::new();
        let mut prepared = Vec::new();
        for (case, wanted) in cases.iter().zip(&wanted) {
            let one = Prepared::new(case, wanted.as_ref(), &policy, &mut servers, now);
            prepared.push(one.with_context(|| place(case))?);
        }

        let mut results = Vec::new();
        let mut calls = BTreeMap::<_, Vec<_>>::new();
        for (case, server) in prepared.iter().filter_map(|case| Some((case, servers.get(&case.id)?))) {
            results.push(case.run(server));
            calls.entry(&case.id).or_default().push(case.call());
        }
        let observing = servers.iter().filter(|(_, server)| !server.rules().enforces(Matter::ToolCall));
        let warnings = observing
            .map(|(id, _)| format!("{id} is in observe mode, so it forwards the calls that it denies"))
            .collect();
        let coverage = coverage::measure(&policy, &servers, &calls);
        let passed = results.iter().filter(|case| case.passed).count();
        let report = TestRun { passed, failed: results.len() - passed, cases: results, coverage, warnings };
        output::print(&match self.output {
            Format::Text => report.text(),
            Format::Json => output::json(&report)?,
            Format::Junit => junit::write(&report, self.strict),
        })?;
        Ok(output::exit_code(report.failed == 0 && (!self.strict || report.warning_lines().is_empty())))
    }

    /// Finding no case is an error, since the wrong file must not pass for one in which nothing failed.
    fn cases(&self) -> anyhow::Result<Vec<LocatedCase>> {
        let roots = if self.paths.is_empty() { &self.source.policy } else { &self.paths };
        let from_stdin = roots.iter().chain(&self.source.policy).filter(|path| is_stdin(path)).count();
        ensure!(from_stdin < 2, "standard input can be read only once; name the file of cases");
        let mut all = Cases::default();
        let mut files = Vec::new();
        for root in roots {
            if is_stdin(root) {
                all.read(STDIN, std::io::stdin().lock());
            } else {
                let found = paths::expand(root).with_context(|| root.display().to_string())?;
                files.extend(found.into_iter().filter(|file| file == root || !paths::is_special(file)));
            }
        }
        files.sort();
        files.dedup();
        for file in files {
            let name = file.to_string_lossy();
            let before = (all.cases.len(), all.errors.len());
            all.read(&name, File::open(&file).with_context(|| name.to_string())?);
            let is_idle = before == (all.cases.len(), all.errors.len()) && self.paths.contains(&file);
            ensure!(
                !is_idle || holds_manifests(std::slice::from_ref(&file)),
                "there is no case in {name}: it has no list `cases`"
            );
        }
        source::refuse_errors("the cases cannot be read", &all.errors)?;
        let names = roots.iter().map(|root| root.to_string_lossy()).collect::<Vec<_>>().join(", ");
        ensure!(!all.cases.is_empty(), "there is no case in {names}: no file has a list `cases`");
        Ok(all.cases)
    }

    fn server_of(&self, located: &LocatedCase) -> anyhow::Result<Option<ServerName>> {
        let Some(name) = &located.case.server else { return Ok(self.server.clone()) };
        name.parse().map(Some).map_err(|error| anyhow!("{}: server: `{name}`: {error}", place(located)))
    }
}

/// A damaged manifest counts, so that its error is reported and the cluster is not tested in its place.
fn holds_manifests(paths: &[PathBuf]) -> bool {
    let files: Vec<_> = paths.iter().filter(|path| !is_stdin(path)).cloned().collect();
    let manifests = Manifests::load(&files, "default");
    !manifests.objects.is_empty() || manifests.has_errors()
}

fn place(case: &LocatedCase) -> String {
    format!("{}:{}", case.file, case.line)
}

fn json_text(object: &Option<Map<String, Value>>) -> Option<String> {
    object.clone().map(|object| Value::Object(object).to_string())
}

fn caller(written: &cases::Caller) -> Caller {
    let lists = [(Claim::Groups, &written.groups), (Claim::Roles, &written.roles)];
    Caller {
        human: written.human.clone(),
        agent: written.agent.clone(),
        teams: memberships(&written.teams, &written.team_role),
        token_team: written.token_team.clone(),
        groups: written.groups.clone().unwrap_or_default(),
        roles: written.roles.clone().unwrap_or_default(),
        scopes: written.scopes.clone(),
        claims: json_text(&written.claims).map_or(Fact::Unknown, Fact::Known),
        unknown: written.unknown.clone(),
        missing: lists.into_iter().filter(|(_, names)| names.is_none()).map(|(list, _)| list).collect(),
        ..Caller::default()
    }
}

impl<'a> Prepared<'a> {
    /// A server that is missing or has an error refuses everything, so it is a failure and passes no case.
    fn new(
        located: &'a LocatedCase,
        wanted: Option<&ServerName>,
        policy: &Policy,
        servers: &mut BTreeMap<ServerId, Server>,
        now: Millis,
    ) -> anyhow::Result<Self> {
        let case = &located.case;
        let id = policy.find(wanted)?;
        let server = match servers.entry(id.clone()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(policy.server(&id)?),
        };
        let mut caller = caller(&case.caller);
        let left_out = who::keep_what_arrives(&mut caller, server.rules());
        who::arrive(&mut caller, server.rules(), &policy.teams);
        let arguments = json_text(&case.call.arguments);
        let now = case.at.map_or(now, Time::millis);
        let prepared = Self { located, id, caller, arguments, now, left_out };
        let call = prepared.call();
        ensure!(
            !call.hides_its_items(),
            "`{}` acts on an item: name it with tool, prompt or resource",
            call.method
        );
        Ok(prepared)
    }

    fn call(&self) -> Call<'_> {
        let Case { caller, call, .. } = &self.located.case;
        let circumstances = Circumstances {
            now: self.now,
            session: caller.session.as_deref(),
            source: caller.source_ip.map_or(Fact::Unknown, Fact::Known),
            ..Circumstances::default()
        };
        let item = item_named(&call.tool, &call.prompt, &call.resource);
        Call::described(&self.caller, item, call.method.as_deref(), self.arguments.as_deref(), circumstances)
    }

    fn run(&self, server: &Server) -> CaseResult {
        let LocatedCase { case, file, line } = self.located;
        let call = self.call();
        let explanation = Explanation::of(&self.id, Ok(server), call, self.left_out.clone());
        let decision = if case.expect.allows() { Ruling::Allow } else { Ruling::Deny };
        let expected = Expected { decision, reason: case.expect.reason };
        // A call can be refused whatever an unknown fact is, and yet for a reason that depends on it.
        let span = call.judge(server);
        let is_open = explanation.decision == Ruling::Undecided
            || expected.reason.is_some() && span.best.reason != span.worst.reason;
        let is_met = explanation.decision == decision
            && expected.reason.is_none_or(|reason| reason == explanation.reason);
        let failure = if is_open {
            Some(format!(
                "expected {expected}, but that depends on call.arguments, caller.claims or caller.sourceIP, which the case does not give"
            ))
        } else {
            let actual = Expected { decision: explanation.decision, reason: Some(explanation.reason) };
            (!is_met).then(|| format!("expected {expected}, got {actual}"))
        };

        // A case that expects a refusal would also pass with a misspelt name.
        let may_be_misspelt = !span.best.allowed
            && expected.reason != Some(Reason::ToolSideEffectUnknown)
            && !matches!(
                span.best.reason,
                Reason::ToolDenied | Reason::PromptDenied | Reason::ResourceDenied
            );
        let undeclared =
            call.item.filter(|_| may_be_misspelt).and_then(|item| explain::undeclared(server, item));
        let described = || format!("{} for {}", explanation.action, explanation.caller);
        CaseResult {
            name: case.name.clone().unwrap_or_else(described),
            file: file.to_string(),
            line: *line,
            passed: failure.is_none(),
            expected,
            failure,
            warnings: self.left_out.iter().cloned().chain(undeclared).collect(),
            explanation,
        }
    }
}
