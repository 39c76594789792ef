//! The `policy-sync` program.

mod runtimes;
mod service;

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::ensure;
use clap::{Parser, Subcommand};
use policy_sync::{MODULE, crd_upgrade, module_server, module_sha256, uninstall};
use service::Service;
use toolgate_resources::crds;
use toolgate_resources::types::Kind;
use toolgate_service::source::cluster;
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
        /// With --wait-for, fail at once if the module has another SHA-256
        #[arg(long, value_name = "HEX", requires = "wait_for")]
        expect_sha256: Option<String>,
    },
    /// Fail if the cluster has an MCPServer, whose route an uninstall would open
    CheckUninstall {
        /// Look only in these namespaces
        #[arg(long, value_name = "A,B", value_delimiter = ',')]
        namespaces: Vec<String>,
        /// Use this kubeconfig [default: the pod's service account]
        #[arg(long, value_name = "FILE")]
        kubeconfig: Option<PathBuf>,
    },
}

fn main() -> ExitCode {
    let Arguments { command, service } = Arguments::parse();
    let outcome = match command {
        Some(command) => run(command),
        None => block_on(service.run()),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    toolgate_service::log::last_words(format_args!("policy-sync: {error:#}"));
    ExitCode::FAILURE
}

fn block_on(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    toolgate_service::init_tls();
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

fn run(command: Command) -> anyhow::Result<()> {
    let save = |path: PathBuf, bytes: &[u8]| anyhow::Ok(toolgate_service::disk::write_output(&path, bytes)?);
    match command {
        Command::Crds { apply: true, kubeconfig, .. } => block_on(async {
            crd_upgrade::apply(cluster::config(kubeconfig.as_deref(), "--kubeconfig FILE").await?.try_into()?)
                .await
        }),
        Command::Crds { output, .. } => Kind::ALL.into_iter().try_for_each(|kind| match &output {
            Some(folder) => save(folder.join(crds::file_name(kind)), crds::yaml(kind)?.as_bytes()),
            None => Ok(std::io::stdout().write_all(crds::yaml(kind)?.as_bytes())?),
        }),
        Command::Module { listen: Some(address), .. } => block_on(module_server::serve(address)),
        Command::CheckUninstall { namespaces, kubeconfig } => block_on(async {
            let config = cluster::config(kubeconfig.as_deref(), "--kubeconfig FILE").await?;
            uninstall::check(config.try_into()?, &namespaces).await
        }),
        Command::Module { wait_for: Some(url), timeout, expect_sha256, .. } => {
            ensure!(
                expect_sha256.is_none_or(|expected| expected == module_sha256()),
                "--expect-sha256: this image's module has the SHA-256 {}. Give that in the chart's image.moduleSha256",
                module_sha256()
            );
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
