//! TLS for a listener, with a certificate that can be replaced while the program runs.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Context;
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use crate::locked;

const READ_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Tls {
    pub(super) acceptor: TlsAcceptor,
}

impl Tls {
    /// Both files are PEM. New connections get a changed certificate within a second. If the files do not make a
    /// pair, as may happen while they are being replaced, the last good pair stays in use.
    pub fn from_files(certificate: PathBuf, key: PathBuf) -> anyhow::Result<Self> {
        let pair = read_pair(&certificate, &key)?;
        let current = Mutex::new(Current { pair, read: Instant::now(), trouble: None });
        let config = ServerConfig::builder_with_provider(provider()?.clone())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(Resolver { certificate, key, current }));
        Ok(Self { acceptor: Arc::new(config).into() })
    }
}

fn provider() -> anyhow::Result<&'static Arc<CryptoProvider>> {
    CryptoProvider::get_default().context("TLS has not been set up")
}

fn read_pair(certificate: &Path, key: &Path) -> anyhow::Result<Arc<CertifiedKey>> {
    let chain = CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect);
    let chain = chain.with_context(|| format!("--tls-cert {}", certificate.display()))?;
    let key = PrivateKeyDer::from_pem_file(key).with_context(|| format!("--tls-key {}", key.display()))?;
    let pair = CertifiedKey::from_der(chain, key, provider()?);
    Ok(Arc::new(pair.context("--tls-cert and --tls-key are no pair")?))
}

#[derive(Debug)]
struct Resolver {
    certificate: PathBuf,
    key: PathBuf,
    current: Mutex<Current>,
}

#[derive(Debug)]
struct Current {
    pair: Arc<CertifiedKey>,
    read: Instant,
    /// The last error that was logged.
    trouble: Option<String>,
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let mut current = locked(&self.current);
        if current.read.elapsed() > READ_EVERY {
            current.read = Instant::now();
            match read_pair(&self.certificate, &self.key).map_err(|error| format!("{error:#}")) {
                Ok(pair) => {
                    current.pair = pair;
                    current.trouble = None;
                }
                Err(cause) if current.trouble.as_ref() != Some(&cause) => {
                    tracing::error!("keeping the last good certificate: {cause}");
                    current.trouble = Some(cause);
                }
                Err(_) => {}
            }
        }
        Some(current.pair.clone())
    }
}
