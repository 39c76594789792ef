//! policy-sync as a service: its flags, and the tasks that they start.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, bail};
use clap::{ArgAction, Args, ValueEnum};
use policy_sync::keys::{self, Fetcher, PlainHttp};
use policy_sync::protect::{self, Protection};
use policy_sync::restores::look_for_restores;
use policy_sync::serve::{Access, BindingKeys, MAX_CONNECTIONS, Server};
use policy_sync::status::{self, StatusCache};
use policy_sync::store::Store;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;
use toolgate_resources::object::effect_of_unread;
use toolgate_resources::render::quota::MAX_POLICY_BYTES;
use toolgate_resources::types::Kind;
use toolgate_resources::{Options, is_dns_name};
use toolgate_service::log;
use toolgate_service::serve::{self, Tls};
use toolgate_service::source::files::Files;
use toolgate_service::source::{Feed, cluster};

use crate::runtimes::{one_thread, two_threads};

#[derive(Args)]
pub struct Service {
    /// Read manifests from this file or folder, and not from Kubernetes (repeatable)
    #[arg(long, value_name = "PATH", conflicts_with_all = ["kubeconfig", "namespaces", "write_status", "protect"])]
    files: Vec<PathBuf>,
    /// Use this kubeconfig [default: the pod's service account]
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// Watch only these namespaces, besides the kinds that have none
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = namespace)]
    namespaces: Vec<String>,
    /// With --namespaces, whether to watch ClusterPlatformRoles, their cluster bindings and MCPTeams. If not, no role
    /// allows anything, and teams are unknown
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true)]
    #[arg(default_value_t = true, default_missing_value = "true")]
    cluster_roles: bool,
    /// Write each object's status. Leave it off in sidecars
    #[arg(long)]
    write_status: bool,
    /// Keep a NetworkPolicy for each server behind these proxies, and list the servers for the admission policies.
    /// The chart writes the value
    #[arg(long, value_name = "JSON")]
    protect: Option<Protection>,
    /// Where filters connect
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9710")]
    listen: SocketAddr,
    /// A second listener, with every route but the policy
    #[arg(long, value_name = "ADDR")]
    health_listen: Option<SocketAddr>,
    /// Serve filters over TLS, with this certificate chain (PEM). It is read again when it changes
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key (PEM)
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Serve TLS here, and leave --listen on plain HTTP
    #[arg(long, value_name = "ADDR", requires = "tls_cert")]
    tls_listen: Option<SocketAddr>,
    /// The most connections from filters. Each Envoy has two for each worker, and two more
    #[arg(long, value_name = "N", default_value_t = MAX_CONNECTIONS as u32, value_parser = clap::value_parser!(u32).range(1..))]
    max_connections: u32,
    /// The largest policy, in MiB. Past it, the largest namespaces lose their largest servers
    #[arg(long, value_name = "N", default_value_t = (MAX_POLICY_BYTES >> 20) as u16, value_parser = clap::value_parser!(u16).range(1..))]
    max_policy_mib: u16,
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
    /// Raise this to make filters take this policy, even if theirs seems newer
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

impl Service {
    pub async fn run(self) -> anyhow::Result<()> {
        let _flush = log::FlushOnDrop;
        log::start(matches!(self.log_format, LogFormat::Json));
        let termination = toolgate_service::termination()?;
        let access = self.access()?;
        let binding_keys = match self.binding_key_file.clone() {
            Some(path) => BindingKeys::from_file(path)?,
            None => BindingKeys::from_tokens()?,
        };
        let tls = self.tls_cert.clone().zip(self.tls_key.clone());
        let tls = tls.map(|(certificate, key)| Tls::from_files(certificate, key)).transpose()?;
        let ca = self.issuer_ca.as_ref().map(std::fs::read).transpose().context("--issuer-ca")?;
        let plain = if self.allow_http_issuers { PlainHttp::Anywhere } else { PlainHttp::Nowhere };
        let fetcher = Fetcher::new(plain, ca.as_deref()).context("--issuer-ca")?;

        let mut tasks = JoinSet::new();
        let store = self.start_source(&mut tasks).await?;
        tasks.spawn(keys::keep_fresh(store.clone(), fetcher));
        self.start_listeners(
            Server::new(store, access, binding_keys, self.max_connections as usize),
            tls,
            &mut tasks,
        )?;
        // Held polls are simply cut: a filter keeps its policy and asks again.
        tokio::select! {
            () = termination => tracing::info!("stopping"),
            // With a task gone, we would go on confirming a policy that no longer follows its source.
            ended = tasks.join_next() => bail!("a task ended unexpectedly: {ended:?}"),
        }
        Ok(())
    }

