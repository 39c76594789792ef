//! `toolgate adapter`: holds a session for a client that speaks only stdio, or that cannot set headers.

mod proxy;
mod routing_headers;
mod secret;
pub mod session;
mod stdio;

use std::net::SocketAddr;
use std::process::ExitCode;

use clap::builder::NonEmptyStringValueParser as NonEmpty;
use session::Session;
use toolgate_policy::{Millis, Trust};
use toolgate_resources::duration;
use url::Url;

use crate::flags::{self, ServerName};
use crate::output;

const STDIO: &str = "Example, after toolgate login:
  toolgate adapter stdio --server payments/payments --agent desktop --trust medium --auto-refresh";
const PROXY: &str = "Example, after toolgate login:
  toolgate adapter proxy --server payments/payments --agent editor --auto-refresh --listen 127.0.0.1:8099

It prints the URL for the client. The URL holds a secret, and whoever has it acts as you. It stays the same for one
--server and --agent until you delete ~/.config/toolgate/adapter.secret.";

/// Connect a client to a server under a session of yours
#[derive(clap::Subcommand)]
pub enum Command {
    /// Speak MCP on standard input and output, for a client that starts its servers as programs
    #[command(after_help = STDIO)]
    Stdio(Flags),
    /// Serve MCP on loopback, for a client that cannot set headers
    #[command(after_help = PROXY)]
    Proxy {
        /// Where the client connects. It must be on loopback, and port 0 picks a free one
        #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8099")]
        listen: SocketAddr,
        #[command(flatten)]
        flags: Flags,
    },
}

#[derive(clap::Args)]
pub struct Flags {
    /// The MCPServer
    #[arg(short, long, value_name = "[NS/]NAME")]
    server: ServerName,
    /// The agent that the session is for
    #[arg(long, value_name = "ID", value_parser = NonEmpty::new())]
    agent: String,
    /// The trust to consent to: low, medium or high. It is capped at your permit's
    #[arg(long, default_value = "low")]
    trust: Trust,
    /// How long each session lasts, up to 24h. Default: 1h
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    ttl: Option<Millis>,
    /// Renew the session before it ends. A session that was revoked is never renewed
    #[arg(long)]
    auto_refresh: bool,
    /// The server's MCP endpoint. Default: the one that the portal gives
    #[arg(long, value_parser = flags::http_url)]
    url: Option<Url>,
    /// The portal. Default: that of the last login
    #[arg(long, value_name = "URL", value_parser = flags::http_url)]
    portal: Option<Url>,
}

impl Command {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let session = match self {
            Self::Stdio(flags) => {
                let session = Session::start(flags).await?;
                stdio::serve(session.clone()).await?;
                session
            }
            Self::Proxy { listen, flags } => {
                let secret = secret::of_adapter(&flags.server, &flags.agent)?;
                let listener = proxy::listen(listen).await?;
                let session = Session::start(flags).await?;
                proxy::serve(listener, &secret, session.clone()).await?;
                session
            }
        };
        Ok(output::exit_code(session.why_stopped().is_none()))
    }
}
