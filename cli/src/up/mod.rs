//! `toolgate up`: real Envoy with the filter, and policy-sync on files in this process.

mod admin;
mod admission;
mod audit_file;
mod bootstrap;
mod capacity;
mod cluster;
mod credentials;
mod decisions;
mod envoy;
mod pairing;
#[cfg(feature = "all-commands")]
mod portal;
mod routes;
pub mod secret;
mod upstream;

use std::fs::{File, Permissions};
use std::io::Read;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use admission::Admission;
use anyhow::{Context, bail};
use bootstrap::Bootstrap;
use capacity::Capacity;
use decisions::Decisions;
use envoy::Envoy;
use pairing::Pairing;
use policy_sync::keys::{self, Fetcher, PlainHttp};
use policy_sync::serve::{Access, serve};
use policy_sync::store::Store;
use routes::Routes;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use toolgate_resources::Options;
use toolgate_resources::manifest::{MAX_BYTES, paths};
use toolgate_service::log;
use toolgate_service::source::Feed;
use toolgate_service::source::files::Files;
use upstream::Upstream;

const EXAMPLES: &str = "Examples:
  toolgate up --policy policy.yaml --upstream http://127.0.0.1:8000/mcp
  toolgate up -f ./policy --upstream notes=http://127.0.0.1:8001/mcp --audit audit.log
  toolgate up -f policy.yaml --upstream https://notes.example.test/mcp --upstream-secret env:NOTES_KEY
  toolgate up -f policy.yaml --upstream http://127.0.0.1:8000/mcp --portal 127.0.0.1:8090 --state ./state

Envoy is taken from TOOLGATE_ENVOY, or else from PATH.";

/// Enforce manifests in a local Envoy, with no cluster
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Up {
    /// A manifest file, a folder of them, or - for standard input. Edits take effect at once (repeatable)
    #[arg(short = 'f', long, value_name = "PATH", required = true)]
    policy: Vec<PathBuf>,
    /// Where a server's requests go. Without NAME= it serves every server that has no URL of its own, or
    /// with a secret the policy's only server (repeatable)
    #[arg(long, value_name = "[[NS/]NAME=]URL", required = true)]
    upstream: Vec<Upstream>,
    /// The namespace of manifests that name none, and of servers that flags name without one
    #[arg(short, long, value_parser = crate::flags::label)]
    namespace: Option<String>,
    /// Where clients connect. Port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = address)]
    listen: SocketAddr,
    /// Append the audit events to this file, as JSON lines
    #[arg(long, value_name = "FILE")]
    audit: Option<PathBuf>,
    /// Let web pages of this origin call, such as http://localhost:6274 (repeatable)
    #[arg(long, value_name = "ORIGIN", value_parser = admission::origin)]
    allow_origin: Vec<String>,
    /// Accept this name in Host, beside localhost and the hosts in the manifests (repeatable)
    #[arg(long, value_name = "HOST", value_parser = admission::host)]
    allow_host: Vec<String>,
    /// Fetch issuers' keys over plain HTTP off loopback too
    #[arg(long)]
    allow_http_issuers: bool,
    /// CAs to trust for issuers, beside the system's (PEM)
    #[arg(long, value_name = "FILE")]
    issuer_ca: Option<PathBuf>,
    #[command(flatten)]
    credentials: credentials::Flags,
    #[cfg(feature = "all-commands")]
    #[command(flatten)]
    portal: portal::Flags,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let whole = match text.rsplit_once(':') {
        None => format!("127.0.0.1:{text}"),
        Some(("", port)) => format!("127.0.0.1:{port}"),
        Some(_) => text.to_owned(),
    };
    whole.to_socket_addrs().ok().and_then(Iterator::min).ok_or("expected HOST:PORT, such as 127.0.0.1:8080")
}

