//! Where a command's policy comes from: manifests, or else the cluster.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use toolgate_access::explain::TooLarge;
use toolgate_policy::closure::Closure;
use toolgate_policy::teams::Teams;
use toolgate_policy::{Server, ServerId};
use toolgate_resources::catalog::Catalog;
use toolgate_resources::manifest::{Diagnostic, Manifests};
use toolgate_resources::object::{DELETION_FIELD, Key, Object};
use toolgate_resources::problem::suggestion;
use toolgate_resources::render::quota;
use toolgate_resources::{Options, render};
use toolgate_service::style::counted;

use crate::cluster::{Cluster, Connection};
use crate::flags::ServerName;
use crate::output;

/// Errors and server names in one message.
const MOST_SHOWN: usize = 20;

/// What messages call the file `-`.
pub const STDIN: &str = "(standard input)";

#[derive(clap::Args)]
pub struct Source {
    /// A manifest file, a folder of them, or - for standard input (repeatable). Without it, the cluster is read
    #[arg(short = 'f', long, value_name = "PATH", conflicts_with_all = ["kubeconfig", "context"])]
    pub policy: Vec<PathBuf>,
    #[command(flatten)]
    pub cluster: Cluster,
    /// Read every namespace
    #[arg(short = 'A', long, help_heading = "Cluster")]
    all_namespaces: bool,
}

/// How much of a cluster to read. Manifests are always read whole.
#[derive(Clone, Copy)]
pub enum Scope<'a> {
    /// The namespace of this server if it names one, or else the current one.
    Around(Option<&'a ServerName>),
    Everything,
}

impl<'a> Scope<'a> {
    /// The least that holds all these servers. `None` stands for one in the current namespace.
    pub fn of(mut servers: impl Iterator<Item = Option<&'a ServerName>>) -> Self {
        let namespace = |server: Option<&'a ServerName>| server.and_then(|server| server.namespace.as_ref());
        let first = servers.next().flatten();
        if servers.all(|other| namespace(other) == namespace(first)) {
            Self::Around(first)
        } else {
            Self::Everything
        }
    }
}

pub struct Policy {
    pub manifests: Manifests,
    pub catalog: Catalog,
    pub teams: Teams,
    /// The servers that policy-sync closes for their size.
    pub too_large: BTreeMap<ServerId, Closure>,
    /// The one namespace that was read, or asked for.
    pub namespace: Option<String>,
    pub connection: Option<Connection>,
}

pub fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

pub fn catalog_of(manifests: &Manifests) -> Catalog {
    Catalog::new(Options::default(), manifests.objects.iter().map(|located| located.object.clone()))
}

/// Fails if any of the diagnostics is an error, and lists the first of them.
pub fn refuse_errors(what: &str, diagnostics: &[Diagnostic]) -> anyhow::Result<()> {
    let errors = diagnostics.iter().filter(|one| one.problem.is_error());
    let shown: Vec<_> = errors.clone().take(MOST_SHOWN).map(ToString::to_string).collect();
    ensure!(shown.is_empty(), "{what} ({}):\n{}", counted(errors.count(), "error"), shown.join("\n"));
    Ok(())
}

impl Source {
    /// Whether a flag names manifests or a cluster.
    pub fn is_named(&self) -> bool {
        !self.policy.is_empty() || self.cluster.kubeconfig.is_some() || self.cluster.context.is_some()
    }

