//! Checks a server's certificate. Beside those of the public web, it takes the kinds that operators make for their
//! own servers: self-signed, of X.509 version 1, or with the host only as the common name.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate, X509Version};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Check {
    Nothing,
    Issuer,
    IssuerAndName,
}

#[derive(Debug)]
pub struct Verifier {
    check: Check,
    roots: RootCertStore,
    /// Those that the operator has named. Only they can vouch for a certificate that the public web would refuse.
    named: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    /// Without `named` roots, it trusts the system's.
    pub fn new(
        check: Check,
        named: Option<Vec<CertificateDer<'static>>>,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match &named {
            Some(named) => named.clone(),
            None if check == Check::Nothing => Vec::new(),
            None => crate::system_roots(),
        });
        Self { check, roots, named: named.unwrap_or_default(), algorithms }
    }

    /// Whether it is in date, and is itself a named root, or is of version 1 and signed by one.
    fn is_vouched_for(&self, der: &CertificateDer, certificate: &X509Certificate) -> bool {
        let has_signed = |root: &CertificateDer| {
            parse(root).is_ok_and(|root| {
                // A root that is limited to some names cannot be held to them here.
                let may_sign = (root.is_ca() || root.version() == X509Version::V1)
                    && matches!(root.name_constraints(), Ok(None));
                may_sign
                    && root.subject() == certificate.issuer()
                    && certificate.verify_signature(Some(root.public_key())).is_ok()
            })
        };
        certificate.validity().is_valid()
            && (self.named.contains(der)
                || (certificate.version() == X509Version::V1 && self.named.iter().any(has_signed)))
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.check == Check::Nothing {
            return Ok(ServerCertVerified::assertion());
        }
        let (certificate, modern) = (parse(der)?, || ParsedCertificate::try_from(der));
        if !self.is_vouched_for(der, &certificate) {
            verify_server_cert_signed_by_trust_anchor(
                &modern()?,
                &self.roots,
                intermediates,
                now,
                self.algorithms.all,
            )?;
        }
        if self.check == Check::IssuerAndName
            && (self.named.is_empty() || !has_common_name(&certificate, name))
        {
            verify_server_name(&modern().map_err(|_| CertificateError::NotValidForName)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let certificate = parse(der)?;
        let key = &certificate.public_key().subject_public_key.data;
        let of_scheme = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        match algorithms.any(|algorithm| algorithm.verify_signature(key, message, signed.signature()).is_ok())
        {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(
            message,
            &parse(der)?.public_key().raw.into(),
            signed,
            &self.algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse<'a>(der: &'a CertificateDer) -> Result<X509Certificate<'a>, Error> {
    Ok(X509Certificate::from_der(der).map_err(|_| CertificateError::BadEncoding)?.1)
}

/// As in libpq, the common name counts only where no alternative name is of the host's kind.
fn has_common_name(certificate: &X509Certificate, host: &ServerName) -> bool {
    let Ok(alternatives) = certificate.subject_alternative_name() else { return false };
    let is_name = matches!(host, ServerName::DnsName(_));
    let is_of_its_kind = |name: &GeneralName| match name {
        GeneralName::DNSName(_) => is_name,
        GeneralName::IPAddress(_) => !is_name,
        _ => false,
    };
    let common = certificate.subject().iter_common_name().next().and_then(|name| name.as_str().ok());
    let (host, common) = (host.to_str().to_ascii_lowercase(), common.unwrap_or("").to_ascii_lowercase());
    let parent = host.split_once('.').filter(|_| is_name).map(|(_, parent)| parent);
    !alternatives.is_some_and(|names| names.value.general_names.iter().any(is_of_its_kind))
        && (common == host || parent.is_some_and(|parent| common.strip_prefix("*.") == Some(parent)))
}
