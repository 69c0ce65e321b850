//! TLS to backends.

use std::io;
use std::sync::{Arc, LazyLock};

use rustls::pki_types::{CertificateDer, ServerName};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::trust::Trust;
use super::{PROVIDER, PemFiles};
use crate::config::{BackendTls, Problem, Protocol, problem};
use crate::net::Stream;

#[derive(Debug)]
pub(crate) struct ClientTls {
    http1: Arc<ClientConfig>,
    http2: Arc<ClientConfig>,
    server_name: Option<ServerName<'static>>,
    trust: Arc<Trust>,
    chain: Vec<CertificateDer<'static>>,
}

impl ClientTls {
    pub(crate) fn new(settings: &BackendTls, files: &mut PemFiles) -> Result<Self, Problem> {
        let trust = match &settings.ca {
            Some(file) => files
                .authorities(file)
                .map_err(|cause| problem!(["ca"], "{cause}"))?,
            None if SYSTEM_TRUST.roots.is_empty() => {
                return Err(problem!(
                    ["ca"],
                    "required, since this system has no trusted certificates"
                ));
            }
            None => SYSTEM_TRUST.clone(),
        };
        let server_name = settings.server_name.as_ref().map(|name| {
            ServerName::try_from(name.clone())
                .map_err(|_| problem!(["server_name"], "`{name}` is not a host name"))
        });
        let verifier = trust.clone().of_servers();
        let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| problem!([], "{error}"))?
            .dangerous()
            .with_custom_certificate_verifier(
                verifier.map_err(|error| problem!(["ca"], "{error}"))?,
            );
        let (config, chain) = match settings.cert.as_ref().zip(settings.key.as_ref()) {
            Some((cert, key)) => {
                let identity = files.identity(cert, key)?;
                let chain = identity.cert.clone();
                (
                    builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))),
                    chain,
                )
            }
            None => (builder.with_no_client_auth(), Vec::new()),
        };
        let offering = |protocol: &[u8]| {
            let mut config = config.clone();
            config.alpn_protocols = vec![protocol.to_vec()];
            Arc::new(config)
        };
        Ok(Self {
            http1: offering(b"http/1.1"),
            http2: offering(b"h2"),
            server_name: server_name.transpose()?,
            trust,
            chain,
        })
    }

    pub(crate) async fn connect(
        &self,
        tcp: TcpStream,
        host: &str,
        protocol: Protocol,
    ) -> io::Result<Stream> {
        let name = match &self.server_name {
            Some(name) => name.clone(),
            None => ServerName::try_from(host.to_owned()).map_err(io::Error::other)?,
        };
        let config = match protocol {
            Protocol::Http1 => &self.http1,
            Protocol::Http2 => &self.http2,
        };
        let tls = TlsConnector::from(config.clone())
            .connect(name, tcp)
            .await?;
        Ok(Stream::Tls(Box::new(tls.into())))
    }

    pub(crate) fn server_name(&self) -> Option<std::borrow::Cow<'_, str>> {
        self.server_name.as_ref().map(ServerName::to_str)
    }
}

/// Equal when a connection made with one is as good as one made with the other.
impl PartialEq for ClientTls {
    fn eq(&self, other: &Self) -> bool {
        self.server_name == other.server_name
            && self.chain == other.chain
            && self.trust.listed == other.trust.listed
    }
}

static SYSTEM_TRUST: LazyLock<Arc<Trust>> = LazyLock::new(|| {
    let listed = rustls_native_certs::load_native_certs().certs;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(listed.iter().cloned());
    Arc::new(Trust {
        roots: Arc::new(roots),
        listed,
    })
});