/// The file source reads only regular files, so standard input and other pipes are copied into `folder`.
fn with_pipes_saved(paths: &[PathBuf], folder: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let mut saved = Vec::new();
    for (at, path) in paths.iter().enumerate() {
        let (input, name): (Box<dyn Read>, _) = if path == Path::new("-") {
            (Box::new(std::io::stdin().lock()), "standard-input.yaml".to_owned())
        } else if paths::is_special(path) {
            let pipe = File::open(path).with_context(|| path.display().to_string())?;
            (Box::new(pipe), format!("pipe-{}.yaml", at + 1))
        } else {
            saved.push(path.clone());
            continue;
        };
        let copy = folder.join(name);
        if !saved.contains(&copy) {
            // This is more than a manifest file may hold, so an input that was cut short is refused.
            let mut input = input.take(MAX_BYTES + 1);
            File::create(&copy)
                .and_then(|mut file| std::io::copy(&mut input, &mut file))
                .with_context(|| format!("cannot copy {} to {}", path.display(), copy.display()))?;
            saved.push(copy);
        }
    }
    Ok(saved)
}

/// A folder that only our user can enter. It holds a Unix socket, whose whole path may have about 100 bytes.
fn private_folder() -> anyhow::Result<TempDir> {
    let usual = std::env::temp_dir();
    let parent = if usual.as_os_str().len() <= 72 { usual } else { "/tmp".into() };
    let mut builder = tempfile::Builder::new();
    Ok(builder.prefix("toolgate-up-").permissions(Permissions::from_mode(0o700)).tempdir_in(parent)?)
}

