//! The portal inside `toolgate up`, on a folder of manifests.

use std::fs::DirBuilder;
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use futures::FutureExt;
use policy_sync::store::Store;
use tokio::net::TcpListener;
use toolgate_portal::objects::{Folder, Objects};
use toolgate_portal::settings::{self, Settings};
use toolgate_portal::{ChangeLog, Mirror, Portal, Sealer};
use toolgate_service::disk::{self, LineFile, Readers};
use url::Url;

#[derive(clap::Args)]
#[group(id = "portal_flags")]
#[command(next_help_heading = "Portal")]
pub struct Flags {
    /// Also serve the portal here. With no --issuer it must be on loopback, and people just type a name
    #[arg(long, value_name = "ADDR", value_parser = super::address, requires = "state")]
    portal: Option<SocketAddr>,
    /// The folder into which the portal writes manifests. It is read beside --policy
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// The URL at which people reach the portal. Default: that of --portal
    #[arg(long, value_name = "URL", requires = "portal")]
    portal_url: Option<Url>,
    #[command(flatten)]
    shared: settings::Flags,
}

/// A portal that has its port, and is not yet serving.
pub struct Prepared {
    pub settings: Settings,
    listener: TcpListener,
    mirror: Arc<Mirror>,
    folder: Folder,
    sealer: Sealer,
    changes: LineFile,
}

impl Flags {
    /// Adds the state folder to `policy`. Call it before any file is read into `store`.
    pub async fn prepare(
        self,
        policy: &mut Vec<PathBuf>,
        namespace: &str,
        store: Arc<Store>,
    ) -> anyhow::Result<Option<Prepared>> {
        let has_portal_flags = self.shared.issuer.is_some()
            || !self.shared.admin.is_empty()
            || !self.shared.admin_group.is_empty();
        ensure!(
            self.portal.is_some() || !has_portal_flags,
            "--issuer and the admins are for the portal, so they need --portal"
        );
        let Some(state) = self.state else { return Ok(None) };
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&state)
            .with_context(|| format!("--state {}", state.display()))?;
        let others = policy.clone();
        // The folder may also be reached through --policy. Under the same path, its files are read only once.
        let real = state.canonicalize()?;
        let through = |root: &PathBuf| Some(root.join(real.strip_prefix(root.canonicalize().ok()?).ok()?));
        let state = others.iter().find_map(through).unwrap_or(state);
        policy.push(state.clone());
        let Some(address) = self.portal else { return Ok(None) };
        ensure!(
            self.shared.issuer.is_some() || address.ip().is_loopback(),
            "with no --issuer anyone can claim any name, so --portal must be on loopback"
        );
        let listener =
            TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
        let url = match self.portal_url {
            Some(url) => url,
            None => format!("http://{}", listener.local_addr()?).parse()?,
        };
        let settings = Settings::new(self.shared, &url).context("--portal-url")?;
        // The secret is kept, so that a restart signs nobody out.
        let secret_file = state.join("cookies.secret");
        if secret_file.metadata().is_ok_and(|about| about.is_file() && about.len() == 0) {
            // An empty file has never signed anyone in, so nothing is lost with it.
            _ = std::fs::remove_file(&secret_file);
        }
        let secret = disk::read_or_create(&secret_file, &toolgate_service::random::secret("")?)?;
        let sealer = Sealer::from_secrets(&secret)
            .with_context(|| format!("{} is damaged; delete it to get a new one", secret_file.display()))?;
        let changes = LineFile::regular(&state.join("changes.log"), Readers::Usual)?;
        let folder = Folder { state, policy: others, namespace: namespace.to_owned() };
        folder.remove_drafts();
        let source = store.source.clone();
        let until_filters_follow = move || store.clone().until_filters_have_it().boxed();
        let mirror = Mirror::of(&source, Some(Box::new(until_filters_follow)));
        Ok(Some(Prepared { settings, listener, mirror, folder, sealer, changes }))
    }
}

impl Prepared {
    /// See [`toolgate_portal::serve`].
    pub fn serve(
        self,
        stop: impl Future<Output = ()> + Send + 'static,
    ) -> anyhow::Result<impl Future<Output = ()>> {
        let objects = Objects::Folder(self.folder);
        let portal =
            Portal::new(self.settings, self.mirror, objects, self.sealer, ChangeLog::to(self.changes))?;
        Ok(toolgate_portal::serve(portal, self.listener, stop))
    }
}
