//! The `toolgate-portal` program.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, bail};
use clap::Parser;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use toolgate_portal::objects::{Cluster, Folder, Objects};
use toolgate_portal::settings::{Flags, Settings};
use toolgate_portal::{ChangeLog, Mirror, Portal, Sealer};
use toolgate_resources::Options;
use toolgate_service::disk::LineFile;
use toolgate_service::source::files::Files;
use toolgate_service::source::{Feed, Source, cluster};
use url::Url;

/// Where people give and withdraw consent, make teams, and find and share MCP servers.
#[derive(Parser)]
#[command(
    name = "toolgate-portal",
    version,
    after_help = "The log of changes goes to standard output, and all else to standard error."
)]
#[command(mut_arg("issuer", |issuer| issuer.required(true)))]
struct Arguments {
    /// The URL at which people reach the portal, such as https://portal.example.com
    #[arg(long)]
    url: Url,
    /// Where to serve plain HTTP. Put a proxy that ends TLS in front
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9720")]
    listen: SocketAddr,
    /// Secrets of 32 characters or more that encrypt cookies, one a line. The first is used, and any is accepted
    #[arg(long, value_name = "FILE")]
    cookie_key_file: PathBuf,
    /// Use this kubeconfig [default: the pod's service account]
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// Watch only these namespaces, besides the kinds that have none
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    namespaces: Vec<String>,
    /// The Secret that holds the hashes of API keys. Without it, no key can be made
    #[arg(long, value_name = "NS/NAME", value_parser = secret)]
    api_key_secret: Option<(String, String)>,
    /// Write manifests into this folder, and not to Kubernetes
    #[arg(long, value_name = "DIR", conflicts_with_all = ["kubeconfig", "namespaces", "api_key_secret"])]
    state: Option<PathBuf>,
    /// With --state, the other files and folders that policy-sync reads (repeatable)
    #[arg(long, value_name = "PATH", requires = "state")]
    files: Vec<PathBuf>,
    /// The URL of the gateway, for servers that have no ingressHost
    #[arg(long, value_name = "URL")]
    gateway_url: Option<Url>,
    /// As for policy-sync: the only issuers that servers may trust
    #[arg(long, value_name = "URL,URL", value_delimiter = ',')]
    allowed_issuers: Option<Vec<String>>,
    /// Let the issuer be on plain HTTP off loopback too
    #[arg(long)]
    allow_http_issuers: bool,
    /// CAs to trust for the issuer, beside the system's (PEM)
    #[arg(long, value_name = "FILE")]
    issuer_ca: Option<PathBuf>,
    #[command(flatten)]
    flags: Flags,
}

fn secret(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('/')
        .map(|(namespace, name)| (namespace.to_owned(), name.to_owned()))
        .ok_or("expected NAMESPACE/NAME")
}

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    toolgate_service::init_tls();
    let _flush = toolgate_service::log::FlushOnDrop;
    toolgate_service::log::start(true);
    let Err(error) = Arguments::parse().run().await else { return ExitCode::SUCCESS };
    toolgate_service::log::last_words(format_args!("toolgate-portal: {error:#}"));
    ExitCode::FAILURE
}

impl Arguments {
    async fn run(self) -> anyhow::Result<()> {
        let termination = toolgate_service::termination()?;
        let mut tasks = JoinSet::new();
        let listener = TcpListener::bind(self.listen)
            .await
            .with_context(|| format!("cannot listen on {}", self.listen))?;
        let portal = self.start(&mut tasks).await?;
        tracing::info!(address = %listener.local_addr()?, "listening");
        tokio::select! {
            () = toolgate_portal::serve(portal, listener, termination) => Ok(()),
            ended = tasks.join_next() => bail!("a task ended unexpectedly: {ended:?}"),
        }
    }

    async fn start(self, tasks: &mut JoinSet<()>) -> anyhow::Result<Arc<Portal>> {
        let settings = Settings {
            gateway_url: self.gateway_url.map(|url| url.as_str().trim_end_matches('/').to_owned()),
            issuer_ca: self.issuer_ca.map(std::fs::read).transpose().context("--issuer-ca")?,
            allow_http_issuer: self.allow_http_issuers,
            ..Settings::new(self.flags, &self.url)?
        };
        let secrets = std::fs::read_to_string(&self.cookie_key_file).map_err(anyhow::Error::from);
        let sealer =
            secrets.and_then(|secrets| Sealer::from_secrets(&secrets)).context("--cookie-key-file")?;
        let options = Options { allowed_issuers: self.allowed_issuers, base_url: None };
        let changes = ChangeLog::to(LineFile::standard_output()?);
        if let Some(state) = self.state {
            let source = Source::new(options, [Feed::Files]);
            let mirror = Mirror::of(&source, None);
            let roots = self.files.iter().chain([&state]).cloned().collect();
            tasks.spawn(Files::open(roots, "default", &source)?.follow(source));
            let folder = Folder { state, policy: self.files, namespace: "default".to_owned() };
            folder.remove_drafts();
            return Portal::new(settings, mirror, Objects::Folder(folder), sealer, changes);
        }
        let config = cluster::config(self.kubeconfig.as_deref(), "--kubeconfig FILE or --state DIR").await?;
        let client = cluster::client(config)?;
        let feeds = cluster::feeds(&self.namespaces, true);
        let source = Source::new(options, feeds.clone());
        let mirror = Mirror::of(&source, None);
        for feed in feeds {
            tasks.spawn(cluster::follow(client.clone(), source.clone(), Arc::new(()), feed));
        }
        let cluster = Cluster { client, namespaces: self.namespaces, api_keys: self.api_key_secret };
        Portal::new(settings, mirror, Objects::Cluster(cluster), sealer, changes)
    }
}
