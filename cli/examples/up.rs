//! `toolgate up` without the other commands. `make demo` runs this, since it builds in much less time.

use std::process::ExitCode;

use clap::Parser;
use toolgate::{output, up};

#[derive(Parser)]
#[command(name = "toolgate")]
enum Command {
    Up(up::Up),
}

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    toolgate_service::init_tls();
    let Command::Up(up) = Command::parse();
    up.run().await.unwrap_or_else(|error| output::failure(&error))
}
