//! What the `ssl` parameters of a URL ask for.

use std::sync::Arc;

use anabranch_tls::{Check, Verifier};
use percent_encoding::percent_decode_str;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_postgres::config::SslMode;
use tokio_postgres::config::SslMode::{Disable, Prefer, Require};
use tokio_postgres_rustls::MakeRustlsConnect;

pub struct Encryption {
    /// Tried in turn.
    pub attempts: &'static [SslMode],
    pub tls: MakeRustlsConnect,
    /// Whether libpq would check less for the same URL.
    is_stricter: bool,
}

impl Encryption {
    /// Takes its own out of the `name=value` pairs of a query.
    pub fn take_from(pairs: &mut Vec<&str>) -> Result<Self, String> {
        let mut take = |name: &str| {
            let own = pairs.extract_if(.., |pair| pair.split_once('=').is_some_and(|(own, _)| own == name));
            own.last()
                .map(|pair| percent_decode_str(&pair[name.len() + 1..]).decode_utf8_lossy().into_owned())
        };
        let [mode, root_file, certificate, key, as_libpq, gss] =
            ["sslmode", "sslrootcert", "sslcert", "sslkey", "uselibpqcompat", "gssencmode"].map(&mut take);
        if gss.is_some_and(|mode| mode != "disable" && mode != "prefer") {
            return Err("gssencmode can only be disable or prefer".into());
        }
        let as_libpq = as_libpq.map_or(Ok(false), |text| text.parse());
        let as_libpq = as_libpq.map_err(|_| "uselibpqcompat must be true or false")?;
        let has_roots = root_file.is_some();
        let mode =
            mode.as_deref().unwrap_or(if has_roots || certificate.is_some() { "require" } else { "allow" });
        let (attempts, of_libpq): (&[_], _) = match (mode, has_roots) {
            ("disable", _) => (&[Disable], Check::Nothing),
            ("allow", false) => (&[Disable, Require], Check::Nothing),
            ("allow", true) => (&[Disable, Require], Check::Issuer),
            ("prefer", false) => (&[Prefer, Disable], Check::Nothing),
            ("prefer", true) => (&[Prefer], Check::Issuer),
            ("require", false) => (&[Require], Check::Nothing),
            ("require" | "verify-ca", _) => (&[Require], Check::Issuer),
            ("verify-full", _) => (&[Require], Check::IssuerAndName),
            _ => {
                return Err(format!(
                    "sslmode={mode} is not known; use disable, allow, prefer, require, verify-ca or \
                     verify-full"
                ));
            }
        };
        // Where plain text will do, whoever could fake a certificate could as well refuse TLS.
        let is_lax = attempts.contains(&Disable) && (!has_roots || mode == "disable");
        let root_file = root_file.filter(|file| file != "system");
        let is_public = root_file.is_none() && of_libpq != Check::Nothing;
        let check = if is_lax || (as_libpq && !is_public) { of_libpq } else { Check::IssuerAndName };

        let provider = anabranch_tls::provider();
        let roots = root_file.map(|file| certificates("sslrootcert", &file)).transpose()?;
        let verifier = Verifier::new(check, roots, provider.signature_verification_algorithms);
        let tls = anabranch_tls::client_builder().map_err(|error| error.to_string())?;
        let tls = tls.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let tls = match (certificate, key) {
            (None, None) => tls.with_no_client_auth(),
            (Some(certificate), Some(file)) => {
                let key =
                    PrivateKeyDer::from_pem_file(&file).map_err(|error| format!("sslkey {file}: {error}"))?;
                let key = provider.key_provider.load_private_key(key);
                let key = key.map_err(|error| format!("sslkey {file}: {error}"))?;
                let own = CertifiedKey::new(certificates("sslcert", &certificate)?, key);
                tls.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own)))
            }
            _ => return Err("sslcert and sslkey go together".into()),
        };
        Ok(Self { attempts, tls: MakeRustlsConnect::new(tls), is_stricter: check != of_libpq })
    }

    pub fn explain(&self, failure: String) -> String {
        match self.is_stricter && failure.contains("invalid peer certificate") {
            true => format!(
                "{failure}; name its issuer with sslrootcert, or add uselibpqcompat=true to check only \
                 what psql does"
            ),
            false => failure,
        }
    }
}

fn certificates(parameter: &str, file: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    anabranch_tls::read_certificates(file.as_ref()).map_err(|error| format!("{parameter} {error}"))
}
