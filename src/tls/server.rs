//! TLS on a listener.

use std::sync::{Arc, LazyLock};

use rustls::ServerConfig;
use rustls::client::verify_server_name;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::pki_types::ServerName;
use rustls::server::{
    ClientHello, ParsedCertificate, ProducesTickets, ResolvesServerCert, WebPkiClientVerifier,
};
use rustls::sign::CertifiedKey;
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

use super::{PROVIDER, PemFiles};
use crate::config::{ListenerTls, Problem, problem};

pub(crate) fn server_config(
    settings: &ListenerTls,
    files: &mut PemFiles,
) -> Result<Arc<ServerConfig>, Problem> {
    let mut identities = Vec::new();
    for (index, pair) in settings.certificates.iter().enumerate() {
        let identity = files.identity(&pair.cert, &pair.key);
        let identity = identity.map_err(|problem| problem.under(index).under("certificates"))?;
        identities.push(Identity::new(identity));
    }
    let verifier = match &settings.client_ca {
        Some(file) => {
            let trust = files
                .authorities(file)
                .map_err(|cause| problem!(["client_ca"], "{cause}"))?;
            trust
                .of_clients()
                .map_err(|error| problem!(["client_ca"], "{error}"))?
        }
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()
        .map_err(|error| problem!([], "{error}"))?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(BySni(identities)));
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    config.send_tls13_tickets = 1;

    // A resumed session skips the client's certificate, so tickets that are shared between
    // listeners and across reloads are only for listeners that ask for none.
    if let (None, Some(tickets)) = (&settings.client_ca, &*TICKETS) {
        config.ticketer = tickets.clone();
    }
    Ok(Arc::new(config))
}

/// Of the certificates that the client can verify, the first that lists the name, else the first
/// whose wildcard covers it. Failing both, the first of all.
#[derive(Debug)]
struct BySni(Vec<Identity>);

impl ResolvesServerCert for BySni {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().filter(|_| self.0.len() > 1);
        let suited = name.and_then(|name| {
            let is_usable = |identity: &&Identity| {
                let key = &identity.certified.key;
                key.choose_scheme(hello.signature_schemes()).is_some()
            };
            let exact = self.0.iter().filter(|identity| identity.lists(name));
            let covering = self.0.iter().filter(|identity| identity.covers(name));
            exact.chain(covering).find(is_usable)
        });
        Some(suited.or(self.0.first())?.certified.clone())
    }
}

#[derive(Debug)]
struct Identity {
    certified: Arc<CertifiedKey>,
    names: Vec<GeneralName>,
}

impl Identity {
    fn new(certified: Arc<CertifiedKey>) -> Self {
        let names = certified.cert.first().and_then(|der| {
            let parsed = Certificate::from_der(der).ok()?;
            let (_, SubjectAltName(names)) = parsed.tbs_certificate().get_extension().ok()??;
            Some(names)
        });
        Self {
            certified,
            names: names.unwrap_or_default(),
        }
    }

    fn lists(&self, name: &str) -> bool {
        self.names.iter().any(|listed| match listed {
            GeneralName::DnsName(listed) => listed.as_str().eq_ignore_ascii_case(name),
            _ => false,
        })
    }

    fn covers(&self, name: &str) -> bool {
        let parsed = (self.certified.end_entity_cert()).and_then(ParsedCertificate::try_from);
        match (parsed, ServerName::try_from(name)) {
            (Ok(parsed), Ok(name)) => verify_server_name(&parsed, &name).is_ok(),
            _ => false,
        }
    }
}

static TICKETS: LazyLock<Option<Arc<dyn ProducesTickets>>> = LazyLock::new(|| Ticketer::new().ok());