    /// The policy with all its faults.
    pub async fn read(&self, scope: Scope<'_>) -> anyhow::Result<Policy> {
        let scope = if self.all_namespaces { Scope::Everything } else { scope };
        let mut namespace = match scope {
            Scope::Around(server) => {
                server.and_then(|server| server.namespace.clone()).or(self.cluster.namespace.clone())
            }
            Scope::Everything => None,
        };
        let mut manifests = Manifests::default();
        let mut connection = None;
        let mut crowded_out = Vec::new();
        if self.policy.is_empty() {
            let connection = connection.insert(self.cluster.connect().await?);
            if let Scope::Around(_) = scope {
                namespace.get_or_insert_with(|| connection.namespace.clone());
            }
            manifests = connection.read(namespace.as_deref(), &mut crowded_out).await?;
        }
        let unnamed = self.cluster.namespace.as_deref().unwrap_or("default");
        for path in &self.policy {
            manifests.append(if is_stdin(path) {
                Manifests::read_part(STDIN, std::io::stdin().lock(), unnamed)
            } else {
                path.metadata().with_context(|| path.display().to_string())?;
                Manifests::load_part(path, unnamed)
            });
        }
        manifests.settle();
        let catalog = catalog_of(&manifests);
        // In a cluster, only policy-sync knows its limit on all namespaces together, and what the others take.
        let limit = if connection.is_some() { usize::MAX } else { quota::MAX_POLICY_BYTES };
        let mut too_large = quota::closed_servers(&catalog, limit);
        for id in crowded_out {
            too_large.entry(id).or_insert(Closure::PolicyTooLarge);
        }
        let teams = render::teams::all(&catalog);
        Ok(Policy { manifests, catalog, teams, too_large, namespace, connection })
    }

    /// Refuses manifests that do not parse: what was left out of them might have been a deny.
    pub async fn load(&self, scope: Scope<'_>) -> anyhow::Result<Policy> {
        let policy = self.read(scope).await?;
        let Policy { manifests, catalog, .. } = &policy;
        refuse_errors("the policy does not parse", &manifests.diagnostics)?;
        let skipped =
            manifests.diagnostics.iter().filter(|one| one.problem.is_note() && one.problem.field.is_empty());
        for note in skipped.take(MOST_SHOWN) {
            output::remark(&format!("note: {note}"));
        }
        // The filter would run with these, so the answer is still the filter's.
        let findings = manifests.findings(catalog, toolgate_service::now()).into_iter();
        let errors = findings.filter(|one| one.problem.is_error() || one.problem.field == DELETION_FIELD);
        for finding in manifests.missing_servers(catalog).chain(errors).take(MOST_SHOWN) {
            output::remark(&format!("warning: {finding}"));
        }
        Ok(policy)
    }
}

impl Policy {
    /// The server of that name. With no name, the only one.
    pub fn find(&self, wanted: Option<&ServerName>) -> anyhow::Result<ServerId> {
        let namespace = wanted.and_then(|wanted| wanted.namespace.as_ref()).or(self.namespace.as_ref());
        let is_meant = |id: &&ServerId| {
            namespace.is_none_or(|namespace| namespace == id.namespace())
                && wanted.is_none_or(|wanted| wanted.name == id.name())
        };
        let found: Vec<_> = self.catalog.server_ids().filter(is_meant).take(MOST_SHOWN).collect();
        let place = namespace.map(|name| format!(" in the namespace {name}")).unwrap_or_default();
        match (found.as_slice(), wanted) {
            ([only], _) => Ok((*only).clone()),
            ([], None) => bail!("there is no MCPServer{place}"),
            ([], Some(ServerName { name, .. })) => {
                let others = self.catalog.server_ids().map(ServerId::name).filter(|other| other != name);
                bail!("there is no MCPServer `{name}`{place}{}", suggestion(name, others))
            }
            _ => {
                let names: Vec<_> = found.iter().map(|id| id.as_str()).collect();
                bail!("name one server with --server: {}", names.join(", "))
            }
        }
    }

    /// The server as the filter would hold it.
    pub fn server(&self, id: &ServerId) -> anyhow::Result<Server> {
        if let Some(limit) = self.too_large.get(id) {
            return Err(TooLarge { server: id.clone(), limit: *limit }.into());
        }
        self.catalog.server(id).with_context(|| {
            if self.catalog.get(&Key::of_server(id)).is_some_and(Object::is_terminating) {
                return format!("the MCPServer {id} is closed, because it is being deleted");
            }
            let problems = self.catalog.get(&Key::of_server(id)).into_iter().flat_map(|one| &one.problems.0);
            let error = problems.filter(|problem| problem.is_error()).map(ToString::to_string).next();
            format!("the MCPServer {id} is closed by an error: {}", error.unwrap_or_default())
        })
    }
}
