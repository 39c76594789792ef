//! The `policy-sync` program.

use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use clap::{Args, Parser, Subcommand, ValueEnum};
use kube::config::{KubeConfigOptions, Kubeconfig};
use policy_sync::keys::{self, Fetcher, PlainHttp};
use policy_sync::serve::{Access, BindingKeys, serve_with};
use policy_sync::source::cluster;
use policy_sync::source::files::Files;
use policy_sync::status::{self, StatusCache};
use policy_sync::store::{Feed, Store};
use policy_sync::{MODULE, crd_upgrade, module_server, module_sha256};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use toolgate_resources::types::Kind;
use toolgate_resources::{Options, crds, is_dns_name};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;
use url::Url;

/// Watches toolgate's resources, in Kubernetes or in files, and delivers the rendered policy to the filter.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    service: Service,
}

#[derive(Subcommand)]
enum Command {
    /// Print the CustomResourceDefinitions, or apply them
    Crds {
        /// Write one file for each into this folder instead
        #[arg(long, value_name = "FOLDER")]
        output: Option<PathBuf>,
        /// Create the missing ones in the cluster, and upgrade those that toolgate installed
        #[arg(long, conflicts_with = "output")]
        apply: bool,
        /// With --apply, use this kubeconfig [default: the pod's service account]
        #[arg(long, value_name = "FILE", requires = "apply", conflicts_with = "output")]
        kubeconfig: Option<PathBuf>,
    },
    /// Give out the Wasm filter that this program was built with
    #[command(arg_required_else_help = true)]
    Module {
        /// Write the module to this file
        #[arg(long, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Print the module's SHA-256
        #[arg(long)]
        sha256: bool,
        /// Serve the module at /filter.wasm until stopped
        #[arg(long, value_name = "ADDR", conflicts_with_all = ["output", "sha256", "wait_for"])]
        listen: Option<SocketAddr>,
        /// Wait until this URL serves the same module
        #[arg(long, value_name = "URL", conflicts_with_all = ["output", "sha256"])]
        wait_for: Option<Url>,
        /// How long --wait-for waits
        #[arg(long, value_name = "SECONDS", default_value_t = 240, requires = "wait_for")]
        timeout: u32,
    },
}

#[derive(Args)]
struct Service {
    /// Read manifests from this file or folder, and not from Kubernetes (repeatable)
    #[arg(long, value_name = "PATH", conflicts_with_all = ["kubeconfig", "namespaces", "write_status"])]
    files: Vec<PathBuf>,
    /// Use this kubeconfig [default: the pod's service account]
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// Watch only these namespaces, which needs only namespaced RBAC
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = namespace)]
    namespaces: Vec<String>,
    /// With --namespaces, also watch ClusterPlatformRoles and their cluster bindings
    #[arg(long)]
    cluster_roles: bool,
    /// Write each object's status. Leave it off in sidecars
    #[arg(long)]
    write_status: bool,
    /// Where filters connect
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9710")]
    listen: SocketAddr,
    /// A second listener, with every route but the policy
    #[arg(long, value_name = "ADDR")]
    health_listen: Option<SocketAddr>,
    /// Tokens that may read the policy, one a line. Required off loopback
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Secrets for binding MCP sessions to their callers, one a line [default: the tokens]
    #[arg(long, value_name = "FILE")]
    binding_key_file: Option<PathBuf>,
    /// Trust no OAuth issuer but these
    #[arg(long, value_name = "URL,URL", value_delimiter = ',')]
    allowed_issuers: Option<Vec<String>>,
    /// Fetch issuers' keys over plain HTTP too
    #[arg(long)]
    allow_http_issuers: bool,
    /// CAs to trust for issuers, beside the system's (PEM)
    #[arg(long, value_name = "FILE")]
    issuer_ca: Option<PathBuf>,
    /// Raise this after restoring etcd, so that filters accept the older state
    #[arg(long, value_name = "N", default_value_t = 0)]
    epoch: u64,
    /// How log lines are written, on standard error
    #[arg(long, value_enum, default_value_t = LogFormat::Json)]
    log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Json,
    Text,
}

fn namespace(text: &str) -> Result<String, &'static str> {
    is_dns_name(text, 63).then(|| text.to_owned()).ok_or("not the name of a namespace")
}

