//! `toolgate`, the admin's command.

mod audit;
mod up;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Authorization for MCP, inside Envoy.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Up(up::Up),
}

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    policy_sync::init_tls();
    let outcome = match Arguments::parse().command {
        Command::Up(up) => up.run().await,
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("toolgate: {error:#}");
        ExitCode::from(2)
    })
}