    fn access(&self) -> anyhow::Result<Access> {
        if let Some(path) = self.token_file.clone() {
            return Access::from_file(path);
        }
        for (flag, address) in [("--listen", Some(self.listen)), ("--tls-listen", self.tls_listen)] {
            if let Some(address) = address.filter(|address| !address.ip().is_loopback()) {
                bail!("the policy names every subject and session, so {flag} {address} needs --token-file");
            }
        }
        Ok(Access::Open)
    }

    /// Polls and probes get threads of their own, so that neither waits for rendering, nor probes for polls.
    fn start_listeners(
        &self,
        server: Arc<Server>,
        tls: Option<Tls>,
        tasks: &mut JoinSet<()>,
    ) -> anyhow::Result<()> {
        let files = getrlimit(Resource::Nofile);
        _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
        let listeners = match self.tls_listen {
            Some(address) => vec![(self.listen, None), (address, tls)],
            None => vec![(self.listen, tls)],
        };
        for (address, tls) in listeners {
            // A second thread pays only where there is encryption to share. Otherwise the two mostly wake each other.
            let polls = if tls.is_some() { two_threads() } else { one_thread() }?;
            let listener = listen(polls, address)?;
            tracing::info!(address = %listener.local_addr()?, policy = true, tls = tls.is_some(), "listening");
            tasks.spawn_on(server.clone().serve_policy(listener, tls), polls.handle());
        }
        if let Some(address) = self.health_listen {
            let probes = one_thread()?;
            let listener = listen(probes, address)?;
            tracing::info!(address = %listener.local_addr()?, policy = false, "listening");
            tasks.spawn_on(server.serve_health(listener), probes.handle());
        }
        Ok(())
    }

    fn new_store(&self, feeds: impl IntoIterator<Item = Feed>) -> Arc<Store> {
        let options = Options { allowed_issuers: self.allowed_issuers.clone(), base_url: None };
        let store = Store::new(options, self.epoch, feeds);
        store.limit_policy(usize::from(self.max_policy_mib) << 20);
        store
    }

    async fn start_source(&self, tasks: &mut JoinSet<()>) -> anyhow::Result<Arc<Store>> {
        if !self.files.is_empty() {
            let store = self.new_store([Feed::Files]);
            tasks.spawn(
                Files::open(self.files.clone(), "default", &store.source)?.follow(store.source.clone()),
            );
            return Ok(store);
        }
        let config = cluster::config(self.kubeconfig.as_deref(), "--kubeconfig FILE or --files PATH").await?;
        let client = cluster::client(config)?;
        let feeds = cluster::feeds(&self.namespaces, self.cluster_roles);
        let store = self.new_store(feeds.clone());
        for kind in Kind::ALL {
            if !feeds.iter().any(|feed| matches!(feed, Feed::Watch { kind: watched, .. } if *watched == kind))
            {
                tracing::warn!("{}: --cluster-roles is false", effect_of_unread(kind));
                store.source.leave_unread(kind);
            }
        }
        tasks.spawn(look_for_restores(client.clone(), store.clone(), self.namespaces.first().cloned()));
        let statuses = Arc::<StatusCache>::default();
        for feed in feeds {
            if self.write_status {
                tasks.spawn(cluster::follow(client.clone(), store.source.clone(), statuses.clone(), feed));
            } else {
                tasks.spawn(cluster::follow(client.clone(), store.source.clone(), Arc::new(()), feed));
            }
        }
        if let Some(protection) = self.protect.clone() {
            tasks.spawn(protect::keep(client.clone(), store.clone(), self.namespaces.clone(), protection));
        }
        if self.write_status {
            tasks.spawn(status::write(client, store.clone(), statuses));
        }
        Ok(store)
    }
}

fn listen(runtime: &Runtime, address: SocketAddr) -> anyhow::Result<TcpListener> {
    let _entered = runtime.enter();
    serve::listen(address).with_context(|| format!("cannot listen on {address}"))
}
