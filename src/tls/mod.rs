//! Certificates and keys in, rustls configurations out.

mod client;
mod server;
mod trust;

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rustls::RootCertStore;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use x509_cert::Certificate;
use x509_cert::der::Decode;

pub(crate) use self::client::ClientTls;
pub(crate) use self::server::server_config;
use self::trust::Trust;
use crate::config::{self, FilePath, Problem, problem};

/// Reads PEM files, and remembers when the certificates in them expire.
#[derive(Default)]
pub(crate) struct PemFiles {
    /// Each file once, with its expiry since the Unix epoch.
    pub(crate) expiries: Vec<(PathBuf, Duration)>,
}

impl PemFiles {
    fn identity(&mut self, cert: &FilePath, key: &FilePath) -> Result<Arc<CertifiedKey>, Problem> {
        let chain = certificates(cert).map_err(|cause| problem!(["cert"], "{cause}"))?;
        self.note_expiry(cert, chain.iter().take(1));
        let pem = config::read_secret(key).map_err(|cause| problem!(["key"], "{cause}"))?;
        let private = PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| {
            problem!(
                ["key"],
                "{} holds no unencrypted PEM private key",
                key.display()
            )
        })?;
        match CertifiedKey::from_der(chain, private, &PROVIDER) {
            Ok(identity) => Ok(Arc::new(identity)),
            Err(rustls::Error::InconsistentKeys(_)) => Err(problem!(
                ["key"],
                "{} is not the key of {}",
                key.display(),
                cert.display()
            )),
            Err(error) => Err(problem!(
                [],
                "cannot use {} with {}: {error}",
                cert.display(),
                key.display()
            )),
        }
    }

    fn authorities(&mut self, file: &FilePath) -> Result<Arc<Trust>, String> {
        let found = certificates(file)?;
        self.note_expiry(file, found.iter());
        let mut roots = RootCertStore::empty();
        for certificate in &found {
            roots
                .add(certificate.clone())
                .map_err(|error| format!("{}: {error}", file.display()))?;
        }
        Ok(Arc::new(Trust {
            roots: Arc::new(roots),
            listed: found,
        }))
    }

    /// A bundle of authorities lasts as long as its newest one.
    fn note_expiry<'a>(
        &mut self,
        file: &FilePath,
        certificates: impl Iterator<Item = &'a CertificateDer<'a>>,
    ) {
        let parsed = certificates.filter_map(|der| Certificate::from_der(der).ok());
        let expiry = parsed
            .map(|parsed| {
                parsed
                    .tbs_certificate()
                    .validity()
                    .not_after
                    .to_unix_duration()
            })
            .max();
        if self.expiries.iter().all(|(known, _)| **known != **file) {
            self.expiries
                .extend(expiry.map(|expiry| (file.to_path_buf(), expiry)));
        }
    }
}

/// Bytes that nobody can guess.
pub(crate) fn random_bytes() -> Option<[u8; 16]> {
    let mut bytes = [0; 16];
    PROVIDER.secure_random.fill(&mut bytes).ok().map(|()| bytes)
}

pub(crate) fn certificates(file: &FilePath) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(config::read_secret(file)?.as_bytes())
        .collect::<Result<Vec<_>, _>>()
    {
        Ok(found) if found.is_empty() => {
            Err(format!("{} holds no PEM certificate", file.display()))
        }
        Ok(found) => Ok(found),
        Err(error) => Err(format!("{} is damaged: {error}", file.display())),
    }
}

static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(aws_lc_rs::default_provider()));