fn main() -> ExitCode {
    let Arguments { command, service } = Arguments::parse();
    let outcome = match command {
        Some(command) => run(command),
        None => block_on(service.run()),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("policy-sync: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn block_on(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    policy_sync::init_tls();
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

fn run(command: Command) -> anyhow::Result<()> {
    let save = |path: PathBuf, bytes: &[u8]| {
        std::fs::write(&path, bytes).with_context(|| format!("cannot write {}", path.display()))
    };
    match command {
        Command::Crds { apply: true, kubeconfig, .. } => block_on(async {
            crd_upgrade::apply(cluster_config(kubeconfig.as_deref(), "--kubeconfig FILE").await?.try_into()?)
                .await
        }),
        Command::Crds { output, .. } => Kind::ALL.into_iter().try_for_each(|kind| match &output {
            Some(folder) => save(folder.join(crds::file_name(kind)), crds::yaml(kind)?.as_bytes()),
            None => Ok(std::io::stdout().write_all(crds::yaml(kind)?.as_bytes())?),
        }),
        Command::Module { listen: Some(address), .. } => block_on(module_server::serve(address)),
        Command::Module { wait_for: Some(url), timeout, .. } => {
            block_on(module_server::wait_for(&url, Duration::from_secs(timeout.into())))
        }
        Command::Module { output, sha256, .. } => {
            if sha256 {
                writeln!(std::io::stdout(), "{}", module_sha256())?;
            }
            output.map_or(Ok(()), |path| save(path, MODULE))
        }
    }
}

/// `flags` are what to suggest when there is neither a kubeconfig nor a pod's service account.
async fn cluster_config(kubeconfig: Option<&Path>, flags: &str) -> anyhow::Result<kube::Config> {
    let Some(path) = kubeconfig else {
        return kube::Config::incluster().with_context(|| format!("not running in a pod: give {flags}"));
    };
    let kubeconfig = Kubeconfig::read_from(path).context("--kubeconfig")?;
    kube::Config::from_custom_kubeconfig(kubeconfig, &KubeConfigOptions::default())
        .await
        .context("--kubeconfig")
}

impl Service {
    async fn run(self) -> anyhow::Result<()> {
        let logs = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
        // kube logs every failed attempt, where the source logs an outage once and with its cause.
        let ours =
            Targets::new().with_default(LevelFilter::INFO).with_target("kube_client", LevelFilter::OFF);
        match self.log_format {
            LogFormat::Json => logs.json().flatten_event(true).finish().with(ours).init(),
            LogFormat::Text => logs.finish().with(ours).init(),
        }
        let termination = policy_sync::termination()?;
        let access = match self.token_file.clone() {
            Some(path) => Access::from_file(path)?,
            None if self.listen.ip().is_loopback() => Access::Open,
            None => bail!(
                "the policy names every subject and session, so --listen {} needs --token-file",
                self.listen
            ),
        };
        let binding_keys = Arc::new(match self.binding_key_file.clone() {
            Some(path) => BindingKeys::from_file(path)?,
            None => BindingKeys::from_tokens()?,
        });
        let ca = self.issuer_ca.as_ref().map(std::fs::read).transpose().context("--issuer-ca")?;
        let plain = if self.allow_http_issuers { PlainHttp::Anywhere } else { PlainHttp::Nowhere };
        let fetcher = Fetcher::new(plain, ca.as_deref()).context("--issuer-ca")?;

        let mut tasks = JoinSet::new();
        let store = self.start_source(&mut tasks).await?;
        tasks.spawn(keys::keep_fresh(store.clone(), fetcher));
        for (address, access) in
            [(self.listen, Some(access))].into_iter().chain(self.health_listen.map(|address| (address, None)))
        {
            let listener =
                TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
            tracing::info!(address = %listener.local_addr()?, policy = access.is_some(), "listening");
            let serving = serve_with(listener, store.clone(), access, binding_keys.clone());
            tasks.spawn(async { _ = serving.await });
        }
        // Held polls are simply cut: a filter keeps its policy and asks again.
        tokio::select! {
            () = termination => tracing::info!("stopping"),
            // With a task gone, we would go on confirming a policy that no longer follows its source.
            ended = tasks.join_next() => bail!("a task ended unexpectedly: {ended:?}"),
        }
        Ok(())
    }

    async fn start_source(&self, tasks: &mut JoinSet<()>) -> anyhow::Result<Arc<Store>> {
        let options = Options { allowed_issuers: self.allowed_issuers.clone(), base_url: None };
        if !self.files.is_empty() {
            let store = Store::new(options, self.epoch, [Feed::Files]);
            tasks.spawn(Files::open(self.files.clone(), "default", &store)?.follow(store.clone()));
            return Ok(store);
        }
        let mut config =
            cluster_config(self.kubeconfig.as_deref(), "--kubeconfig FILE or --files PATH").await?;
        // Retries inside the client would hide an outage from `maxStaleness`.
        config.default_retry = false;
        let (client, feeds) =
            (kube::Client::try_from(config)?, cluster::feeds(&self.namespaces, self.cluster_roles));
        let (store, statuses) = (
            Store::new(options, self.epoch, feeds.clone()),
            self.write_status.then(Arc::<StatusCache>::default),
        );
        for feed in feeds {
            tasks.spawn(cluster::follow(client.clone(), store.clone(), statuses.clone(), feed));
        }
        statuses
            .into_iter()
            .for_each(|statuses| _ = tasks.spawn(status::write(client.clone(), store.clone(), statuses)));
        Ok(store)
    }
}