impl Up {
    pub async fn run(mut self) -> anyhow::Result<ExitCode> {
        let _flush = log::FlushOnDrop;
        tracing_subscriber::fmt().with_writer(log::stderr).with_target(false).without_time().init();
        let folder = private_folder()?;
        // This comes before signals are caught, so that Ctrl-C ends a wait for the other end of a pipe.
        let policy = with_pipes_saved(&self.policy, folder.path())?;
        let decisions = Decisions::open(self.audit.as_deref())?;
        let termination = toolgate_service::termination()?;
        let namespace = self.namespace.as_deref();
        for upstream in &mut self.upstream {
            upstream.server = upstream.server.take().map(|server| server.or_in(namespace));
        }
        upstream::check_distinct(&self.upstream)?;
        let credentials = self.credentials.read(&self.upstream, namespace)?;
        // Held until Envoy starts, so that no other port chosen here can be this one.
        let reserved = std::net::TcpListener::bind(self.listen)
            .with_context(|| format!("cannot listen on {}", self.listen))?;
        let listen = reserved.local_addr()?;
        let shown = if listen.ip().is_unspecified() {
            SocketAddr::from(([127, 0, 0, 1], listen.port()))
        } else {
            listen
        };
        let base_url = format!("http://{shown}");

        let options = Options { allowed_issuers: None, base_url: Some(base_url.clone()) };
        let store = Store::new(options, 0, [Feed::Files]);
        #[cfg(feature = "all-commands")]
        let mut policy = policy;
        #[cfg(feature = "all-commands")]
        let portal = self.portal.prepare(&mut policy, namespace.unwrap_or("default"), store.clone()).await?;
        let files = Files::open(policy, namespace.unwrap_or("default"), &store.source)?;
        files.refuse_unknown_fields()?;
        let ca = self.issuer_ca.as_ref().map(std::fs::read).transpose().context("--issuer-ca")?;
        let fetcher = Fetcher::new(
            if self.allow_http_issuers { PlainHttp::Anywhere } else { PlainHttp::Loopback },
            ca.as_deref(),
        )?;
        // Other users of the machine can reach loopback too.
        let token = format!("{:016x}{:016x}", getrandom::u64()?, getrandom::u64()?);
        let listener = TcpListener::bind("127.0.0.1:0").await?;

        let admin = folder.path().join("admin");
        let oauth_clients = credentials.values().filter(|credential| credential.is_oauth()).count();
        let admission = Admission { listen, origins: &self.allow_origin, hosts: &self.allow_host };
        let routes_file = folder.path().join("routes.json");
        let pairing = Pairing::new(&self.upstream, &credentials);
        let redirects = bootstrap::redirect_settings()?;
        let mut routes = Routes::new(&routes_file, pairing, admission, &base_url, redirects);
        routes.refresh(&store.source)?;
        let mut tasks = JoinSet::new();
        let mut portal_task = JoinSet::<()>::new();
        let stop_portal = Arc::new(Notify::new());
        #[cfg(not(feature = "all-commands"))]
        let portal_url: Option<String> = None;
        #[cfg(feature = "all-commands")]
        let portal_url = match portal {
            Some(mut portal) => {
                let url = portal.settings.origin.clone();
                portal.settings.gateway_url = Some(base_url.clone());
                portal.settings.issuer_ca = ca;
                portal.settings.allow_http_issuer = self.allow_http_issuers;
                portal_task.spawn(portal.serve(stop_portal.clone().notified_owned())?);
                Some(url)
            }
            None => None,
        };
        let bootstrap = Bootstrap {
            portal_url: portal_url.as_deref(),
            listen,
            policy_sync: listener.local_addr()?,
            routes: &routes_file,
            upstreams: &self.upstream,
            credentials: &credentials,
            admin: &admin,
            capacity: Capacity::of_this_process(),
        };
        let bootstrap = bootstrap.write(folder.path())?;

        tasks.spawn(files.follow(store.source.clone()));
        tasks.spawn(keys::keep_fresh(store.clone(), fetcher));
        let serving = serve(listener, store.clone(), Access::Token(token.clone()));
        tasks.spawn(async { _ = serving.await });
        drop(reserved);
        let (mut envoy, events) = Envoy::start(&bootstrap, &token, &credentials)?;
        let audit_failed = Arc::new(Notify::new());
        let recording = tokio::spawn(decisions.record(events, audit_failed.clone()));

        let enforcing = async {
            wait_until_enforcing(&store).await?;
            admin::wait_for_tokens(oauth_clients, &admin).await;
            let portal = portal_url.map(|url| format!("portal {url}\n")).unwrap_or_default();
            crate::output::print(&format!("ready {base_url}\n{portal}"))?;
            loop {
                tokio::time::sleep(Duration::from_millis(50)).await;
                routes.refresh(&store.source)?;
            }
        };
        let stopped = async {
            tokio::select! {
                () = termination => {}
                Some(ended) = portal_task.join_next() => bail!("the portal ended unexpectedly: {ended:?}"),
            }
            let second_signal = toolgate_service::termination()?;
            stop_portal.notify_one();
            let drained = async { tokio::join!(admin::drain(&admin), portal_task.join_next()) };
            tokio::select! {
                _ = drained => {}
                () = second_signal => {}
            }
            Ok(ExitCode::SUCCESS)
        };
        let outcome = tokio::select! {
            stopped = stopped => stopped,
            failure = enforcing => failure,
            status = envoy.child.wait() => Err(anyhow::anyhow!("Envoy stopped ({}); its log is above", status?)),
            ended = tasks.join_next() => Err(anyhow::anyhow!("a task ended unexpectedly: {ended:?}")),
            // The recording ends with the cause.
            () = audit_failed.notified() => Ok(ExitCode::FAILURE),
        };
        envoy.stop().await;
        recording.await??;
        outcome
    }
}

/// Waits until every Wasm VM holds a poll open, which means that it has the policy. It also waits a few
/// seconds for the issuers' keys, but starts without them if they do not come.
async fn wait_until_enforcing(store: &Store) -> anyhow::Result<()> {
    let started = std::time::Instant::now();
    while store.waiting_filters() < envoy::VMS
        || store.is_fetching_first_keys() && started.elapsed() < Duration::from_secs(5)
    {
        if started.elapsed() > Duration::from_secs(120) {
            bail!("the filter did not ask for the policy within two minutes; Envoy's log is above");
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}
