//! `toolgate`, the admin's command.

mod adapter;
mod audit;
mod caller;
mod check;
mod cluster;
mod discover;
mod doctor;
mod explain;
mod grant;
mod login;
mod mcp_reply;
mod portal_client;
mod replay;
mod replicas;
mod report;
mod session;
mod source;
mod status;
mod suggest;
mod team;
mod test;
mod who_can;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use toolgate::{flags, output, up};

const EXIT_CODES: &str = "Exit codes:
  0  fine
  1  a negative answer: errors found, refused, differences
  2  wrong usage, or the command could not answer";

const COMPLETIONS: &str = "Examples:
  source <(toolgate completions bash)
  toolgate completions fish > ~/.config/fish/completions/toolgate.fish";

/// Authorization for MCP, inside Envoy.
#[derive(Parser)]
#[command(name = "toolgate", version, after_help = EXIT_CODES)]
enum Command {
    Up(Box<up::Up>),
    Check(check::Check),
    Test(test::Test),
    Doctor(Box<doctor::Doctor>),
    Status(status::Status),
    Explain(Box<explain::Explain>),
    WhoCan(who_can::WhoCan),
    Replay(replay::Replay),
    Report(report::UsageReport),
    Suggest(suggest::Suggest),
    Discover(discover::Discover),
    #[command(subcommand)]
    Session(session::Command),
    #[command(subcommand)]
    Grant(grant::Command),
    #[command(subcommand)]
    Team(team::Command),
    Login(login::Login),
    #[command(subcommand)]
    Adapter(adapter::Command),
    /// Print a shell's completion script
    #[command(after_help = COMPLETIONS)]
    Completions {
        shell: clap_complete::Shell,
    },
}

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    toolgate_service::init_tls();
    let outcome = match Command::parse() {
        Command::Up(up) => up.run().await,
        Command::Check(check) => check.run().await,
        Command::Test(test) => test.run().await,
        Command::Doctor(doctor) => doctor.run().await,
        Command::Status(status) => status.run().await,
        Command::Explain(explain) => explain.run().await,
        Command::WhoCan(who_can) => who_can.run().await,
        Command::Replay(replay) => replay.run().await,
        Command::Suggest(suggest) => suggest.run().await,
        Command::Discover(discover) => discover.run().await,
        Command::Session(session) => session.run().await,
        Command::Report(report) => report.run().await,
        Command::Grant(grant) => grant.run().await,
        Command::Team(team) => team.run(),
        Command::Login(login) => login.run().await,
        Command::Adapter(adapter) => adapter.run().await,
        Command::Completions { shell } => completions(shell),
    };
    outcome.unwrap_or_else(|error| output::failure(&error))
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "toolgate", &mut script);
    output::print(&String::from_utf8(script)?)?;
    Ok(ExitCode::SUCCESS)
}
