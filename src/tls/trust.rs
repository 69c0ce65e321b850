//! Whom a file of certificates vouches for: all that they signed, and their own holders.
//!
//! webpki knows only the first kind. It refuses a peer that shows an authority's certificate, which
//! is what `openssl req -x509` makes.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, VerifierBuilderError, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::rfc5280::{ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH};
use x509_cert::ext::pkix::{ExtendedKeyUsage, SubjectAltName};

use super::PROVIDER;

#[derive(Debug)]
pub(super) struct Trust {
    pub(super) roots: Arc<RootCertStore>,
    pub(super) listed: Vec<CertificateDer<'static>>,
}

impl Trust {
    pub(super) fn of_servers(
        self: Arc<Self>,
    ) -> Result<Arc<dyn ServerCertVerifier>, VerifierBuilderError> {
        let chains =
            WebPkiServerVerifier::builder_with_provider(self.roots.clone(), PROVIDER.clone());
        Ok(Arc::new(Verifier {
            chains: chains.build()?,
            trust: self,
        }))
    }

    pub(super) fn of_clients(
        self: Arc<Self>,
    ) -> Result<Arc<dyn ClientCertVerifier>, VerifierBuilderError> {
        let chains =
            WebPkiClientVerifier::builder_with_provider(self.roots.clone(), PROVIDER.clone());
        Ok(Arc::new(Verifier {
            chains: chains.build()?,
            trust: self,
        }))
    }

    /// Overrules `refusal` if `shown` is listed byte for byte, is in date and is fit for `purpose`.
    fn vouch(
        &self,
        shown: &CertificateDer<'_>,
        purpose: ObjectIdentifier,
        now: UnixTime,
        refusal: Error,
    ) -> Result<Certificate, Error> {
        if !self.listed.contains(shown) {
            return Err(refusal);
        }
        let certificate = Certificate::from_der(shown).map_err(|_| refusal)?;
        let fields = certificate.tbs_certificate();
        if now.as_secs() < fields.validity().not_before.to_unix_duration().as_secs() {
            return Err(CertificateError::NotValidYet.into());
        }
        if now.as_secs() > fields.validity().not_after.to_unix_duration().as_secs() {
            return Err(CertificateError::Expired.into());
        }
        match fields.get_extension::<ExtendedKeyUsage>() {
            Ok(None) => Ok(certificate),
            Ok(Some((_, purposes))) if purposes.0.contains(&purpose) => Ok(certificate),
            _ => Err(CertificateError::InvalidPurpose.into()),
        }
    }
}

/// Either way, `chains` checks that the peer holds the certificate's key.
#[derive(Debug)]
struct Verifier<V: ?Sized> {
    chains: Arc<V>,
    trust: Arc<Trust>,
}

impl ServerCertVerifier for Verifier<WebPkiServerVerifier> {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let by_chain = (self.chains).verify_server_cert(shown, intermediates, name, ocsp, now);
        by_chain.or_else(|refusal| {
            let certificate = self.trust.vouch(shown, ID_KP_SERVER_AUTH, now, refusal)?;
            if !has_only_common_name(&certificate, &name.to_str()) {
                verify_server_name(&ParsedCertificate::try_from(shown)?, name)?;
            }
            Ok(ServerCertVerified::assertion())
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls12_signature(message, shown, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls13_signature(message, shown, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}

impl ClientCertVerifier for Verifier<dyn ClientCertVerifier> {
    fn verify_client_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let by_chain = self.chains.verify_client_cert(shown, intermediates, now);
        by_chain.or_else(|refusal| {
            self.trust.vouch(shown, ID_KP_CLIENT_AUTH, now, refusal)?;
            Ok(ClientCertVerified::assertion())
        })
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.chains.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls12_signature(message, shown, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls13_signature(message, shown, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}

/// `openssl req -x509` writes no alternative names unless it is told to.
fn has_only_common_name(certificate: &Certificate, name: &str) -> bool {
    let fields = certificate.tbs_certificate();
    let (Ok(None), Ok(Some(common))) = (
        fields.get_extension::<SubjectAltName>(),
        fields.subject().common_name(),
    ) else {
        return false;
    };
    let (common, name) = (common.value(), name.trim_end_matches('.'));
    match (common.strip_prefix("*."), name.split_once('.')) {
        (Some(domain), Some((_, parent))) => domain.eq_ignore_ascii_case(parent),
        _ => common.eq_ignore_ascii_case(name),
    }
}
