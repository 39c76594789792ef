//! TLS for a listener, with a certificate that can be replaced while the program runs.

use std::path::PathBuf;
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
        let files = Files { certificate, key };
        let current = Mutex::new(Current { pair: files.read()?, read: Instant::now(), trouble: None });
        let config = ServerConfig::builder_with_provider(provider()?.clone())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(Resolver { files, current }));
        Ok(Self { acceptor: Arc::new(config).into() })
    }
}

fn provider() -> anyhow::Result<&'static Arc<CryptoProvider>> {
    CryptoProvider::get_default().context("TLS has not been set up")
}

#[derive(Debug)]
struct Files {
    certificate: PathBuf,
    key: PathBuf,
}

impl Files {
    fn read(&self) -> anyhow::Result<Arc<CertifiedKey>> {
        let chain = CertificateDer::pem_file_iter(&self.certificate).and_then(Iterator::collect);
        let chain = chain.with_context(|| format!("--tls-cert {}", self.certificate.display()))?;
        let key = PrivateKeyDer::from_pem_file(&self.key)
            .with_context(|| format!("--tls-key {}", self.key.display()))?;
        Ok(Arc::new(
            CertifiedKey::from_der(chain, key, provider()?)
                .context("--tls-cert and --tls-key are no pair")?,
        ))
    }
}

#[derive(Debug)]
struct Resolver {
    files: Files,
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
            match self.files.read().map_err(|error| format!("{error:#}")) {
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
