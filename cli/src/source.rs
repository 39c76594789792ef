//! Where a command's policy comes from: manifests, or else the cluster.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use toolgate_policy::{Server, ServerId};
use toolgate_resources::Options;
use toolgate_resources::catalog::Catalog;
use toolgate_resources::manifest::{Diagnostic, Manifests};
use toolgate_resources::object::Key;
use toolgate_resources::problem::suggestion;

use crate::cluster::{self, Cluster, Connection};
use crate::output::{self, counted};

/// Errors and server names in one message.
const MOST_SHOWN: usize = 20;

#[derive(clap::Args)]
pub struct Source {
    /// A manifest file, a folder of them, or - for standard input (repeatable). Without it, the cluster is read
    #[arg(short = 'f', long, value_name = "PATH", conflicts_with_all = ["kubeconfig", "context"])]
    pub policy: Vec<PathBuf>,
    #[command(flatten)]
    pub cluster: Cluster,
}

/// `[NAMESPACE/]NAME`.
#[derive(Clone)]
pub struct ServerName {
    pub namespace: Option<String>,
    name: String,
}

impl std::str::FromStr for ServerName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (namespace, name) =
            text.split_once('/').map_or((None, text), |(space, name)| (Some(space), name));
        Ok(Self { namespace: namespace.map(cluster::label).transpose()?, name: cluster::name(name)? })
    }
}

impl ServerName {
    pub fn matches(&self, namespace: &str, name: &str) -> bool {
        self.name == name && self.namespace.as_ref().is_none_or(|wanted| wanted == namespace)
    }
}

/// How much of a cluster to read. Manifests are always read whole.
#[derive(Clone, Copy)]
pub enum Scope<'a> {
    /// The namespace of this server if it names one, or else the current one.
    Around(Option<&'a ServerName>),
    Everything,
}

impl Scope<'_> {
    pub fn all_if(all_namespaces: bool) -> Self {
        if all_namespaces { Self::Everything } else { Self::Around(None) }
    }
}

pub struct Policy {
    pub manifests: Manifests,
    pub catalog: Catalog,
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

impl Source {
    /// Refuses manifests that do not parse: what was left out of them might have been a deny.
    pub async fn load(&self, scope: Scope<'_>) -> anyhow::Result<Policy> {
        let policy = Policy::read(&self.policy, &self.cluster, scope).await?;
        let errors = |all: &[Diagnostic]| -> Vec<String> {
            all.iter().filter(|one| one.problem.is_error()).map(ToString::to_string).collect()
        };
        let mut faults = errors(&policy.manifests.diagnostics);
        let count = counted(faults.len(), "error");
        faults.truncate(MOST_SHOWN);
        ensure!(faults.is_empty(), "the policy does not parse ({count}):\n{}", faults.join("\n"));
        // The filter would run with these, so the answer is still the filter's.
        let findings = errors(&policy.manifests.findings(&policy.catalog, policy_sync::now()));
        findings.iter().take(MOST_SHOWN).for_each(|finding| output::remark(&format!("warning: {finding}")));
        Ok(policy)
    }
}

impl Policy {
    pub async fn read(paths: &[PathBuf], cluster: &Cluster, scope: Scope<'_>) -> anyhow::Result<Self> {
        let mut namespace = match scope {
            Scope::Around(server) => {
                server.and_then(|server| server.namespace.clone()).or(cluster.namespace.clone())
            }
            Scope::Everything => None,
        };
        let (mut manifests, mut connection) = (Manifests::default(), None);
        if paths.is_empty() {
            let connection = connection.insert(cluster.connect().await?);
            if let Scope::Around(_) = scope {
                namespace.get_or_insert_with(|| connection.namespace.clone());
            }
            manifests = connection.read(namespace.as_deref()).await?;
        }
        let unnamed = cluster.namespace.as_deref().unwrap_or("default");
        for path in paths {
            manifests.append(if is_stdin(path) {
                Manifests::from_reader("(standard input)", std::io::stdin().lock(), unnamed)
            } else {
                path.metadata().with_context(|| path.display().to_string())?;
                Manifests::load(std::slice::from_ref(path), unnamed)
            });
        }
        manifests.drop_duplicates();
        Ok(Self { catalog: catalog_of(&manifests), manifests, namespace, connection })
    }

    /// The server of that name. With no name, the only one.
    pub fn find(&self, wanted: Option<&ServerName>) -> anyhow::Result<ServerId> {
        let is_meant = |id: &&ServerId| {
            self.namespace.as_ref().is_none_or(|namespace| namespace == id.namespace())
                && wanted.is_none_or(|wanted| wanted.name == id.name())
        };
        let found: Vec<_> = self.catalog.server_ids().filter(is_meant).take(MOST_SHOWN).collect();
        let place =
            self.namespace.as_ref().map(|name| format!(" in the namespace {name}")).unwrap_or_default();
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
        self.catalog.server(id).with_context(|| {
            let problems = self.catalog.get(&Key::of_server(id)).into_iter().flat_map(|one| &one.problems.0);
            let error = problems.filter(|problem| problem.is_error()).map(ToString::to_string).next();
            format!("the MCPServer {id} is closed by an error: {}", error.unwrap_or_default())
        })
    }
}
