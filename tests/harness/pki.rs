//! A certificate authority that lasts for one test.

use std::path::PathBuf;

use rcgen::{
    BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType,
};
use tempfile::TempDir;

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

impl Default for Authority {
    fn default() -> Self {
        Self::new()
    }
}

impl Authority {
    pub fn new() -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, "test authority");
        let issuer = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, folder: tempfile::tempdir().unwrap() };
        std::fs::write(authority.file(), authority.pem()).unwrap();
        authority
    }

    /// Holds [`Self::pem`], in a folder that goes with the authority.
    pub fn file(&self) -> PathBuf {
        self.folder.path().join("ca.pem")
    }

    pub fn pem(&self) -> String {
        self.issuer.pem()
    }

    /// A certificate for 127.0.0.1 that also has these URIs.
    pub fn issue(&self, uris: &[&str]) -> (Certificate, KeyPair) {
        self.issue_for("127.0.0.1", uris)
    }

    pub fn issue_for(&self, host: &str, uris: &[&str]) -> (Certificate, KeyPair) {
        self.issue_with(CertificateParams::new([host.to_owned()]).unwrap(), uris)
    }

    pub fn issue_with(&self, mut parameters: CertificateParams, uris: &[&str]) -> (Certificate, KeyPair) {
        parameters.subject_alt_names.extend(uris.iter().map(|uri| SanType::URI((*uri).try_into().unwrap())));
        let key = KeyPair::generate().unwrap();
        (parameters.signed_by(&key, &self.issuer).unwrap(), key)
    }
}
