//! The portal inside `toolgate up`, on a folder of manifests.

use std::fs::{DirBuilder, File};
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use policy_sync::store::Store;
use tokio::net::TcpListener;
use toolgate_portal::objects::Folder;
use toolgate_portal::settings::{self, Settings};
use toolgate_portal::{ChangeLog, Portal, Sealer};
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
    folder: Folder,
}

impl Flags {
    /// Adds the state folder to `policy`.
    pub async fn prepare(
        self,
        policy: &mut Vec<PathBuf>,
        namespace: &str,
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
        let url = self
            .portal_url
            .map_or_else(|| anyhow::Ok(format!("http://{}", listener.local_addr()?).parse()?), Ok)?;
        let settings = Settings::new(self.shared, &url).context("--portal-url")?;
        Ok(Some(Prepared {
            settings,
            listener,
            folder: Folder { state, policy: others, namespace: namespace.to_owned() },
        }))
    }
}

impl Prepared {
    pub fn serve(self, store: Arc<Store>) -> anyhow::Result<impl Future<Output = ()>> {
        let changes =
            File::options().create(true).append(true).open(self.folder.state.join("changes.log"))?;
        let sealer = Sealer::from_secrets(&cookie_secret(&self.folder.state)?)?;
        Ok(toolgate_portal::serve(
            Portal::new(self.settings, store, self.folder, sealer, ChangeLog::to(changes))?,
            self.listener,
        ))
    }
}

/// It is kept, so that a restart signs nobody out.
fn cookie_secret(state: &Path) -> anyhow::Result<String> {
    let path = state.join("cookies.secret");
    if let Ok(mut file) = File::options().write(true).create_new(true).mode(0o600).open(&path) {
        file.write_all(toolgate_access::random::secret("")?.as_bytes())?;
    }
    std::fs::read_to_string(&path).with_context(|| path.display().to_string())
}
